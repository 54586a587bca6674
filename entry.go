package kura

import (
	"reflect"
	"sync/atomic"
	"time"
	"unsafe"
)

// maxUses is where an entry's use count stops. Hits then no longer write to it,
// so a hot entry stays in every core's cache.
const maxUses = 3

// An entry is one key and its value. With a word-sized key and value it fills
// exactly one cache line.
//
// Lock-free readers look at key, value, deadline and uses. Where there are such
// readers, key never changes, and value changes only through store.
// Everything else belongs to the holder of the shard's lock.
type entry[K comparable, V any] struct {
	deadline atomic.Int64
	uses     atomic.Uint32
	hash     uint32
	key      K
	value    V

	cost       int64
	prev, next *entry[K, V] // neighbours in the policy's queue
	stamp      uint32       // the policy's time when it last placed the entry
	note       uint32       // for the policy's own use
}

// use counts a hit. Losing the race to another hit or to the policy loses one
// use, which is cheaper than trying again.
func (e *entry[K, V]) use() {
	if n := e.uses.Load(); n < maxUses {
		e.uses.CompareAndSwap(n, n+1)
	}
}

func (e *entry[K, V]) usage() usage {
	return usage{size: 1, cost: e.cost}
}

// A timedEntry is what a cache with SlidingExpiration or RefreshAfter allocates
// in place of an entry.
type timedEntry[K comparable, V any] struct {
	entry[K, V]
	ttl       time.Duration // what a hit renews
	refreshAt atomic.Int64
}

// timed returns the timedEntry that e is the start of. It is sound only in a
// cache whose timed flag is set, where every entry is allocated as one. A
// pointer in each entry would be safe, but would cost all other caches 16 bytes
// an entry.
func (e *entry[K, V]) timed() *timedEntry[K, V] {
	return (*timedEntry[K, V])(unsafe.Pointer(e))
}

// A valueKind says whether a value is one machine word, which can be
// overwritten under lock-free readers with no new entry and so no allocation.
//
// The conversions in load and store are sound because valueKindOf checked that
// V has the size, alignment and pointer-ness of the type it is accessed as.
type valueKind uint8

const (
	wideValue valueKind = iota
	scalarValue
	pointerValue
)

func valueKindOf[V any]() valueKind {
	t := reflect.TypeFor[V]()
	switch t.Kind() {
	case reflect.Pointer, reflect.UnsafePointer, reflect.Map, reflect.Chan, reflect.Func:
		return pointerValue
	case reflect.Int, reflect.Int32, reflect.Int64, reflect.Float32, reflect.Float64,
		reflect.Uint, reflect.Uint32, reflect.Uint64, reflect.Uintptr:
		if t.Size() == unsafe.Sizeof(uintptr(0)) {
			return scalarValue
		}
	}
	return wideValue
}

// load reads the value without the shard's lock.
func (e *entry[K, V]) load(kind valueKind) (v V) {
	switch {
	case unsafe.Sizeof(v) != unsafe.Sizeof(uintptr(0)) || kind == wideValue:
		return e.value
	case kind == scalarValue:
		*(*uintptr)(unsafe.Pointer(&v)) = atomic.LoadUintptr((*uintptr)(unsafe.Pointer(&e.value)))
	default:
		*(*unsafe.Pointer)(unsafe.Pointer(&v)) = atomic.LoadPointer((*unsafe.Pointer)(unsafe.Pointer(&e.value)))
	}
	return v
}

// store overwrites the value. A wideValue must have no lock-free readers.
func (e *entry[K, V]) store(kind valueKind, v V) {
	switch kind {
	case wideValue:
		e.value = v
	case scalarValue:
		atomic.StoreUintptr((*uintptr)(unsafe.Pointer(&e.value)), *(*uintptr)(unsafe.Pointer(&v)))
	case pointerValue:
		atomic.StorePointer((*unsafe.Pointer)(unsafe.Pointer(&e.value)), *(*unsafe.Pointer)(unsafe.Pointer(&v)))
	}
}
