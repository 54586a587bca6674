package kura

import (
	"fmt"
	"time"
)

// A write is a value on its way into the cache. Every method that stores one
// fills in a write, outside the shard's lock, and then commits it.
type write[K comparable, V any] struct {
	key   K
	value V
	hash  uint32
	cost  int64
	lifetime
	onExpire func(K, V)
	now      moment
	restored bool  // from a snapshot, so it has earned its place already
	err      error // why it is refused; the key then ends up absent
}

// A lifetime is a ttl argument, worked out.
type lifetime struct {
	ttl      time.Duration
	deadline instant
	keep     bool // an entry that is present keeps its own instead
}

// costOf runs the user's cost function, so no lock may be held.
func (c *Cache[K, V]) costOf(key K, value V) int64 {
	if c.opts.costFunc == nil {
		return 1
	}
	return c.opts.costFunc(key, value)
}

// setTTL gives w the deadline that a ttl argument stands for.
func (c *Cache[K, V]) setTTL(w *write[K, V], ttl time.Duration) {
	w.keep = ttl == KeepExpiration
	if ttl == DefaultExpiration || w.keep {
		ttl = c.cfg.DefaultTTL
	}
	w.ttl = ttl
	switch {
	case ttl > 0:
		w.deadline = after(w.now.time(c.clock), ttl)
	case ttl == NoExpiration:
		w.deadline = never
	default:
		w.deadline = longAgo
	}
}

// inherit gives w the deadline of the entry that it replaces.
func (w *write[K, V]) inherit(old *entry[K, V], timed bool) {
	w.deadline = old.deadline.Load()
	if timed {
		w.ttl = old.timed().ttl
	}
}

func checkCost(cost int64, most usage) error {
	if cost > most.cost {
		return fmt.Errorf("%w: its cost is %d and MaxCost is %d", ErrTooLarge, cost, most.cost)
	}
	return notNegative("cost", cost)
}

// address hashes w's key and returns its shard.
func (c *Cache[K, V]) address(w *write[K, V]) (s *shard[K, V], err error) {
	if isInvalid(w.key) {
		return nil, ErrInvalidKey
	}
	s, w.hash = c.locate(w.key)
	return s, nil
}

func isInvalid[K comparable](key K) bool {
	same := key
	return key != same
}

// set carries out a write that asks nothing about the key's present value.
func (c *Cache[K, V]) set(w *write[K, V], ttl time.Duration) error {
	s, err := c.address(w)
	if err != nil {
		return err
	}
	s.prefetch(w.hash, c.exclusive) // first, so that it overlaps the reading of the clock
	c.setTTL(w, ttl)
	c.setIn(s, w)
	return w.err
}

func (c *Cache[K, V]) setIn(s *shard[K, V], w *write[K, V]) {
	if w.keep {
		c.setKeeping(s, w)
		return
	}
	c.lock(s)
	c.commit(s, w, nil)
	c.unlock(s)
}

// setKeeping is setIn for KeepExpiration, which does depend on the present entry.
func (c *Cache[K, V]) setKeeping(s *shard[K, V], w *write[K, V]) {
	for done := false; !done; {
		c.lockKey(s, w.key)
		w.now = moment{}
		done = c.commit(s, w, func() bool { return s.computing(w.key) == nil })
		c.unlock(s)
	}
}

// lock locks s for a write, which must come after those that are queued.
func (c *Cache[K, V]) lock(s *shard[K, V]) {
	if s.queued != nil {
		c.drain(s)
	}
	s.mu.Lock()
}

// commit stores or refuses w. The shard is locked when it is called and when it
// returns, but if the room has to come from other shards, it is unlocked in
// between. Then commit asks stillValid, unless that is nil, and returns false
// with nothing stored if the answer is no.
func (c *Cache[K, V]) commit(s *shard[K, V], w *write[K, V], stillValid func() bool) bool {
	return c.tryCommit(s, w) || c.commitByRaid(s, w, stillValid)
}

// tryCommit is commit as far as it goes without unlocking the shard.
func (c *Cache[K, V]) tryCommit(s *shard[K, V], w *write[K, V]) bool {
	var credit usage
	_, done := c.apply(s, w, &credit)
	if credit != (usage{}) {
		c.budget.release(credit)
	}
	return done
}

func (c *Cache[K, V]) commitByRaid(s *shard[K, V], w *write[K, V], stillValid func() bool) (done bool) {
	r := raid[K, V]{home: s, key: w.key, hash: w.hash}
	r.removed = s.unlockTaking(nil)
	c.budget.room.Lock()
	// The first round evicts nothing, as room may have come free during the wait.
	for {
		s.mu.Lock()
		w.now = moment{}
		if stillValid != nil && !stillValid() {
			break
		}
		var short resource
		if short, done = c.apply(s, w, &r.credit); done {
			break
		}
		r.removed = s.unlockTaking(r.removed)
		c.evictAnywhere(&r, short)
	}
	c.budget.release(r.credit)
	c.budget.room.Unlock()
	if len(r.removed) > 0 {
		s.removed = s.takeRemoved(r.removed)
	}
	return done
}

// apply is the one place where values enter the cache. It adds what it removes
// to credit, and pays for w from it. If s cannot make enough room, it returns
// false and the resource that is short.
func (c *Cache[K, V]) apply(s *shard[K, V], w *write[K, V], credit *usage) (short resource, done bool) {
	if s.closed {
		w.err = ErrClosed
		return 0, true
	}
	old := s.table.find(w.hash, w.key)
	if old != nil && w.now.reached(c.clock, old.deadline.Load()) {
		credit.add(s.remove(old, Expired))
		old = nil
	}
	most := c.budget.limits.Load().most
	if w.err != nil || w.cost < 0 || w.cost > most.cost || w.deadline == longAgo {
		credit.add(s.refuse(old, w, most))
		return 0, true
	}

	need := usage{size: 1, cost: w.cost}
	if old != nil {
		need.sub(old.usage())
	}
	for need != (usage{}) {
		short, covered := c.budget.cover(credit, need, most)
		if covered {
			credit.sub(need)
			break
		}
		if !c.evictOwn(s, demand[K, V]{short: short, incoming: need, hash: w.hash, admitted: w.restored, spare: old}, most, &w.now, credit) {
			return short, false
		}
	}
	c.store(s, old, w)
	return 0, true
}

// refuse leaves w's key absent, because w is invalid or already expired, and
// returns the usage that this frees.
func (s *shard[K, V]) refuse(old *entry[K, V], w *write[K, V], most usage) (freed usage) {
	s.supersede(w.key, Replaced)
	if old != nil {
		freed = s.remove(old, Replaced)
	}
	if w.err == nil {
		w.err = checkCost(w.cost, most)
	}
	if w.err == nil {
		s.discard(w, Expired)
	}
	return freed
}

// store puts w in the shard, for which there is room. The key's live entry is
// old, or nil.
func (c *Cache[K, V]) store(s *shard[K, V], old *entry[K, V], w *write[K, V]) {
	if s.loads != nil || len(s.claims) > 0 {
		s.supersede(w.key, Replaced)
	}
	if old != nil {
		s.retire(old, Replaced)
		if w.keep {
			w.inherit(old, c.timed)
		}
		s.cost += w.cost - old.cost()
	}

	e := old
	switch {
	case old == nil:
		e = c.entryFor(s, w)
		s.insert(e)
	case c.overwritesInPlace(old, w):
		// The value goes first. A reader who sees it beside the old deadline then
		// errs only towards thinking it expired, and checks that under the lock.
		e.store(c.valueKind, w.value)
		s.table.setDeadline(e, w.deadline)
		e.setCost(w.cost)
		c.startTimes(e, w)
		s.policy.overwrite(e, e)
	default:
		e = c.entryFor(s, w)
		s.table.replace(old, e)
		s.policy.overwrite(old, e)
	}

	if w.onExpire != nil {
		c.setAlarm(s, e, w.onExpire)
	}
	c.sweeper.expect(w.deadline)
}

// overwritesInPlace reports whether old can take w's cost, and its value without
// a lock-free reader seeing half of it or seeing it with a later deadline than its
// own.
func (c *Cache[K, V]) overwritesInPlace(old *entry[K, V], w *write[K, V]) bool {
	if c.exclusive {
		return w.cost == 1 || old.isCosted()
	}
	return c.valueKind != wideValue && w.cost == old.cost() && w.deadline >= old.deadline.Load()
}

func (c *Cache[K, V]) entryFor(s *shard[K, V], w *write[K, V]) *entry[K, V] {
	e := s.newEntry(w.cost)
	e.key, e.value, e.hash = w.key, w.value, w.hash
	e.deadline.Store(w.deadline)
	c.startTimes(e, w)
	return e
}

func (c *Cache[K, V]) startTimes(e *entry[K, V], w *write[K, V]) {
	if !c.timed {
		return
	}
	e.timed().ttl = w.ttl
	if c.cfg.RefreshAfter > 0 {
		e.timed().refreshAt.Store(after(w.now.time(c.clock), c.cfg.RefreshAfter))
	}
}

// delete removes a key from s, which is locked, and reports whether it was
// present.
func (c *Cache[K, V]) delete(s *shard[K, V], hash uint32, key K) bool {
	s.supersede(key, Deleted)
	e := s.table.find(hash, key)
	if e == nil {
		return false
	}
	cause := Deleted
	if new(moment).reached(c.clock, e.deadline.Load()) {
		cause = Expired
	}
	c.budget.release(s.remove(e, cause))
	return cause == Deleted
}
