package kura

import (
	"container/heap"
	"math/bits"
	"sync/atomic"

	"github.com/kura-cache/kura/internal/prefetch"
)

// A table finds a shard's entries by key. It has one writer at a time and any
// number of readers, who take no lock.
//
// The top bits of a hash choose a segment from a directory (extendible
// hashing), and the next bits a bucket in that segment. A table grows and
// shrinks one segment at a time, so no write waits for more than one segment to
// be copied, however large the table is.
//
// An entry never moves within a segment, and a segment that was copied is never
// written again. So a reader who is still in an old segment sees the table as
// it was at some time during the read, which is all that linearizability asks.
type table[K comparable, V any] struct {
	dir atomic.Pointer[directory[K, V]] // nil while the table is empty

	earliest atomic.Int64      // no entry has an earlier deadline
	due      segmentHeap[K, V] // every segment
	count    int
}

type directory[K comparable, V any] struct {
	shift    uint8 // 32 less the number of hash bits that index segments
	segments []atomic.Pointer[segment[K, V]]
}

func (d *directory[K, V]) segmentFor(hash uint32) *segment[K, V] {
	return d.segments[uint64(hash)>>(d.shift&63)].Load()
}

func (t *table[K, V]) reset() {
	t.dir.Store(nil)
	t.earliest.Store(never)
	t.count, t.due = 0, nil
}

// find returns the key's entry, expired or not, or nil. It needs no lock.
func (t *table[K, V]) find(hash uint32, key K) *entry[K, V] {
	d := t.dir.Load()
	if d == nil {
		return nil
	}
	seg := d.segmentFor(hash)
	i := seg.home(hash)
	for range seg.buckets {
		b := &seg.buckets[i]
		tags := b.tags.Load()
		for m := matchTag(tags, hash); m != 0; m &= m - 1 {
			if e := b.slots[firstSlot(m)].Load(); e != nil && e.key == key {
				return e
			}
		}
		if tags < overflowUnit {
			break
		}
		i = seg.following(i)
	}
	return nil
}

// guess returns the entry that a search for the hash would look at first, or nil.
// That is nearly always the key's entry, if it has one. It needs no lock.
func (t *table[K, V]) guess(hash uint32) *entry[K, V] {
	d := t.dir.Load()
	if d == nil {
		return nil
	}
	seg := d.segmentFor(hash)
	return seg.buckets[seg.home(hash)].firstMatch(hash)
}

// prefetch asks for the lines that overwriting or else inserting the key with this
// hash will change, and says whether it seems to be present. It needs no lock.
func (t *table[K, V]) prefetch(hash uint32) (present bool) {
	d := t.dir.Load()
	if d == nil {
		return false
	}
	seg := d.segmentFor(hash)
	b := &seg.buckets[seg.home(hash)]
	if e := b.firstMatch(hash); e != nil {
		prefetch.Line(e)
		return true
	}
	prefetch.Line(b)
	prefetch.Line(&seg.count)
	return false
}

// prefetchBucket asks for the home bucket of an entry in the table.
func (t *table[K, V]) prefetchBucket(e *entry[K, V]) {
	seg := t.dir.Load().segmentFor(e.hash)
	prefetch.Line(&seg.buckets[seg.home(e.hash)])
}

// insert adds an entry whose key is not in the table.
func (t *table[K, V]) insert(e *entry[K, V]) {
	if t.dir.Load() == nil {
		t.rebuildWhole()
	}
	seg := t.dir.Load().segmentFor(e.hash)
	for seg.count >= capacityOf(len(seg.buckets)) {
		t.grow(seg)
		seg = t.dir.Load().segmentFor(e.hash)
	}
	t.count++
	t.noteDeadline(seg, seg.add(e), e.deadline.Load())
}

// replace puts e, which has old's key, in old's place in one step.
func (t *table[K, V]) replace(old, e *entry[K, V]) {
	seg := t.dir.Load().segmentFor(old.hash)
	i, slot := seg.locate(old)
	seg.buckets[i].slots[slot].Store(e)
	if deadline := e.deadline.Load(); deadline < old.deadline.Load() {
		t.noteDeadline(seg, i, deadline)
	}
}

func (t *table[K, V]) remove(e *entry[K, V]) {
	seg := t.dir.Load().segmentFor(e.hash)
	seg.remove(e)
	t.count--
	switch {
	case len(t.due) > 1 && t.count < len(t.due)*sparseSegment:
		t.rebuildWhole()
	case len(seg.buckets) > minShrinkBuckets && seg.count < capacityOf(len(seg.buckets))/shrinkFactor:
		t.rebuild(seg, seg.depth, 2*seg.count)
	}
}

// grow makes room in a full segment by doubling it or, once it has its full
// size, by splitting it in two. Hashes that collide cannot be split apart, so
// the directory is kept in proportion to the table and such a segment goes on
// doubling.
func (t *table[K, V]) grow(seg *segment[K, V]) {
	depth := seg.depth
	if len(seg.buckets) < segmentBuckets || 2<<depth > t.count/(4*sparseSegment) {
		t.rebuild(seg, depth, seg.count+1)
		return
	}
	if d := t.dir.Load(); depth == 32-d.shift {
		doubled := &directory[K, V]{shift: d.shift - 1, segments: make([]atomic.Pointer[segment[K, V]], 2*len(d.segments))}
		for i := range doubled.segments {
			doubled.segments[i].Store(d.segments[i/2].Load())
		}
		t.dir.Store(doubled)
	}
	t.rebuild(seg, depth+1, seg.count)
}

// rebuild replaces old with the segments of the given depth that cover its
// hashes, one or two, each with room for n entries.
func (t *table[K, V]) rebuild(old *segment[K, V], depth uint8, n int) {
	d := t.dir.Load()
	span := uint64(1) << (32 - depth)
	parts := make([]*segment[K, V], 1<<(depth-old.depth))
	for i := range parts {
		parts[i] = newSegment[K, V](old.first+uint32(uint64(i)*span), depth, n)
	}
	for e := range old.entries {
		parts[uint64(e.hash-old.first)/span].adopt(e)
	}
	heap.Remove(&t.due, old.heapIndex)
	for _, seg := range parts {
		heap.Push(&t.due, seg)
		first := uint64(seg.first) >> d.shift
		for i := range span >> d.shift {
			d.segments[first+i].Store(seg)
		}
	}
	t.earliest.Store(t.due[0].earliest())
}

// rebuildWhole moves the few entries of a sparse table into a single segment.
func (t *table[K, V]) rebuildWhole() {
	whole := newSegment[K, V](0, 0, t.count)
	for _, seg := range t.due {
		for e := range seg.entries {
			whole.adopt(e)
		}
	}
	d := &directory[K, V]{shift: 32, segments: make([]atomic.Pointer[segment[K, V]], 1)}
	d.segments[0].Store(whole)
	t.dir.Store(d)
	t.due = segmentHeap[K, V]{whole}
	t.earliest.Store(whole.earliest())
}

// hashSpace is one more than the highest hash.
const hashSpace = 1 << 32

// visit calls fn for each entry whose hash is at least from and less than the
// position it returns, which is one bucket's worth further on. Positions are
// hashes, so they keep their meaning however the table is resized.
func (t *table[K, V]) visit(from uint32, fn func(*entry[K, V])) (next uint64) {
	d := t.dir.Load()
	if d == nil {
		return hashSpace
	}
	seg := d.segmentFor(from)
	next = (uint64(from)>>seg.shift + 1) << seg.shift
	i := seg.home(from)
	for range seg.buckets {
		b := &seg.buckets[i]
		for e := range b.entries {
			if e.hash >= from && uint64(e.hash) < next {
				fn(e)
			}
		}
		if b.tags.Load() < overflowUnit {
			break
		}
		i = seg.following(i)
	}
	return next
}

// firstSlot returns the lowest slot in a set of matches.
func firstSlot(matches uint64) int {
	return bits.TrailingZeros64(matches) >> 3
}
