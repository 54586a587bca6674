package kura

import (
	"sync"

	"github.com/kura-cache/kura/internal/prefetch"
)

// maxPooled is how many spare entries a shard keeps.
const maxPooled = 256

// A shard holds the keys whose hashes select it. The order of its fields gives
// lock-free readers a first cache line that ordinary writes do not touch, and
// puts what those do change on the line of the lock.
type shard[K comparable, V any] struct {
	policy evictor[K, V]
	queued *writeQueue[K, V] // nil without a WriteBuffer; has a lock of its own
	table  table[K, V]

	// mu guards every field but queued, and the entries, apart from what table and
	// entry say that readers may do without it.
	mu     sync.RWMutex
	cost   int64
	counts shardCounts

	pool     *entry[K, V] // spare entries, linked by next; stamp is the depth
	pooled   bool         // no reader holds an entry outside mu, so entries are reused
	costed   bool         // every new entry is a costedEntry
	timed    bool         // every entry is a timedEntry
	reported bool         // the cache has removal callbacks
	closed   bool         // set as Close empties the shard, so no refused write leaves a value

	// Each of these is nil until its feature is used.
	index  keyIndex[K]
	loads  *loads[K, V]
	alarms map[*entry[K, V]]*alarm[K, V]
	claims []*claim[K]

	removed []removal[K, V] // to report when mu is unlocked; empty otherwise

	_ [16]byte // to a size that the allocator aligns to cache lines
}

// A keyIndex follows the set of keys in a shard, under the shard's lock.
type keyIndex[K comparable] interface {
	add(key K, hash uint32)
	remove(key K)
	reset()
}

func (s *shard[K, V]) held() usage {
	return usage{size: int64(s.table.count), cost: s.cost}
}

// prefetch asks for the lines that a write to the key with this hash will change,
// before the shard is locked.
func (s *shard[K, V]) prefetch(hash uint32, exclusive bool) {
	prefetch.Line(&s.mu)
	if present := s.table.prefetch(hash); !present || exclusive {
		s.policy.prefetch()
	}
}

// newEntry returns an entry of the given cost that is in no table or queue.
func (s *shard[K, V]) newEntry(cost int64) (e *entry[K, V]) {
	if cost != 1 && !s.costed {
		s.costed, s.pool = true, nil
	}
	switch {
	case s.pool != nil:
		e = s.pool
		s.pool, e.next = e.next, nil
	case s.timed:
		e = &new(timedEntry[K, V]).entry
		e.marks.Store(costed)
	case s.costed:
		e = &new(costedEntry[K, V]).entry
		e.marks.Store(costed)
	default:
		return new(entry[K, V])
	}
	e.setCost(cost)
	return e
}

func (s *shard[K, V]) recycle(e *entry[K, V]) {
	if e.isCosted() != s.costed {
		return
	}
	e.stamp = 1
	if s.pool != nil {
		if s.pool.stamp == maxPooled {
			return
		}
		e.stamp += s.pool.stamp
	}
	e.key, e.value = *new(K), *new(V)
	e.next, s.pool = s.pool, e
}

// insert adds the entry of a key that is absent.
func (s *shard[K, V]) insert(e *entry[K, V]) {
	s.table.insert(e)
	s.policy.add(e)
	s.cost += e.cost()
	if s.index != nil {
		s.index.add(e.key, e.hash)
	}
}

// remove takes an entry out and returns its usage, which the caller must spend
// or release to the budget.
func (s *shard[K, V]) remove(e *entry[K, V], cause RemovalCause) usage {
	freed := e.usage()
	s.table.remove(e)
	s.policy.remove(e)
	s.cost -= freed.cost
	if s.index != nil {
		s.index.remove(e.key)
	}
	if len(s.claims) > 0 && cause != Expired {
		if s.computing(e.key) == nil {
			s.breakClaims(e.key, cause)
		} else { // the Compute comes first, and it is its value that leaves for cause
			s.supersede(e.key, cause)
			cause = Replaced
		}
	}
	s.retire(e, cause)
	if s.pooled {
		s.recycle(e)
	}
	return freed
}

// retire records that the entry's present value is leaving.
func (s *shard[K, V]) retire(e *entry[K, V], cause RemovalCause) {
	s.counts.count(cause)
	if s.reported || s.alarms != nil {
		s.noteRemoval(removal[K, V]{key: e.key, value: e.value, cost: e.cost(), cause: cause, onExpire: s.cancelAlarm(e)})
	}
}

// discard records that a value left in the same instant as it was written.
func (s *shard[K, V]) discard(w *write[K, V], cause RemovalCause) {
	s.counts.count(cause)
	s.noteRemoval(removal[K, V]{key: w.key, value: w.value, cost: w.cost, cause: cause, onExpire: w.onExpire})
}

func (s *shard[K, V]) noteRemoval(r removal[K, V]) {
	if r.cause != Expired {
		r.onExpire = nil
	}
	if s.reported || r.onExpire != nil {
		s.removed = append(s.removed, r)
	}
}

// takeRemoved moves the pending reports to dst.
func (s *shard[K, V]) takeRemoved(dst []removal[K, V]) []removal[K, V] {
	const keepBuffer = 16
	dst = append(dst, s.removed...)
	clear(s.removed)
	s.removed = s.removed[:0]
	if cap(s.removed) > keepBuffer {
		s.removed = nil
	}
	return dst
}

// supersede tells whatever is under way for a key that a write has overtaken it.
func (s *shard[K, V]) supersede(key K, cause RemovalCause) {
	if s.loads != nil {
		s.loads.forget(key)
	}
	if len(s.claims) > 0 {
		s.breakClaims(key, cause)
	}
}

// empty removes every entry at once, and returns their usage and what is needed
// to report them without the lock.
func (s *shard[K, V]) empty(now instant) (usage, remains[K, V]) {
	freed := s.held()
	for len(s.claims) > 0 {
		cl := s.claims[0]
		if e := s.table.find(cl.hash, cl.key); e != nil && e.deadline.Load() > now {
			s.remove(e, Cleared)
		}
		s.breakClaims(cl.key, Cleared)
	}
	r := remains[K, V]{segments: s.table.due, alarms: s.alarms, now: now}
	s.counts.expirations += s.table.expiredUsage(now).size
	s.table.reset()
	s.policy.reset()
	s.cost, s.pool, s.alarms = 0, nil, nil
	if s.index != nil {
		s.index.reset()
	}
	if s.loads != nil {
		s.loads.forgetAll()
	}
	for _, a := range r.alarms {
		a.timer.Stop()
	}
	return freed, r
}

// remains is what a shard held when it was emptied.
type remains[K comparable, V any] struct {
	segments []*segment[K, V]
	alarms   map[*entry[K, V]]*alarm[K, V]
	now      instant
}

func (r remains[K, V]) appendRemovals(dst []removal[K, V]) []removal[K, V] {
	for _, seg := range r.segments {
		for e := range seg.entries {
			gone := removal[K, V]{key: e.key, value: e.value, cost: e.cost(), cause: Cleared}
			if e.deadline.Load() <= r.now {
				gone.cause = Expired
				if a := r.alarms[e]; a != nil {
					gone.onExpire = a.onExpire
				}
			}
			dst = append(dst, gone)
		}
	}
	return dst
}
