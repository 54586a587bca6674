package caches

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/Yiling-J/theine-go"
	"github.com/dgraph-io/ristretto/v2"
	hashicorp "github.com/hashicorp/golang-lru/v2"
	"github.com/hashicorp/golang-lru/v2/expirable"
	"github.com/maypok86/otter/v2"
	"github.com/maypok86/otter/v2/stats"
	phuslu "github.com/phuslu/lru"
)

// typedRivals are the generic caches bounded by a count of entries.
var typedRivals = []Kind{
	{
		Name: Otter, Module: "github.com/maypok86/otter/v2",
		Caveat:      "evicts in the background, so it can be over its capacity for a moment",
		openStrings: openOtter[string], openInts: openOtter[uint64],
	},
	{
		Name: "theine", Module: "github.com/Yiling-J/theine-go",
		Caveat:      "always keeps statistics, reads a cached clock until a deadline is near, and evicts in the background",
		openStrings: openTheine[string], openInts: openTheine[uint64],
	},
	{
		Name: "ristretto", Module: "github.com/dgraph-io/ristretto/v2",
		Caveat:      "drops writes when its buffer is full, and stores hashes in place of keys",
		DropsWrites: true, NeedsIdleCore: true,
		openStrings: openRistretto[string], openInts: openRistretto[uint64],
	},
	{
		Name: Phuslu, Module: "github.com/phuslu/lru",
		Caveat:      "always keeps statistics, expires on a cached one-second clock, and splits its capacity among shards, so it evicts before it is full",
		openStrings: openPhuslu[string], openInts: openPhuslu[uint64],
	},
	{
		Name: "golang-lru", Module: "github.com/hashicorp/golang-lru/v2",
		Caveat:      "has no statistics, and one TTL for the whole cache",
		openStrings: openHashicorp[string], openInts: openHashicorp[uint64],
	},
}

type otterCache[K Key] struct{ cache *otter.Cache[K, uint64] }

func openOtter[K Key](o Options) (Cache[K], error) {
	opts := &otter.Options[K, uint64]{MaximumSize: o.Capacity, InitialCapacity: o.Capacity}
	if o.TTL > 0 {
		opts.ExpiryCalculator = otter.ExpiryWriting[K, uint64](o.TTL)
	}
	if o.Stats {
		opts.StatsRecorder = stats.NewCounter()
	}
	if o.Replay {
		opts.Executor = func(task func()) { task() }
	}
	cache, err := otter.New(opts)
	return &otterCache[K]{cache}, err
}

func (c *otterCache[K]) Get(key K) bool {
	_, ok := c.cache.GetIfPresent(key)
	return ok
}

func (c *otterCache[K]) Set(key K, value uint64) { c.cache.Set(key, value) }
func (c *otterCache[K]) Settle()                 { c.cache.CleanUp() }
func (c *otterCache[K]) Close()                  { c.cache.StopAllGoroutines() }

type theineCache[K Key] struct {
	cache  *theine.Cache[K, uint64]
	ttl    time.Duration
	replay bool
}

func openTheine[K Key](o Options) (Cache[K], error) {
	// The entry pool stays off, as it is by default: its documentation warns of races in the policy.
	cache, err := theine.NewBuilder[K, uint64](int64(o.Capacity)).Build()
	return &theineCache[K]{cache, o.TTL, o.Replay}, err
}

func (c *theineCache[K]) Get(key K) bool {
	_, ok := c.cache.Get(key)
	return ok
}

func (c *theineCache[K]) Set(key K, value uint64) {
	c.cache.SetWithTTL(key, value, 1, c.ttl)
	if c.replay {
		c.cache.Wait()
	}
}

func (c *theineCache[K]) Settle() { c.cache.Wait() }
func (c *theineCache[K]) Close()  { c.cache.Close() }

// ristrettoBuffer is the size of a batch of reads that its documentation advises.
const ristrettoBuffer = 64

type ristrettoCache[K Key] struct {
	cache  *ristretto.Cache[K, uint64]
	ttl    time.Duration
	replay bool
	reads  atomic.Int64 // counted only in a replay
}

func openRistretto[K Key](o Options) (Cache[K], error) {
	cache, err := ristretto.NewCache(&ristretto.Config[K, uint64]{
		NumCounters:        10 * int64(o.Capacity),
		MaxCost:            int64(o.Capacity),
		BufferItems:        ristrettoBuffer,
		IgnoreInternalCost: true, // so that MaxCost counts entries
		Metrics:            o.Stats,
	})
	return &ristrettoCache[K]{cache: cache, ttl: o.TTL, replay: o.Replay}, err
}

func (c *ristrettoCache[K]) Get(key K) bool {
	_, ok := c.cache.Get(key)
	// Reads reach its policy in batches, which are dropped unless the policy's goroutine keeps up.
	// Wait does not cover them.
	if c.replay && c.reads.Add(1)%(ristrettoBuffer/2) == 0 {
		runtime.Gosched()
	}
	return ok
}

func (c *ristrettoCache[K]) Set(key K, value uint64) {
	c.cache.SetWithTTL(key, value, 1, c.ttl)
	if c.replay {
		c.cache.Wait()
	}
}

func (c *ristrettoCache[K]) Settle() { c.cache.Wait() }
func (c *ristrettoCache[K]) Close()  { c.cache.Close() }

func openPhuslu[K Key](o Options) (Cache[K], error) {
	var opts []phuslu.Option[K, uint64]
	if o.Replay {
		opts = append(opts, phuslu.WithShards[K, uint64](1))
	}
	if o.TTL > 0 {
		return &phusluTTL[K]{cache: phuslu.NewTTLCache(o.Capacity, opts...), ttl: o.TTL}, nil
	}
	return &phusluLRU[K]{cache: phuslu.NewLRUCache(o.Capacity, opts...)}, nil
}

type phusluLRU[K Key] struct {
	unqueued
	cache *phuslu.LRUCache[K, uint64]
}

func (c *phusluLRU[K]) Get(key K) bool {
	_, ok := c.cache.Get(key)
	return ok
}

func (c *phusluLRU[K]) Set(key K, value uint64) { c.cache.Set(key, value) }
func (c *phusluLRU[K]) Close()                  {}

type phusluTTL[K Key] struct {
	unqueued
	cache *phuslu.TTLCache[K, uint64]
	ttl   time.Duration
}

func (c *phusluTTL[K]) Get(key K) bool {
	_, ok := c.cache.Get(key)
	return ok
}

func (c *phusluTTL[K]) Set(key K, value uint64) { c.cache.Set(key, value, c.ttl) }
func (c *phusluTTL[K]) Close()                  {}

func openHashicorp[K Key](o Options) (Cache[K], error) {
	if o.TTL > 0 {
		return &hashicorpTTL[K]{cache: expirable.NewLRU[K, uint64](o.Capacity, nil, o.TTL)}, nil
	}
	cache, err := hashicorp.New[K, uint64](o.Capacity)
	return &hashicorpLRU[K]{cache: cache}, err
}

type hashicorpLRU[K Key] struct {
	unqueued
	cache *hashicorp.Cache[K, uint64]
}

func (c *hashicorpLRU[K]) Get(key K) bool {
	_, ok := c.cache.Get(key)
	return ok
}

func (c *hashicorpLRU[K]) Set(key K, value uint64) { c.cache.Add(key, value) }
func (c *hashicorpLRU[K]) Close()                  {}

type hashicorpTTL[K Key] struct {
	unqueued
	cache *expirable.LRU[K, uint64]
}

func (c *hashicorpTTL[K]) Get(key K) bool {
	_, ok := c.cache.Get(key)
	return ok
}

func (c *hashicorpTTL[K]) Set(key K, value uint64) { c.cache.Add(key, value) }

// Close overwrites the cache with an empty one. Its sweeper cannot be stopped and keeps it
// reachable, and Purge does not shrink its maps, so the collector would otherwise scan them during
// every later measurement. The sweeper first wakes after a hundredth of the TTL, long after a round.
func (c *hashicorpTTL[K]) Close() { *c.cache = *expirable.NewLRU[K, uint64](1, nil, 0) }
