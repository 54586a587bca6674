package measure

import (
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/result"
	"github.com/kura-cache/kura/benchmarks/internal/workload"
)

const (
	latencyCapacity = 100_000
	// latencySets is enough, in one round, for a cache that allocates to meet the collector.
	latencySets = 400_000
)

// Latency times single Sets of new keys in a full cache, each of which has to evict.
func Latency(s Settings) (*result.Section[result.Latency], error) {
	kinds := caches.Bounded(s.Caches)
	s.progress("latency: %d caches", len(kinds))
	contents := workload.Ints(workload.Shuffled(1, latencyCapacity+latencyCapacity/4))
	times := make([]time.Duration, latencySets)
	samples, err := alternate(s.Rounds, len(kinds), func(c int) (result.Latency, error) {
		cache, err := caches.Open[uint64](kinds[c], WithFeatures.options(latencyCapacity))
		if err != nil {
			return result.Latency{}, err
		}
		defer cache.Close()
		fill(cache, contents)
		runtime.GC()
		timeSets(cache, uint64(contents.Len()), times, s.Goroutines)
		cache.Settle()
		return percentiles(times), nil
	})
	if err != nil {
		return nil, err
	}
	rows := make([]result.Latency, len(kinds))
	for c, kind := range kinds {
		rows[c] = result.Latency{
			Cache: kind.Name,
			P50:   median(samples[c], func(l result.Latency) float64 { return l.P50 }),
			P99:   median(samples[c], func(l result.Latency) float64 { return l.P99 }),
			P999:  median(samples[c], func(l result.Latency) float64 { return l.P999 }),
			Max:   median(samples[c], func(l result.Latency) float64 { return l.Max }),
		}
	}
	return newSection(rows, "%d goroutines write %s new uint64 keys, without pause, to a full cache of %s entries with a "+
		"TTL and statistics. Each Set is timed alone, and the time includes one reading of the clock. "+
		"A figure is the median of %d rounds.",
		s.Goroutines, result.Count(latencySets), result.Count(latencyCapacity), s.Rounds), nil
}

// timeSets fills times with the durations of Sets of the keys from firstRank on.
func timeSets(cache caches.Cache[uint64], firstRank uint64, times []time.Duration, goroutines int) {
	var workers sync.WaitGroup
	for g := range goroutines {
		workers.Go(func() {
			began := time.Now()
			var last time.Duration
			for i := g * len(times) / goroutines; i < (g+1)*len(times)/goroutines; i++ {
				cache.Set(workload.Int(firstRank+uint64(i)), firstValue)
				now := time.Since(began)
				times[i], last = now-last, now
			}
		})
	}
	workers.Wait()
}

func percentiles(times []time.Duration) result.Latency {
	slices.Sort(times)
	at := func(perMille int) float64 { return float64(times[(len(times)-1)*perMille/1000]) }
	return result.Latency{P50: at(500), P99: at(990), P999: at(999), Max: at(1000)}
}
