package kura

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"weak"
)

// sweepBatch is how many expired entries are removed in one holding of a lock.
const sweepBatch = 128

// A sweeper is the cache's one timer for clean-up. It is set for the earliest
// deadline, but for no sooner than CleanupInterval after the last sweep, so that
// entries expire in batches and an idle cache does nothing.
type sweeper struct {
	// next is the earliest deadline that the timer is set for: never if it is not
	// set, and longAgo if it never will be.
	next atomic.Int64

	mu       sync.Mutex // guards timer, last, and writes to next
	timer    *time.Timer
	last     instant
	sweep    func()
	clock    *clock
	interval time.Duration
	grace    time.Duration // StaleIfError
}

func (s *sweeper) init(cfg *Config, clock *clock, sweep func()) {
	s.sweep, s.clock, s.interval, s.grace = sweep, clock, cfg.CleanupInterval, cfg.StaleIfError
	if s.interval < 0 {
		s.next.Store(longAgo)
	} else {
		s.next.Store(never)
	}
}

// expect makes sure that a sweep follows the given deadline.
func (s *sweeper) expect(deadline instant) {
	if deadline < s.next.Load() {
		s.schedule(deadline)
	}
}

func (s *sweeper) schedule(deadline instant) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if deadline >= s.next.Load() {
		return
	}
	s.next.Store(deadline)
	wait := s.clock.until(max(after(deadline, s.grace), after(s.last, s.interval)))
	if s.timer == nil {
		s.timer = time.AfterFunc(wait, s.sweep)
	} else {
		s.timer.Reset(wait)
	}
}

// begin notes that the timer has fired. A deadline written after this sets it
// again, and one written before is seen by the sweep that follows.
func (s *sweeper) begin() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last = s.clock.now()
	if s.next.Load() != longAgo {
		s.next.Store(never)
	}
}

func (s *sweeper) stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next.Store(longAgo)
	if s.timer != nil {
		s.timer.Stop()
	}
}

// whileAlive returns a function for a timer: it calls fn with p's target, unless
// that has been collected.
func whileAlive[T any](p weak.Pointer[T], fn func(*T)) func() {
	return func() {
		if target := p.Value(); target != nil {
			fn(target)
		}
	}
}

// TriggerCleanup removes the expired entries, and returns once they have been
// reported. It leaves those that [Config.StaleIfError] may still return.
func (c *Cache[K, V]) TriggerCleanup() {
	c.sweep(c.cfg.StaleIfError, c.report)
}

func (c *Cache[K, V]) sweepInBackground() {
	c.workers.Add(1)
	defer c.workers.Add(-1)
	c.sweeper.begin()
	// Try again soon if a callback ends this goroutine.
	earliest := c.clock.now()
	defer func() { c.sweeper.expect(earliest) }()
	earliest = c.sweep(c.cfg.StaleIfError, c.reportSwept)
}

// reportSwept gives each value of SetWithCallback a goroutine of its own, as its
// alarm would have, so that a slow callback makes no other late.
func (c *Cache[K, V]) reportSwept(removed []removal[K, V]) {
	c.reportFromWorker(slices.DeleteFunc(removed, func(r removal[K, V]) bool {
		if r.onExpire != nil {
			go c.reportLogged([]removal[K, V]{r})
		}
		return r.onExpire != nil
	}))
}

// reportFromWorker runs callbacks on a goroutine that Close would otherwise wait
// for. It must not meanwhile, since the callback may be what calls Close.
func (c *Cache[K, V]) reportFromWorker(removed []removal[K, V]) {
	if len(removed) > 0 {
		c.workers.Add(-1)
		defer c.workers.Add(1)
		c.reportLogged(removed)
	}
}

// sweep removes what has been expired for at least grace, and returns a time no
// later than any deadline that remains.
func (c *Cache[K, V]) sweep(grace time.Duration, report func([]removal[K, V])) (earliest instant) {
	cutoff := c.clock.now() - int64(grace)
	earliest = never
	var removed []removal[K, V]
	for _, s := range c.shards {
		for more := true; more; {
			s.mu.Lock()
			next := c.sweepShard(s, cutoff)
			if more = next <= cutoff; !more {
				earliest = min(earliest, next)
			}
			removed = s.unlockTaking(removed[:0])
			report(removed)
		}
	}
	return earliest
}

func (c *Cache[K, V]) sweepShard(s *shard[K, V], cutoff instant) (earliest instant) {
	var freed usage
	for steps := 0; steps < sweepBatch && s.table.earliest.Load() <= cutoff; steps++ {
		if e := s.table.nextExpired(cutoff); e != nil {
			freed.add(s.remove(e, Expired))
		} else {
			steps += sweepBatch / 4 // up to a whole segment was read
		}
	}
	c.budget.release(freed)
	if s.loads != nil {
		return min(s.table.earliest.Load(), s.loads.missing.sweep(cutoff))
	}
	return s.table.earliest.Load()
}
