package kura

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"unsafe"
)

// Sizes of the structures whose layout matters, for word-sized values.
const (
	EntrySize       = unsafe.Sizeof(entry[string, uint64]{})
	BucketSize      = unsafe.Sizeof(bucket[uint64, uint64]{})
	SegmentSize     = unsafe.Sizeof(segment[uint64, uint64]{})
	AdmissionSize   = unsafe.Sizeof(admission[uint64, uint64]{})
	HistorySize     = unsafe.Sizeof(history{})
	ShardSize       = unsafe.Sizeof(shard[uint64, uint64]{})
	ShardReadersEnd = unsafe.Offsetof(shard[uint64, uint64]{}.table) + unsafe.Offsetof(table[uint64, uint64]{}.count)
)

// Held returns the number of entries in memory, expired ones included.
func (c *Cache[K, V]) Held() int64 {
	return c.budget.size.Load()
}

// HoldShard locks the key's shard until the function it returns is called.
func (c *Cache[K, V]) HoldShard(key K) (release func()) {
	s, _ := c.locate(key)
	s.mu.Lock()
	return s.mu.Unlock
}

// MaxCost is Stats().MaxCost without locking any shard.
func (c *Cache[K, V]) MaxCost() int64 {
	return c.budget.limits.Load().given.cost
}

// CanQueue reports whether the key's shard would queue a write, by queueing one.
func (c *Cache[K, V]) CanQueue(key K) bool {
	w := write[K, V]{key: key, lifetime: lifetime{deadline: never}}
	s, _ := c.address(&w)
	return s.queued.push(&w, func() { c.startWorker(s) })
}

// HoldLastShard locks the shard that Close comes to last, until the function it
// returns is called. It also returns one of the keys that is in another shard.
func (c *Cache[K, V]) HoldLastShard(keys []K) (elsewhere K, release func()) {
	last := c.shards[len(c.shards)-1]
	last.mu.Lock()
	i := slices.IndexFunc(keys, func(key K) bool {
		s, _ := c.locate(key)
		return s != last
	})
	return keys[i], last.mu.Unlock
}

// CheckInvariants checks every internal structure against the others. No write
// may be in progress.
func (c *Cache[K, V]) CheckInvariants() error {
	var held usage
	var errs []error
	for i, s := range c.shards {
		s.mu.Lock()
		held.add(s.held())
		if err := s.check(); err != nil {
			errs = append(errs, fmt.Errorf("shard %d: %w", i, err))
		}
		s.mu.Unlock()
	}
	total, l := c.budget.read()
	if total != held || total.size > l.most.size || total.cost > l.most.cost {
		errs = append(errs, fmt.Errorf("the shards hold %v, the budget says %v and allows %v", held, total, l.most))
	}
	return errors.Join(errs...)
}

func (s *shard[K, V]) check() error {
	if len(s.removed) > 0 || len(s.claims) > 0 {
		return fmt.Errorf("%d removals and %d claims are left over", len(s.removed), len(s.claims))
	}
	for e := range s.alarms {
		if s.table.find(e.hash, e.key) != e {
			return fmt.Errorf("key %v has an alarm but no entry", e.key)
		}
	}
	if err := s.table.check(); err != nil {
		return err
	}
	var queued usage
	var errs []error
	checkQueue := func(q *queue[K, V], each func(*entry[K, V]) bool) (u usage) {
		var prev *entry[K, V]
		for e := q.oldest; e != nil; prev, e = e, e.next {
			if e.prev != prev || s.table.find(e.hash, e.key) != e || !each(e) {
				errs = append(errs, fmt.Errorf("key %v is out of place in its queue", e.key))
			}
			u.add(e.usage())
		}
		if q.newest != prev {
			errs = append(errs, errors.New("a queue does not end at its newest entry"))
		}
		queued.add(u)
		return u
	}
	inStampOrder := func(e *entry[K, V]) bool { return e.prev == nil || e.prev.stamp < e.stamp }
	switch p := s.policy.(type) {
	case *fifo[K, V]:
		checkQueue(&p.order, inStampOrder)
	case *lru[K, V]:
		checkQueue(&p.order, inStampOrder)
	case *custom[K, V]:
		checkQueue(&p.order, func(e *entry[K, V]) bool { return p.entries[e.key] == e && len(p.entries) == s.table.count })
	case *lfu[K, V]:
		checkQueue(&p.order, func(e *entry[K, V]) bool {
			b := p.buckets[e.note]
			if e.next != nil && e.next.note == e.note {
				return b.last != e
			}
			return b.last == e && (e.next == nil || p.buckets[e.next.note].frequency > b.frequency)
		})
	case *admission[K, V]:
		for _, r := range []*region[K, V]{&p.window, &p.main} {
			if u := checkQueue(&r.queue, func(e *entry[K, V]) bool { return p.regionOf(e) == r }); u != r.held {
				errs = append(errs, fmt.Errorf("a region holds %v but says %v", u, r.held))
			}
		}
	}
	if queued != s.held() {
		errs = append(errs, fmt.Errorf("the policy has %v and the shard %v", queued, s.held()))
	}
	return errors.Join(errs...)
}

func (t *table[K, V]) check() error {
	count, hashes := 0, uint64(0)
	for i, seg := range t.due {
		if seg.heapIndex != i || t.due[(i-1)/2].earliest() > seg.earliest() || t.earliest.Load() > seg.earliest() {
			return fmt.Errorf("segment %d is out of place in the heap", i)
		}
		if err := t.checkSegment(seg); err != nil {
			return err
		}
		count += seg.count
		hashes += hashSpace >> seg.depth
	}
	if count != t.count || (t.dir.Load() != nil && hashes != hashSpace) {
		return fmt.Errorf("the segments cover %d hashes and hold %d of %d entries", hashes, count, t.count)
	}
	return nil
}

func (t *table[K, V]) checkSegment(seg *segment[K, V]) error {
	count, overflows := 0, make([]uint64, len(seg.buckets))
	for i := range seg.buckets {
		count += bits.OnesCount64(seg.buckets[i].tags.Load() & highBits)
		for e := range seg.buckets[i].entries {
			if t.dir.Load().segmentFor(e.hash) != seg || t.find(e.hash, e.key) != e {
				return fmt.Errorf("key %v cannot be found", e.key)
			}
			for j := seg.home(e.hash); j != i; j = seg.following(j) {
				overflows[j]++
			}
			for node := (len(seg.buckets) + i) / bucketsPerBound; node > 0 && e.deadline.Load() != never; node /= 2 {
				if seg.bounds[node] > e.deadline.Load() {
					return fmt.Errorf("key %v expires before its bound", e.key)
				}
			}
		}
	}
	for i, want := range overflows {
		if tags := seg.buckets[i].tags.Load(); tags < overflowFull && tags/overflowUnit != want {
			return fmt.Errorf("bucket %d counts %d overflows, not %d", i, tags/overflowUnit, want)
		}
	}
	if count != seg.count {
		return fmt.Errorf("a segment holds %d entries but says %d", count, seg.count)
	}
	return nil
}
