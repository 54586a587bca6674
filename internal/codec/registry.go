package codec

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync"
	"time"
)

// A registry names the types that an interface may hold. A program cannot find a
// type from its name in any other way.
type registry struct {
	mu    sync.RWMutex
	types map[string]reflect.Type
	names map[reflect.Type]string
}

var registered = sync.OnceValue(func() *registry {
	r := &registry{types: map[string]reflect.Type{}, names: map[reflect.Type]string{}}
	for _, sample := range []any{
		false, "", 0, int8(0), int16(0), int32(0), int64(0),
		uint(0), uint8(0), uint16(0), uint32(0), uint64(0), uintptr(0),
		float32(0), float64(0), complex64(0), complex128(0),
		time.Time{}, time.Duration(0), struct{}{},
		[]byte{}, []string{}, []any{}, map[string]any{}, map[string]string{}, map[any]any{},
	} {
		t := reflect.TypeOf(sample)
		r.add(strings.ReplaceAll(t.String(), "interface {}", "any"), t)
	}
	return r
})

// Register lets an interface hold t, and *t and slices and string-keyed maps of
// either, with the given name standing for t in the encoding.
func Register(name string, t reflect.Type) error {
	if name == "" {
		return errors.New("the name is empty")
	}
	if err := formatOf(t).err; err != nil {
		return err
	}
	r := registered()
	r.mu.Lock()
	defer r.mu.Unlock()
	for name, t := range family(name, t) {
		if other, ok := r.types[name]; ok && other != t {
			return fmt.Errorf("the name %q belongs to %v", name, other)
		}
	}
	r.add(name, t)
	return nil
}

func family(name string, t reflect.Type) map[string]reflect.Type {
	return map[string]reflect.Type{
		name:                  t,
		"*" + name:            reflect.PointerTo(t),
		"[]" + name:           reflect.SliceOf(t),
		"[]*" + name:          reflect.SliceOf(reflect.PointerTo(t)),
		"map[string]" + name:  reflect.MapOf(reflect.TypeFor[string](), t),
		"map[string]*" + name: reflect.MapOf(reflect.TypeFor[string](), reflect.PointerTo(t)),
	}
}

// add registers a family. A type is read under any of its names, and written under the first.
func (r *registry) add(name string, t reflect.Type) {
	for name, t := range family(name, t) {
		r.types[name] = t
		if r.names[t] == "" {
			r.names[t] = name
		}
	}
}

func (r *registry) nameOf(t reflect.Type) (string, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if name, ok := r.names[t]; ok {
		return name, nil
	}
	return "", fmt.Errorf("an interface holds a %v, which has not been given to RegisterType", t)
}

func (r *registry) typeOf(name []byte) (reflect.Type, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if t, ok := r.types[string(name)]; ok {
		return t, nil
	}
	return nil, fmt.Errorf("an interface holds a %.100q, which has not been given to RegisterType", string(name))
}
