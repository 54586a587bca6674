package report

import (
	"fmt"

	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/result"
)

func memoryCache(r result.Memory) string   { return r.Cache }
func latencyCache(r result.Latency) string { return r.Cache }
func httpHandler(r result.HTTP) string     { return r.Handler }
func arenaCache(r result.Arena) string     { return r.Cache }

// MemoryTable returns each cache's heap for each entry.
func MemoryTable(rows []result.Memory) Table {
	ours, _ := find(rows, memoryCache, caches.Kura)
	table := Table{Title: "Bytes of heap for each entry", Header: []string{"cache", "filled", "over kura", "evicting", "over kura"}}
	for _, r := range rows {
		table.add(r.Cache, figure(r.Filled), times(r.Filled, ours.Filled), figure(r.Evicting), times(r.Evicting, ours.Evicting))
	}
	return table
}

// LatencyTable returns each cache's time for a Set.
func LatencyTable(rows []result.Latency) Table {
	ours, _ := find(rows, latencyCache, caches.Kura)
	table := Table{
		Title:  "Microseconds for a Set in a full cache",
		Header: []string{"cache", "median", "p99", "p99.9", "longest", "p99.9 over kura"},
	}
	for _, r := range rows {
		table.add(r.Cache, figure(r.P50/1e3), figure(r.P99/1e3), figure(r.P999/1e3), figure(r.Max/1e3), times(r.P999, ours.P999))
	}
	return table
}

// HTTPTable returns the cost of a hit in each middleware.
func HTTPTable(rows []result.HTTP) Table {
	ours, _ := find(rows, httpHandler, caches.Kura)
	table := Table{Title: "One 1 KiB hit", Header: []string{"handler", "nanoseconds", "over kura", "allocations", "bytes allocated"}}
	for _, r := range rows {
		table.add(r.Handler, figure(r.Nanos), times(r.Nanos, ours.Nanos), fmt.Sprintf("%.0f", r.Allocs), fmt.Sprintf("%.0f", r.Bytes))
	}
	return table
}

// ArenaTable returns the comparison of large caches of bytes.
func ArenaTable(rows []result.Arena) Table {
	ours, _ := find(rows, arenaCache, caches.KuraArena)
	table := Table{
		Title: "Large caches of bytes",
		Header: []string{"cache", "heap MiB", "entries", "forced GC ms", "Set allocs", "Get allocs",
			"90/10 Mops/s", "arena's speed", "hit ratio"},
	}
	for _, r := range rows {
		table.add(r.Cache, figure(r.HeapMiB), result.Count(r.Entries), figure(r.GCMillis), allocations(r.SetAllocs), allocations(r.GetAllocs),
			fmt.Sprintf("%s (%.0f%%)", figure(r.MixMops), r.MixHits), times(ours.MixMops, r.MixMops), fmt.Sprintf("%.2f%%", r.HitRatio))
	}
	if traced, _ := find(rows, arenaCache, caches.KuraBytes); traced.GCMillis > 0 && ours.GCMillis > 0 {
		table.Note = fmt.Sprintf("A forced collection takes %s times as long with %s as with the arena.", figure(traced.GCMillis/ours.GCMillis), caches.KuraBytes)
	}
	return table
}

// Caveats returns a sentence for each of kinds that cannot meet the others on equal terms.
func Caveats(kinds []caches.Kind) []string {
	var caveats []string
	for _, kind := range kinds {
		if kind.Caveat != "" {
			caveats = append(caveats, kind.Name+" "+kind.Caveat+".")
		}
	}
	return caveats
}
