package codec

import (
	"encoding"
	"reflect"
	"slices"
)

// A marshaler is a pair of methods by which a type encodes itself.
type marshaler struct {
	name           string
	writer, reader reflect.Type // the interfaces of the two methods
	marshal        func(ptr any) ([]byte, error)
	unmarshal      func(ptr any, data []byte) error

	// Text and JSON are often written for people, with fields rounded or left
	// out, so they serve only for a struct that has no other encoding.
	lastResort bool
}

// These spare the cache's users from linking encoding/gob and encoding/json.
type (
	gobEncoder      interface{ GobEncode() ([]byte, error) }
	gobDecoder      interface{ GobDecode([]byte) error }
	jsonMarshaler   interface{ MarshalJSON() ([]byte, error) }
	jsonUnmarshaler interface{ UnmarshalJSON([]byte) error }
)

// marshalers is in order of preference.
var marshalers = []*marshaler{
	newMarshaler("binary", false, encoding.BinaryMarshaler.MarshalBinary, encoding.BinaryUnmarshaler.UnmarshalBinary),
	newMarshaler("gob", false, gobEncoder.GobEncode, gobDecoder.GobDecode),
	newMarshaler("text", true, encoding.TextMarshaler.MarshalText, encoding.TextUnmarshaler.UnmarshalText),
	newMarshaler("json", true, jsonMarshaler.MarshalJSON, jsonUnmarshaler.UnmarshalJSON),
}

func newMarshaler[W, R any](name string, lastResort bool, marshal func(W) ([]byte, error), unmarshal func(R, []byte) error) *marshaler {
	return &marshaler{
		name:       name,
		writer:     reflect.TypeFor[W](),
		reader:     reflect.TypeFor[R](),
		marshal:    func(ptr any) ([]byte, error) { return marshal(ptr.(W)) },
		unmarshal:  func(ptr any, data []byte) error { return unmarshal(ptr.(R), data) },
		lastResort: lastResort,
	}
}

// marshalerOf returns the methods with which to encode t, or nil.
func marshalerOf(t reflect.Type) *marshaler {
	ptr := reflect.PointerTo(t)
	for _, m := range marshalers {
		if !ptr.Implements(m.writer) || !ptr.Implements(m.reader) || hasField(t, m.promotedFrom) {
			continue
		}
		if !m.lastResort || hasField(t, func(f reflect.StructField) bool { return !holdsNothing(f) && !reachable(f) }) {
			return m
		}
	}
	return nil
}

// promotedFrom reports whether a struct's method may really be that of its field f.
// A struct that embeds time.Time has a MarshalBinary that drops its other fields.
func (m *marshaler) promotedFrom(f reflect.StructField) bool {
	return f.Anonymous && (f.Type.Implements(m.writer) || reflect.PointerTo(f.Type).Implements(m.writer))
}

func hasField(t reflect.Type, match func(reflect.StructField) bool) bool {
	if t.Kind() != reflect.Struct {
		return false
	}
	for i := range t.NumField() {
		if match(t.Field(i)) {
			return true
		}
	}
	return false
}

// The types of these packages are never renamed, so a shape can tell them apart by name.
var stablePackages = []string{"math/big", "net/netip", "net/url", "regexp", "time"}

func (m *marshaler) shape(t reflect.Type) string {
	if slices.Contains(stablePackages, t.PkgPath()) {
		return t.String()
	}
	return m.name
}
