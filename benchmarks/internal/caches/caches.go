// Package caches puts Kura and its rivals behind one interface, each configured as its own
// documentation advises.
package caches

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// The names that measurements and reports single out.
const (
	Kura      = "kura"
	KuraLRU   = "kura-lru"
	KuraArena = "kura-arena"
	KuraBytes = "kura-bytes"
	Otter     = "otter"
	Phuslu    = "phuslu"
	Ceiling   = "xsync"
)

// KeyLen is the length of the string keys for which caches bounded by bytes are sized.
const KeyLen = 16

// ErrCapacity reports a capacity that a cache cannot be made to hold.
var ErrCapacity = errors.New("the cache cannot be held to this capacity")

// Key is a type of key that every cache can be opened with.
type Key interface{ string | uint64 }

// Cache is what a measurement needs of a cache. Every cache is called through it, so each pays
// for the same one indirect call.
type Cache[K Key] interface {
	// Get reads the key's value and reports whether there was one.
	Get(key K) bool
	// Set writes a value. A cache of bytes stores a fixed value of its own instead. A refused
	// write is not an error: it shows in the hit ratio.
	Set(key K, value uint64)
	// Settle returns when queued writes have been applied.
	Settle()
	// Close releases the cache's memory and goroutines.
	Close()
}

// Options are the settings that all caches in one comparison share.
type Options struct {
	Capacity int           // entries
	TTL      time.Duration // 0 is no expiry
	Stats    bool

	// Replay sets a cache up for counting hits, whatever that costs in speed. Each Set is applied
	// before it returns, and a cache whose order or capacity is exact only with one shard has one.
	Replay bool

	keyLen int
}

// Kind describes one of the caches compared.
type Kind struct {
	Name   string
	Module string // empty for Kura
	// Caveat says where the cache cannot meet the others on equal terms.
	Caveat string
	// Unbounded is set for a cache that ignores Options.Capacity.
	Unbounded bool
	// DropsWrites is set for a cache that discards writes when it is busy.
	DropsWrites bool
	// NeedsIdleCore is set for a cache that loses hits unless a core is free for its background work.
	NeedsIdleCore bool

	openStrings func(Options) (Cache[string], error)
	openInts    func(Options) (Cache[uint64], error) // nil if the cache takes only strings
}

// All returns every kind, Kura's first.
func All() []Kind { return slices.Concat(kuraKinds, typedRivals, byteRivals, unboundedRivals) }

// Bounded returns those of kinds that evict.
func Bounded(kinds []Kind) []Kind {
	return slices.DeleteFunc(slices.Clone(kinds), func(k Kind) bool { return k.Unbounded })
}

// Named returns the kind with the given name, or the zero Kind.
func Named(name string) Kind {
	for _, kind := range All() {
		if kind.Name == name {
			return kind
		}
	}
	return Kind{}
}

// IsKura reports whether name is one of Kura's policies or stores.
func IsKura(name string) bool { return name == Kura || strings.HasPrefix(name, Kura+"-") }

// Open makes an empty cache of the given kind.
func Open[K Key](kind Kind, opts Options) (Cache[K], error) {
	var (
		cache Cache[K]
		err   error
	)
	switch dst := any(&cache).(type) {
	case *Cache[string]:
		opts.keyLen = KeyLen
		*dst, err = kind.openStrings(opts)
	case *Cache[uint64]:
		opts.keyLen = wordSize
		*dst, err = kind.openWithInts(opts)
	}
	if err != nil {
		return nil, fmt.Errorf("opening %s with capacity %d: %w", kind.Name, opts.Capacity, err)
	}
	return cache, nil
}

func (k Kind) openWithInts(opts Options) (Cache[uint64], error) {
	if k.openInts != nil {
		return k.openInts(opts)
	}
	cache, err := k.openStrings(opts)
	return intKeys{cache}, err
}

const wordSize = 8

// intKeys gives integer keys, as eight bytes each, to a cache that takes only strings.
type intKeys struct{ Cache[string] }

func (c intKeys) Get(key uint64) bool   { return c.Cache.Get(wordString(key)) }
func (c intKeys) Set(key, value uint64) { c.Cache.Set(wordString(key), value) }

func wordString(word uint64) string {
	var buf [wordSize]byte
	binary.LittleEndian.PutUint64(buf[:], word)
	return string(buf[:])
}

// unqueued is embedded by caches whose writes are applied before Set returns.
type unqueued struct{}

func (unqueued) Settle() {}
