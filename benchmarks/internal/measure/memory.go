package measure

import (
	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/result"
	"github.com/kura-cache/kura/benchmarks/internal/workload"
)

// Memory measures each cache's heap for each entry that it holds.
func Memory(s Settings) (*result.Section[result.Memory], error) {
	capacity := s.MemoryEntries
	ranks := workload.Shuffled(1, capacity+capacity/2)
	var rows []result.Memory
	for i, kind := range s.Caches {
		s.progress("memory %d/%d: %s", i+1, len(s.Caches), kind.Name)
		before := liveHeap()
		cache, err := caches.Open[uint64](kind, WithFeatures.options(capacity))
		if err != nil {
			return nil, err
		}
		perEntry := func(written int) float64 {
			heap := liveHeap() - before
			return rounded(ratio(heap, read(cache, workload.Ints(ranks), written).hits))
		}
		fill(cache, workload.Ints(ranks[:capacity]))
		row := result.Memory{Cache: kind.Name, Filled: perEntry(capacity)}
		if !kind.Unbounded {
			fill(cache, workload.Ints(ranks[capacity:]))
			row.Evicting = perEntry(len(ranks))
		}
		cache.Close()
		rows = append(rows, row)
	}
	return newSection(rows, "Live heap divided by the entries held, for %s uint64 pairs with a TTL and statistics. "+
		"It is taken when the cache has just been filled, and again after half as many new keys have made it evict, "+
		"because some policies keep a history.", result.Count(capacity)), nil
}
