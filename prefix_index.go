package kura

import (
	"container/heap"
	"iter"
	"slices"

	"github.com/kura-cache/kura/internal/radix"
)

// A prefixIndex holds one shard's keys in byte order, each with its hash.
//
// One tree for the whole cache would spare a scan the merge, but every insertion
// and eviction in every shard would then queue for that tree's lock.
type prefixIndex[K ~string] struct{ tree radix.Tree[uint32] }

func (x *prefixIndex[K]) add(key K, hash uint32) { x.tree.Put(string(key), hash) }
func (x *prefixIndex[K]) remove(key K)           { x.tree.Delete(string(key)) }
func (x *prefixIndex[K]) reset()                 { *x = prefixIndex[K]{} }

// buildIndex indexes a shard that is in use, a short batch at a time. Writes keep
// the index up to date from the start, so it is complete when the walk ends.
func buildIndex[K ~string, V any](s *shard[K, V]) {
	index := new(prefixIndex[K])
	for from := uint64(0); from < hashSpace; {
		s.mu.Lock()
		s.index = index
		for steps := 0; steps < walkBatch && from < hashSpace; steps++ {
			from = s.table.visit(uint32(from), func(e *entry[K, V]) {
				steps++
				index.add(e.key, e.hash)
			})
		}
		s.mu.Unlock()
	}
}

// keysInOrder yields, in byte order and outside all locks, the keys that have the
// prefix and are not less than start. Some may have expired or left since.
func keysInOrder[K ~string, V any](c *Cache[K, V], prefix, start string) iter.Seq[ref[K, V]] {
	return func(yield func(ref[K, V]) bool) {
		c.indexOnce.Do(func() {
			for _, s := range c.shards {
				buildIndex(s)
			}
		})
		var runs runHeap[K, V]
		for _, s := range c.shards {
			if r := (&keyRun[K, V]{shard: s, next: start, more: true}); r.refill(prefix) {
				runs = append(runs, r)
			}
		}
		heap.Init(&runs)
		for len(runs) > 0 {
			r := runs[0]
			if !yield(r.batch[r.taken]) {
				return
			}
			if r.taken++; r.taken < len(r.batch) || r.refill(prefix) {
				heap.Fix(&runs, 0)
			} else {
				heap.Pop(&runs)
			}
		}
	}
}

// firstRunBatch is small because a short page needs few keys from each shard.
const firstRunBatch = 8

// A keyRun reads one shard's keys in order, in batches that double up to walkBatch.
type keyRun[K ~string, V any] struct {
	shard *shard[K, V]
	batch []ref[K, V]
	taken int    // how much of batch has been yielded
	next  string // where the next batch starts
	more  bool   // whether there may be one
}

// refill reads the next batch, and reports whether it has any keys.
func (r *keyRun[K, V]) refill(prefix string) bool {
	if !r.more {
		return false
	}
	size := min(max(2*len(r.batch), firstRunBatch), walkBatch)
	r.batch, r.taken, r.more = r.batch[:0], 0, false
	s := r.shard
	s.mu.RLock()
	defer s.mu.RUnlock()
	for key, hash := range s.index.(*prefixIndex[K]).tree.From(prefix, r.next) {
		if len(r.batch) == size {
			r.next, r.more = key, true
			break
		}
		r.batch = append(slices.Grow(r.batch, size-len(r.batch)), ref[K, V]{shard: s, hash: hash, key: K(key)})
	}
	return len(r.batch) > 0
}

// A runHeap has on top the run whose next key is least.
type runHeap[K ~string, V any] []*keyRun[K, V]

func (h runHeap[K, V]) Len() int      { return len(h) }
func (h runHeap[K, V]) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *runHeap[K, V]) Push(r any)   { *h = append(*h, r.(*keyRun[K, V])) }

func (h runHeap[K, V]) Less(i, j int) bool {
	return h[i].batch[h[i].taken].key < h[j].batch[h[j].taken].key
}

func (h *runHeap[K, V]) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
