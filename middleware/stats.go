package middleware

import (
	"sync/atomic"
	"time"

	"github.com/kura-cache/kura"
)

// Stats describes a cache. Each request counts in exactly one of Hits (X-Cache is
// HIT or STALE), Misses (MISS) and Bypassed (BYPASS); a background refresh counts
// in none. Size and Capacity are in responses, Cost and MaxCost in bytes, and the
// figures for loads stay 0.
type Stats struct {
	kura.Stats
	Stale       int64 // the hits that got a stale response
	Revalidated int64 // the misses that the handler answered with 304
	Collapsed   int64 // the hits that waited for another request's response
	Bypassed    int64 // requests that the cache took no part in
}

// counters has one counter for each way that a request ends.
type counters struct {
	fresh                                         stripedCounter
	stale, collapsed, miss, revalidated, bypassed atomic.Int64
}

// stripedCounter spreads its additions over cache lines, so that hits on many
// cores do not queue for one.
type stripedCounter [16]struct {
	n atomic.Int64
	_ [56]byte
}

// add counts one. The present time picks the stripe, as a random number that the
// caller already has.
func (c *stripedCounter) add(now time.Duration) { c[uint64(now>>4)%uint64(len(c))].n.Add(1) }

func (c *stripedCounter) load() (sum int64) {
	for i := range c {
		sum += c[i].n.Load()
	}
	return sum
}

// Stats returns the counts since the cache was made, and its present size.
func (c *Cache) Stats() Stats {
	s := Stats{
		Stats:       c.store.entries.Stats(),
		Stale:       c.counters.stale.Load(),
		Revalidated: c.counters.revalidated.Load(),
		Collapsed:   c.counters.collapsed.Load(),
		Bypassed:    c.counters.bypassed.Load(),
	}
	s.Hits = c.counters.fresh.load() + s.Stale + s.Collapsed
	s.Misses = c.counters.miss.Load() + s.Revalidated
	s.HitRatio = float64(s.Hits) / float64(max(s.Hits+s.Misses, 1))
	return s
}
