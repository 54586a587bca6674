package kura

import (
	"reflect"
	"sync/atomic"
	"time"
	"unsafe"
)

// An entry is one key and its value. With a string key and a word-sized value it
// fills exactly one cache line.
//
// Lock-free readers look at key, value, deadline and marks. Where there are such
// readers, key never changes, and value changes only through store.
// Everything else belongs to the holder of the shard's lock.
type entry[K comparable, V any] struct {
	deadline atomic.Int64
	marks    atomic.Uint32
	hash     uint32
	key      K
	value    V

	prev, next *entry[K, V] // neighbours in the policy's queue
	stamp      uint32       // the policy's time when it last placed the entry
	note       uint32       // for the policy's own use
}

// The bits of an entry's marks.
const (
	// maxUses masks the count of uses, and is where it stops. Hits then no longer
	// write to the entry, so a hot one stays in every core's cache.
	maxUses = 0b0011
	// fresh says that there was a hit since the policy last took a use.
	fresh = 0b0100
	// costed says that the entry is the start of a costedEntry. It never changes.
	costed = 0b1000
)

func (e *entry[K, V]) uses() uint32 {
	return e.marks.Load() & maxUses
}

// use counts a hit. Losing the race to another hit or to the policy loses one
// use, which is cheaper than trying again.
func (e *entry[K, V]) use() {
	if m := e.marks.Load(); m&(maxUses|fresh) != maxUses|fresh {
		e.marks.CompareAndSwap(m, m&costed|fresh|min(m&maxUses+1, maxUses))
	}
}

// A costedEntry is what a shard allocates in place of an entry once it has seen
// a cost other than 1.
//
// It and timedEntry are reached by converting a pointer to their first field. A
// pointer in each entry would be safe, but would take every entry of every cache
// past one line.
type costedEntry[K comparable, V any] struct {
	entry[K, V]
	cost int64
}

func (e *entry[K, V]) isCosted() bool {
	return e.marks.Load()&costed != 0
}

func (e *entry[K, V]) cost() int64 {
	if !e.isCosted() {
		return 1
	}
	return (*costedEntry[K, V])(unsafe.Pointer(e)).cost
}

// setCost needs a cost of 1 unless the entry is costed.
func (e *entry[K, V]) setCost(cost int64) {
	if e.isCosted() {
		(*costedEntry[K, V])(unsafe.Pointer(e)).cost = cost
	}
}

func (e *entry[K, V]) usage() usage {
	return usage{size: 1, cost: e.cost()}
}

// A timedEntry is what a cache with SlidingExpiration or RefreshAfter allocates
// in place of an entry.
type timedEntry[K comparable, V any] struct {
	costedEntry[K, V]
	ttl       time.Duration // what a hit renews
	refreshAt atomic.Int64
}

// timed returns the timedEntry that e is the start of. It is sound only in a
// cache whose timed flag is set, where every entry is allocated as one.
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
