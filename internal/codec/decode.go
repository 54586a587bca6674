package codec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"reflect"
)

var (
	errShort     = errors.New("the data ends too soon")
	errTrailing  = errors.New("the data goes on after the value")
	errMalformed = errors.New("the data is malformed")
)

// A decoder reads values from data. After the first error it reads only zeros, so
// callers check err only where they would otherwise loop or run a user's code.
type decoder struct {
	data []byte
	err  error

	// Everything allocated first claims the least number of bytes that could
	// encode it. Checking a count against len(data) would not do: each of a
	// thousand nested slices could claim the same bytes.
	unclaimed int
}

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.data, d.err = nil, err
	}
}

// claim reports whether the data could hold n more values of at least size bytes.
func (d *decoder) claim(n uint64, size int) bool {
	if n > uint64(d.unclaimed/size) {
		d.fail(errShort)
		return false
	}
	d.unclaimed -= int(n) * size
	return true
}

func (d *decoder) take(n uint64) []byte {
	if n > uint64(len(d.data)) {
		d.fail(errShort)
		return nil
	}
	taken := d.data[:n]
	d.data = d.data[n:]
	return taken
}

// fixed reads a little-endian number of up to 8 bytes.
func (d *decoder) fixed(size uint64) uint64 {
	var word [8]byte
	copy(word[:], d.take(size))
	return binary.LittleEndian.Uint64(word[:])
}

func (d *decoder) uvarint() uint64 {
	n, size := binary.Uvarint(d.data)
	switch {
	case size == 0:
		d.fail(errShort)
	case size < 0:
		d.fail(errMalformed)
	default:
		d.data = d.data[size:]
	}
	return n
}

func (d *decoder) bool() bool {
	b := d.fixed(1)
	if b > 1 {
		d.fail(errMalformed)
	}
	return b == 1
}

func (d *decoder) float32() float64 { return float64(math.Float32frombits(uint32(d.fixed(4)))) }
func (d *decoder) float64() float64 { return math.Float64frombits(d.fixed(8)) }
func (d *decoder) text() []byte     { return d.take(d.uvarint()) }

func (d *decoder) scalar(o op, v reflect.Value) {
	switch o {
	case opBool:
		v.SetBool(d.bool())
	case opInt, opInt8, opInt16, opInt32, opInt64:
		zigzag := d.uvarint()
		n := int64(zigzag>>1) ^ -int64(zigzag&1)
		if v.SetInt(n); v.Int() != n {
			d.fail(fmt.Errorf("%d overflows %v", n, v.Kind()))
		}
	case opUint8:
		v.SetUint(d.fixed(1))
	case opUint, opUint16, opUint32, opUint64, opUintptr:
		n := d.uvarint()
		if v.SetUint(n); v.Uint() != n {
			d.fail(fmt.Errorf("%d overflows %v", n, v.Kind()))
		}
	case opFloat32:
		v.SetFloat(d.float32())
	case opFloat64:
		v.SetFloat(d.float64())
	case opComplex64:
		v.SetComplex(complex(d.float32(), d.float32()))
	case opComplex128:
		v.SetComplex(complex(d.float64(), d.float64()))
	case opString:
		v.SetString(string(d.text()))
	default:
		if count := d.uvarint(); count > 0 {
			v.SetBytes(bytes.Clone(d.take(count - 1)))
		}
	}
}

// value reads into v, which must be addressable and zero.
func (d *decoder) value(p *plan, v reflect.Value, depth int) {
	if depth++; depth > maxDepth {
		d.fail(errTooDeep)
	}
	if p.empty() && d.bool() {
		d.fail(errMalformed)
	}
	if d.err != nil {
		return
	}
	switch p.op {
	case opArray:
		d.elements(p, v, depth)
	case opSlice:
		if count := d.uvarint(); count > 0 && d.claim(count-1, p.elem.least) {
			v.Set(reflect.MakeSlice(p.typ, int(count-1), int(count-1)))
			d.elements(p, v, depth)
		}
	case opMap:
		if count := d.uvarint(); count > 0 && d.claim(count-1, p.key.least+p.elem.least) {
			d.pairs(p, v, int(count-1), depth)
		}
	case opPointer:
		if d.bool() && d.claim(1, p.elem.least) {
			v.Set(reflect.New(p.elem.typ))
			d.value(p.elem, v.Elem(), depth)
		}
	case opStruct:
		for _, f := range p.fields {
			d.value(f.plan, v.Field(f.index), depth)
		}
	case opInterface:
		d.dynamic(v, depth)
	case opMarshaler:
		d.unmarshal(p, v)
	default:
		d.scalar(p.op, v)
	}
}

func (d *decoder) elements(p *plan, v reflect.Value, depth int) {
	for i := 0; i < v.Len() && d.err == nil; i++ {
		d.value(p.elem, v.Index(i), depth)
	}
}

func (d *decoder) pairs(p *plan, v reflect.Value, n, depth int) {
	v.Set(reflect.MakeMapWithSize(p.typ, n))
	if n == 0 {
		return
	}
	key, elem := reflect.New(p.key.typ).Elem(), reflect.New(p.elem.typ).Elem()
	for range n {
		key.SetZero()
		elem.SetZero()
		d.value(p.key, key, depth)
		d.value(p.elem, elem, depth)
		if !key.Comparable() {
			d.fail(errMalformed)
		}
		if d.err != nil {
			return
		}
		v.SetMapIndex(key, elem)
	}
	if v.Len() != n {
		d.fail(fmt.Errorf("a %v has the same key twice", p.typ))
	}
}

// dynamic reads what appendDynamic wrote into the interface v.
func (d *decoder) dynamic(v reflect.Value, depth int) {
	name := d.text()
	if len(name) == 0 {
		return
	}
	t, err := registered().typeOf(name)
	if err != nil {
		d.fail(err)
		return
	}
	if !t.Implements(v.Type()) {
		d.fail(fmt.Errorf("%v does not implement %v", t, v.Type()))
		return
	}
	if f := formatOf(t); d.claim(1, f.plan.least) {
		held := reflect.New(t).Elem()
		d.marked(f, held, depth)
		v.Set(held)
	}
}

func (d *decoder) unmarshal(p *plan, v reflect.Value) {
	data := bytes.Clone(d.text()) // the method may keep it
	if d.err != nil {
		return
	}
	if err := p.marshaler.unmarshal(v.Addr().Interface(), data); err != nil {
		d.fail(fmt.Errorf("unmarshaling %v: %w", p.typ, err))
	}
}
