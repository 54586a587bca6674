package kura

import (
	"errors"
	"math/bits"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"
)

// Stats describes a cache at one time. Its counters run from the cache's
// creation or the last [Cache.ResetStats], and stay 0 without
// [Config.StatsEnabled].
type Stats struct {
	// Hits and Misses count the keys asked for by the Get methods.
	Hits, Misses int64
	// Evictions counts the values that left as [Evicted] or [Rejected], and
	// Rejections the latter alone. Expirations counts those that left as [Expired].
	Evictions, Expirations, Rejections int64

	// Size and Cost are what the cache holds, and Capacity and MaxCost its limits,
	// with 0 for none. They are reported even with statistics off.
	Size, Capacity, Cost, MaxCost int64

	// HitRatio is Hits / (Hits + Misses), or 0 before the first read.
	HitRatio float64
	// Shards is the number of shards.
	Shards int

	// Loads counts the finished calls of a loader, refreshes included, and
	// LoadErrors those that failed with anything but [ErrNotFound].
	Loads, LoadErrors int64
	// LoadTime is the total time that those calls took.
	LoadTime time.Duration
}

// Stats returns the cache's statistics. Expired entries are not part of Size
// and Cost, whether or not they have been cleaned up.
func (c *Cache[K, V]) Stats() Stats {
	var live usage
	var counts shardCounts
	now := c.clock.now()
	c.eachShard(func(s *shard[K, V]) {
		live.add(s.held())
		live.sub(s.table.expiredUsage(now))
		counts.add(s.counts)
	})
	// Room can move between shards while they are read one by one, and would then
	// count twice. The budget's totals cannot, but include expired entries.
	total, l := c.budget.read()
	stats := Stats{
		Size: min(live.size, total.size), Capacity: l.given.size,
		Cost: min(live.cost, total.cost), MaxCost: l.given.cost,
		Shards: len(c.shards),
	}
	if l.settling { // a limit comes down as Resize evicts
		if stats.Size > l.most.size {
			stats.Capacity = stats.Size
		}
		if stats.Cost > l.most.cost {
			stats.MaxCost = stats.Cost
		}
	}
	if c.cfg.StatsEnabled {
		counts.add(c.counters.total())
		stats.setCounters(counts, &c.loadCounts)
	}
	return stats
}

func (s *Stats) setCounters(counts shardCounts, loads *loadCounts) {
	s.Hits, s.Misses = counts.hits, counts.misses
	if reads := s.Hits + s.Misses; reads > 0 {
		s.HitRatio = float64(s.Hits) / float64(reads)
	}
	s.Evictions, s.Rejections, s.Expirations = counts.evicted+counts.rejected, counts.rejected, counts.expirations
	s.LoadErrors = loads.errors.Load() // first, so that it is never seen above Loads
	s.Loads, s.LoadTime = loads.finished.Load(), time.Duration(loads.nanoseconds.Load())
}

// Size returns the number of entries that have not expired.
func (c *Cache[K, V]) Size() int64 {
	return c.Stats().Size
}

// ResetStats sets the counters of [Stats] to 0.
func (c *Cache[K, V]) ResetStats() {
	c.eachShard(func(s *shard[K, V]) { s.counts = shardCounts{} })
	c.counters.reset()
	c.loadCounts.errors.Store(0)
	c.loadCounts.finished.Store(0)
	c.loadCounts.nanoseconds.Store(0)
}

// shardCounts counts what happens under a shard's lock.
type shardCounts struct {
	hits, evicted, rejected, misses, expirations int64 // the first three share a line with the lock
}

func (c *shardCounts) count(cause RemovalCause) {
	switch cause {
	case Evicted:
		c.evicted++
	case Rejected:
		c.rejected++
	case Expired:
		c.expirations++
	}
}

func (c *shardCounts) add(d shardCounts) {
	c.hits += d.hits
	c.misses += d.misses
	c.evicted += d.evicted
	c.rejected += d.rejected
	c.expirations += d.expirations
}

type loadCounts struct {
	finished, errors, nanoseconds atomic.Int64
}

func (c *loadCounts) count(took time.Duration, err error) {
	c.finished.Add(1)
	c.nanoseconds.Add(int64(took))
	if err != nil && !errors.Is(err, ErrNotFound) {
		c.errors.Add(1)
	}
}

// stripedCounts counts the reads that take no lock. Each goroutine keeps to one
// stripe, so cores rarely share a cache line. It is nil with statistics off.
type stripedCounts []stripe

type stripe struct {
	hits, misses atomic.Int64
	_            [48]byte
}

func newStripedCounts() stripedCounts {
	const stripesPerCore, maxStripes = 32, 128
	n := min(runtime.GOMAXPROCS(0)*stripesPerCore, maxStripes)
	return make(stripedCounts, 1<<bits.Len(uint(n-1)))
}

func (c stripedCounts) count(hit bool) {
	if c == nil {
		return
	}
	// Goroutines are told apart by where their stacks are, which costs a fraction of
	// a sync.Pool or a random number. The address is only ever used as a number, and
	// any stripe would be correct.
	stack := uint64(uintptr(unsafe.Pointer(&hit)) >> 11)
	s := &c[int(stack*0x9e3779b97f4a7c15>>56)&(len(c)-1)]
	if hit {
		s.hits.Add(1)
	} else {
		s.misses.Add(1)
	}
}

func (c stripedCounts) total() (counts shardCounts) {
	for i := range c {
		counts.hits += c[i].hits.Load()
		counts.misses += c[i].misses.Load()
	}
	return counts
}

func (c stripedCounts) reset() {
	for i := range c {
		c[i].hits.Store(0)
		c[i].misses.Store(0)
	}
}
