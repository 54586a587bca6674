package codec

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// An op is a way of encoding. The numbers of the scalars are stored, as their marks.
type op byte

const (
	opBool op = iota + 1
	opInt
	opInt8
	opInt16
	opInt32
	opInt64
	opUint
	opUint8
	opUint16
	opUint32
	opUint64
	opUintptr
	opFloat32
	opFloat64
	opComplex64
	opComplex128
	opString
	opBytes

	opArray
	opSlice
	opMap
	opPointer
	opStruct
	opInterface
	opMarshaler
)

func (o op) scalar() bool { return o <= opBytes }

var ops = map[reflect.Kind]op{
	reflect.Bool: opBool, reflect.String: opString,
	reflect.Int: opInt, reflect.Int8: opInt8, reflect.Int16: opInt16, reflect.Int32: opInt32, reflect.Int64: opInt64,
	reflect.Uint: opUint, reflect.Uint8: opUint8, reflect.Uint16: opUint16, reflect.Uint32: opUint32, reflect.Uint64: opUint64,
	reflect.Uintptr: opUintptr, reflect.Float32: opFloat32, reflect.Float64: opFloat64,
	reflect.Complex64: opComplex64, reflect.Complex128: opComplex128,
	reflect.Array: opArray, reflect.Slice: opSlice, reflect.Map: opMap,
	reflect.Pointer: opPointer, reflect.Struct: opStruct, reflect.Interface: opInterface,
}

// A plan says how to encode one type. The plans of a recursive type form a cycle.
type plan struct {
	typ       reflect.Type
	op        op
	key, elem *plan
	fields    []field
	marshaler *marshaler
	least     int // no encoding is shorter than this, which is at least 1
}

type field struct {
	name  string // empty if embedded, since the name is then a type's
	index int
	plan  *plan
}

func newPlan(t reflect.Type) (*plan, error) {
	all := planner{}
	root, err := all.plan(t, t.String())
	if err != nil {
		return nil, err
	}
	for _, p := range all {
		p.measure()
	}
	return root, nil
}

// A planner holds the plans begun so far.
type planner map[reflect.Type]*plan

// plan returns the plan for t. The path tells an error's reader where t was found.
func (all planner) plan(t reflect.Type, path string) (p *plan, err error) {
	if p = all[t]; p != nil {
		return p, nil
	}
	p = &plan{typ: t, op: ops[t.Kind()], marshaler: marshalerOf(t)}
	all[t] = p
	if p.marshaler != nil {
		p.op = opMarshaler
	}
	switch p.op {
	case 0:
		err = fmt.Errorf("%s is a %v, which cannot be stored", path, t.Kind())
	case opStruct:
		p.fields, err = all.fields(t, path)
	case opMap:
		if p.key, err = all.plan(t.Key(), path+"[key]"); err == nil {
			p.elem, err = all.plan(t.Elem(), path+"[]")
		}
	case opPointer:
		p.elem, err = all.plan(t.Elem(), path)
	case opArray, opSlice:
		p.elem, err = all.plan(t.Elem(), path+"[]")
		if err == nil && p.op == opSlice && p.elem.op == opUint8 {
			p.op = opBytes
		}
	}
	return p, err
}

// fields plans a struct's fields in order of name, so that moving one changes nothing.
func (all planner) fields(t reflect.Type, path string) ([]field, error) {
	var fields []field
	for i := range t.NumField() {
		f := t.Field(i)
		if holdsNothing(f) {
			continue
		}
		if !reachable(f) {
			return nil, fmt.Errorf("field %s.%s is unexported, so its value would be lost", path, f.Name)
		}
		p, err := all.plan(f.Type, path+"."+f.Name)
		if err != nil {
			return nil, err
		}
		if f.Anonymous {
			f.Name = ""
		}
		fields = append(fields, field{f.Name, i, p})
	}
	slices.SortStableFunc(fields, func(a, b field) int { return cmp.Compare(a.name, b.name) })
	return fields, nil
}

func holdsNothing(f reflect.StructField) bool { return f.Name == "_" || f.Type.Size() == 0 }

// reachable reports whether reflection can restore f. It can set the exported fields
// of an embedded struct whose type is unexported, but cannot call its methods.
func reachable(f reflect.StructField) bool {
	return f.IsExported() || f.Anonymous && f.Type.Kind() == reflect.Struct && marshalerOf(f.Type) == nil
}

// measure sets and returns p.least. It stops at references, so it meets no cycle.
func (p *plan) measure() int {
	if p.least == 0 {
		n := 0
		if p.op == opArray {
			n = p.typ.Len() * p.elem.measure()
		}
		for _, f := range p.fields {
			n += f.plan.measure()
		}
		p.least = max(n, 1)
	}
	return p.least
}

// empty reports whether p is for an array or struct with nothing in it. One is
// written as a zero byte, so that a count of them is bounded by the data's length.
func (p *plan) empty() bool {
	return p.op == opArray && p.typ.Len() == 0 || p.op == opStruct && len(p.fields) == 0
}

func shapeOf(p *plan) string {
	var s shaper
	s.write(p, nil)
	return s.text.String()
}

type shaper struct {
	text    strings.Builder
	structs []*plan // each is spelt out once and then referred to by number
}

// write describes p. The plans in outer enclose it with no struct in between.
func (s *shaper) write(p *plan, outer []*plan) {
	if i := slices.Index(outer, p); i >= 0 {
		fmt.Fprintf(&s.text, "^%d", len(outer)-i)
		return
	}
	outer = append(outer, p)
	switch p.op {
	case opMarshaler:
		s.text.WriteString(p.marshaler.shape(p.typ))
	case opInterface:
		s.text.WriteString("any")
	case opStruct:
		s.writeStruct(p)
	case opArray:
		fmt.Fprintf(&s.text, "[%d]", p.typ.Len())
	case opSlice, opBytes:
		s.text.WriteString("[]")
	case opPointer:
		s.text.WriteString("*")
	case opMap:
		s.text.WriteString("map[")
		s.write(p.key, outer)
		s.text.WriteString("]")
	default:
		s.text.WriteString(p.typ.Kind().String())
	}
	if p.elem != nil {
		s.write(p.elem, outer)
	}
}

func (s *shaper) writeStruct(p *plan) {
	if i := slices.Index(s.structs, p); i >= 0 {
		fmt.Fprintf(&s.text, "#%d", i+1)
		return
	}
	s.structs = append(s.structs, p)
	s.text.WriteString("struct{")
	for i, f := range p.fields {
		if i > 0 {
			s.text.WriteString("; ")
		}
		if f.name != "" {
			s.text.WriteString(f.name + " ")
		}
		s.write(f.plan, nil)
	}
	s.text.WriteString("}")
}
