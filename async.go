package kura

import (
	"sync"
	"sync/atomic"
	"time"
)

// A writeQueue is a shard's bounded ring of SetAsync writes.
//
// A write stays at the head until it has been committed, and is popped under the
// same holding of the shard's lock. So any goroutine can work the queue off, in
// order, and none need wait for another to. Every other write to the shard does
// that first, which is why a queued write cannot undo a later one.
type writeQueue[K comparable, V any] struct {
	head, tail atomic.Uint64 // counts of pops and pushes

	mu      sync.Mutex // guards the rest, and writes to head and tail
	ring    []write[K, V]
	limit   int
	working bool // a goroutine is draining the queue
	closed  bool
}

func (q *writeQueue[K, V]) isEmpty() bool {
	return q.head.Load() == q.tail.Load()
}

func (q *writeQueue[K, V]) slot(n uint64) *write[K, V] {
	return &q.ring[n%uint64(len(q.ring))]
}

// push queues w unless the queue is full or closed. It calls start if no
// goroutine is draining the queue.
func (q *writeQueue[K, V]) push(w *write[K, V], start func()) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	head, tail := q.head.Load(), q.tail.Load()
	if q.closed || int(tail-head) == q.limit {
		return false
	}
	if int(tail-head) == len(q.ring) {
		grown := make([]write[K, V], min(2*len(q.ring)+8, q.limit))
		for n := head; n < tail; n++ {
			grown[n%uint64(len(grown))] = *q.slot(n)
		}
		q.ring = grown
	}
	*q.slot(tail) = *w
	q.tail.Store(tail + 1)
	if !q.working {
		q.working = true
		start()
	}
	return true
}

func (q *writeQueue[K, V]) peek() write[K, V] {
	q.mu.Lock()
	defer q.mu.Unlock()
	return *q.slot(q.head.Load())
}

func (q *writeQueue[K, V]) pop() {
	q.mu.Lock()
	defer q.mu.Unlock()
	*q.slot(q.head.Load()) = write[K, V]{}
	q.head.Add(1)
}

// rest lets the draining goroutine end, if the queue is empty.
func (q *writeQueue[K, V]) rest() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.working = !q.isEmpty()
	return !q.working
}

func (q *writeQueue[K, V]) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
}

// SetAsync is like [Cache.Set], but with [Config.WriteBuffer] it queues the write
// rather than wait for a busy shard. Reads may not see it until [Cache.Wait]
// returns. The TTL runs from this call.
//
// A queued write is never dropped: when the queue is full, the caller does the
// work. It takes effect before any write or delete that the same goroutine makes
// later. A write with [KeepExpiration] is never queued.
func (c *Cache[K, V]) SetAsync(key K, value V, ttl time.Duration) error {
	w := write[K, V]{key: key, value: value, cost: c.costOf(key, value)}
	s, err := c.address(&w)
	if err != nil {
		return err
	}
	c.setTTL(&w, ttl)
	if q := s.queued; q != nil && !w.keep && checkCost(w.cost, c.budget.limits.Load().most) == nil {
		if q.isEmpty() && s.mu.TryLock() {
			c.commit(s, &w, nil)
			c.unlock(s)
			return w.err
		}
		if q.push(&w, func() { c.startDraining(s) }) {
			return nil
		}
	}
	c.setIn(s, &w)
	return w.err
}

// Wait returns when every SetAsync call that returned before it is visible.
func (c *Cache[K, V]) Wait() {
	if c.cfg.WriteBuffer == 0 {
		return
	}
	for _, s := range c.shards {
		c.drain(s, c.report)
	}
}

func (c *Cache[K, V]) startDraining(s *shard[K, V]) {
	c.workers.Add(1)
	go func() {
		defer c.workers.Add(-1)
		rested := false
		defer func() {
			if !rested { // a callback ended this goroutine
				c.startDraining(s)
			}
		}()
		for !rested {
			c.drain(s, c.reportFromWorker)
			rested = s.queued.rest()
		}
	}()
}

// drain commits the writes that are in s's queue now.
func (c *Cache[K, V]) drain(s *shard[K, V], report func([]removal[K, V])) {
	q := s.queued
	for end := q.tail.Load(); q.head.Load() < end; {
		s.mu.Lock()
		if head := q.head.Load(); head < end {
			w := q.peek()
			w.now = moment{}
			if c.commit(s, &w, func() bool { return q.head.Load() == head }) {
				q.pop()
			}
		}
		report(s.unlockTaking(nil))
	}
}
