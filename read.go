package kura

// A hit is what a read learns from an entry.
type hit[V any] struct {
	value     V
	deadline  instant
	refreshAt instant // meaningful only with RefreshAfter
}

// lookup searches for a live entry with no lock. It is for caches that are not
// exclusive.
//
// It cannot be sure of an entry that looks expired. Suppose the reader loads the
// old deadline, a writer renews the key in time, and the reader then reads the
// clock: the key was never absent. Writers that depend on the deadline read the
// clock under the lock, so the reader asks again there.
//
// Reading the clock waits for every load before it but holds up none after it.
// So it comes before the entry and its key are looked at, and the two waits
// overlap.
func (c *Cache[K, V]) lookup(s *shard[K, V], hash uint32, key K) (e *entry[K, V], sure bool) {
	now := longAgo
	if e = s.table.guess(hash); e != nil && s.table.earliest.Load() != never {
		now = c.clock.recent()
	}
	if e == nil || e.key != key {
		if e = s.table.find(hash, key); e == nil {
			return nil, true
		}
		now = longAgo // this entry may be younger than that reading
	}
	deadline := e.deadline.Load()
	if deadline != never && now == longAgo {
		now = c.clock.recent()
	}
	if deadline <= now {
		return nil, false
	}
	return e, true
}

// live returns the key's entry unless it is absent or expired. The shard is
// locked, at least for reading.
func (c *Cache[K, V]) live(s *shard[K, V], hash uint32, key K, now *moment) *entry[K, V] {
	if e := s.table.find(hash, key); e != nil && !now.reached(c.clock, e.deadline.Load()) {
		return e
	}
	return nil
}

// get is Get for callers that need more than the value.
func (c *Cache[K, V]) get(s *shard[K, V], hash uint32, key K) (h hit[V], ok bool) {
	// An entry that can be overwritten in place may show a value beside the
	// previous value's deadline, so h.deadline is then only a lower bound.
	if c.lockFreeHits {
		if e, sure := c.lookup(s, hash, key); sure {
			c.counters.count(e != nil)
			if e == nil {
				return h, false
			}
			e.use()
			return c.hitOf(e), true
		}
	}
	return c.getLocked(s, hash, key)
}

func (c *Cache[K, V]) getLocked(s *shard[K, V], hash uint32, key K) (h hit[V], ok bool) {
	if c.exclusive {
		s.prefetch(hash, true)
	}
	s.mu.Lock()
	var now moment
	if c.cfg.ClockResolution > 0 {
		now = moment{t: c.clock.recent(), read: true}
	}
	if e := c.live(s, hash, key, &now); e != nil {
		c.use(s, e, &now)
		h, ok = c.hitOf(e), true
		s.counts.hits++
	} else {
		s.counts.misses++
	}
	s.mu.Unlock()
	return h, ok
}

// use tells the policy of a hit on e, and renews a sliding TTL. The shard is
// locked.
func (c *Cache[K, V]) use(s *shard[K, V], e *entry[K, V], now *moment) {
	s.policy.hit(e)
	if deadline := e.deadline.Load(); c.cfg.SlidingExpiration && deadline != never {
		s.table.setDeadline(e, max(deadline, after(now.time(c.clock), e.timed().ttl)))
	}
}

func (c *Cache[K, V]) hitOf(e *entry[K, V]) hit[V] {
	h := hit[V]{deadline: e.deadline.Load()}
	if c.timed {
		h.refreshAt = e.timed().refreshAt.Load()
	}
	h.value = e.load(c.valueKind)
	return h
}

func (c *Cache[K, V]) peek(s *shard[K, V], hash uint32, key K) (value V, ok bool) {
	if !c.exclusive {
		switch e, sure := c.lookup(s, hash, key); {
		case e != nil:
			return e.load(c.valueKind), true
		case sure:
			return value, false
		}
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	if e := c.live(s, hash, key, new(moment)); e != nil {
		return e.value, true
	}
	return value, false
}
