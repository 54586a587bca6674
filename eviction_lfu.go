package kura

import "math"

// lfu keeps one queue sorted by frequency, and within a frequency by the time of
// reaching it. Each run of equal frequency is a bucket that knows its last
// entry, so a use moves an entry to its new place in constant time. An entry's
// note is the index of its bucket.
type lfu[K comparable, V any] struct {
	fifo[K, V]
	buckets []frequencyBucket[K, V]
	unused  []uint32 // indexes of buckets with no entries
	_       [16]byte // to a size that the allocator aligns to cache lines
}

type frequencyBucket[K comparable, V any] struct {
	frequency uint64
	last      *entry[K, V]
}

func (p *lfu[K, V]) add(e *entry[K, V]) {
	p.place(e, 1, nil)
}

func (p *lfu[K, V]) hit(e *entry[K, V]) {
	b := p.buckets[e.note]
	lower := b.last
	if lower == e {
		lower = e.prev
	}
	p.remove(e)
	p.place(e, b.frequency+1, lower)
}

func (p *lfu[K, V]) overwrite(old, e *entry[K, V]) {
	p.fifo.overwrite(old, e)
	if b := &p.buckets[e.note]; b.last == old {
		b.last = e
	}
	p.hit(e)
}

// place makes e the last entry of the given frequency. The last entry of any
// lower frequency is lower, or there is none.
func (p *lfu[K, V]) place(e *entry[K, V], frequency uint64, lower *entry[K, V]) {
	prev, next := lower, p.order.oldest
	if lower != nil {
		next = lower.next
	}
	if next != nil && p.buckets[next.note].frequency == frequency {
		e.note, prev = next.note, p.buckets[next.note].last
	} else {
		e.note = p.newBucket()
	}
	p.buckets[e.note] = frequencyBucket[K, V]{frequency: frequency, last: e}
	p.restamp(e)
	p.order.insertAfter(prev, e)
}

func (p *lfu[K, V]) newBucket() uint32 {
	if n := len(p.unused); n > 0 {
		i := p.unused[n-1]
		p.unused = p.unused[:n-1]
		return i
	}
	p.buckets = append(p.buckets, frequencyBucket[K, V]{})
	return uint32(len(p.buckets) - 1)
}

func (p *lfu[K, V]) remove(e *entry[K, V]) {
	if b := &p.buckets[e.note]; b.last == e {
		if e.prev != nil && e.prev.note == e.note {
			b.last = e.prev
		} else {
			b.last = nil
			p.unused = append(p.unused, e.note)
		}
	}
	p.order.remove(e)
}

func (p *lfu[K, V]) heat(e *entry[K, V]) heat {
	return heatOf(uint32(min(p.buckets[e.note].frequency-1, math.MaxUint32)), p.now-e.stamp)
}

func (p *lfu[K, V]) reset() {
	*p = lfu[K, V]{}
}
