package measure

import (
	"cmp"
	"math"
	"runtime"
	"slices"
	"time"

	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/result"
	"github.com/kura-cache/kura/benchmarks/internal/workload"
)

const (
	// smallCapacity fits the processor's cache, and is just what one megabyte of bigcache holds.
	smallCapacity = 24_000
	largeCapacity = 1_000_000
	asideKeys     = 10 * smallCapacity
	crowdSize     = 1000
	// crowdRounds lengthens a round, so that the scheduler gets to preempt many of a crowd.
	crowdRounds = 3

	skew            = 0.99
	minStreamLength = 1 << 20
	// primerLength is the number of cache-aside requests before a round. They bring back hot keys that
	// a cache which splits its capacity lost while it was filled. A workload that evicts gets more,
	// so that a slow cache has settled as far as a fast one.
	primerLength      = 1 << 15
	asidePrimerLength = 1 << 18
)

// Workload is a pattern of requests whose throughput is measured.
type Workload struct {
	Name string

	capacity, keys int
	writePercent   int
	aside          bool
	goroutines     int // 0 is Settings.Goroutines
}

// Workloads returns every workload.
func Workloads() []Workload {
	const small, large = smallCapacity, largeCapacity
	return []Workload{
		{Name: "read", capacity: small, keys: small},
		{Name: "90/10", capacity: small, keys: small, writePercent: 10},
		{Name: "70/30", capacity: small, keys: small, writePercent: 30},
		{Name: "10/90", capacity: small, keys: small, writePercent: 90},
		{Name: "write", capacity: small, keys: small, writePercent: 100},
		{Name: "one-key", capacity: small, keys: 1, writePercent: 10},
		{Name: "aside", capacity: small, keys: asideKeys, aside: true},
		{Name: "crowd", capacity: small, keys: small, writePercent: 30, goroutines: crowdSize},
		{Name: "large-read", capacity: large, keys: large},
		{Name: "large-90/10", capacity: large, keys: large, writePercent: 10},
	}
}

func (w Workload) atScale() bool { return w.capacity == largeCapacity || w.goroutines != 0 }

// Features says whether the caches run with a TTL and statistics.
type Features string

// The two sets of features.
const (
	WithFeatures    Features = "ttl"
	WithoutFeatures Features = "plain"
)

func (f Features) options(capacity int) caches.Options {
	if f == WithoutFeatures {
		return caches.Options{Capacity: capacity}
	}
	return caches.Options{Capacity: capacity, TTL: ttl, Stats: true}
}

func (f Features) group(w Workload) string {
	group := result.Featured
	if f == WithoutFeatures {
		group = "without TTL or statistics"
	}
	if w.atScale() {
		return "at scale, " + group
	}
	return group
}

// heat is the workloads that run, one after the other, on one filling of a cache.
type heat struct {
	features  Features
	workloads []Workload
}

// heats gives each small workload a heat of its own, which keeps the rounds that are compared close
// in time. Large ones share a heat because filling takes longer than measuring, and to save more
// time the workloads at scale run with the first set of features alone.
func (s Settings) heats() []heat {
	var usual, atScale []heat
	for i, features := range s.Features {
		var large []Workload
		for _, w := range s.Workloads {
			switch {
			case !w.atScale():
				usual = append(usual, heat{features, []Workload{w}})
			case i > 0:
			case w.capacity == largeCapacity:
				large = append(large, w)
			default:
				atScale = append(atScale, heat{features, []Workload{w}})
			}
		}
		if large != nil {
			atScale = append(atScale, heat{features, large})
		}
	}
	return slices.Concat(usual, atScale)
}

// largeRounds is fewer than Rounds, because each has to fill a large cache first.
func (s Settings) largeRounds() int { return (s.Rounds + 1) / 2 }

// Throughput measures the speed, hit ratio and allocations of each cache on each workload.
func Throughput(s Settings) (*result.Section[result.Throughput], error) {
	if s.IntKeys {
		return throughput(s, "uint64", workload.Ints)
	}
	return throughput(s, "16-byte string", workload.Strings)
}

func throughput[K caches.Key](s Settings, keyType string, keys func([]uint32) workload.Stream[K]) (*result.Section[result.Throughput], error) {
	var rows []result.Throughput
	heats := s.heats()
	for i, h := range heats {
		first := h.workloads[0]
		s.progress("throughput %d/%d: %s, %s", i+1, len(heats), first.Name, h.features.group(first))
		contents := keys(workload.Shuffled(1, first.capacity))
		trials := make([]trial[K], len(h.workloads))
		for j, w := range h.workloads {
			trials[j] = newTrial(w, s.Goroutines, keys)
		}
		rounds := s.Rounds
		if first.capacity == largeCapacity {
			rounds = s.largeRounds()
		}
		samples, err := alternate(rounds, len(s.Caches), func(c int) ([]speed, error) {
			return runHeat(s.Caches[c], h.features, contents, trials, s.Round)
		})
		if err != nil {
			return nil, err
		}
		for j, w := range h.workloads {
			for c, kind := range s.Caches {
				row := summarise(samples[c], j)
				row.Group, row.Workload, row.Cache = h.features.group(w), w.Name, kind.Name
				rows = append(rows, row)
			}
		}
	}
	return newSection(rows, "%d goroutines request %s keys, drawn beforehand from a Zipf distribution (skew %v), "+
		"from a full cache of %s uint64 values. A name such as 90/10 gives reads and writes in percent; these "+
		"workloads use as many keys as fit, so a write is an overwrite. `one-key` is 90/10 on a single key. "+
		"`aside` reads %s keys and writes on a miss, so it evicts. `crowd` is 70/30 from %s goroutines, in rounds %d "+
		"times as long. The `large` workloads have %s entries, which outgrow the processor's cache. The caches take "+
		"turns, each built afresh and alone in the heap, and a figure is the median of %d rounds of %v (%d for `large`). "+
		"The hit ratio of `write` comes from reads after the round.",
		s.Goroutines, keyType, skew, result.Count(smallCapacity), result.Count(asideKeys), result.Count(crowdSize),
		crowdRounds, result.Count(largeCapacity), s.Rounds, s.Round, s.largeRounds()), nil
}

// trial is a workload with its keys made.
type trial[K caches.Key] struct {
	Workload
	primer workload.Stream[K]
	load   load[K]
}

func newTrial[K caches.Key](w Workload, goroutines int, keys func([]uint32) workload.Stream[K]) trial[K] {
	zipf := workload.NewZipf(2, w.keys, skew)
	t := trial[K]{Workload: w, load: load[K]{
		stream:     keys(zipf.Take(max(minStreamLength, 4*w.keys))),
		goroutines: cmp.Or(w.goroutines, goroutines),
	}}
	if w.aside {
		t.primer = keys(zipf.Take(asidePrimerLength))
	} else {
		t.primer = keys(zipf.Take(primerLength))
		t.load.writes = workload.Writes(3, mixLength, w.writePercent)
	}
	return t
}

// runHeat fills a new cache and measures one round of each trial.
func runHeat[K caches.Key](kind caches.Kind, features Features, contents workload.Stream[K], trials []trial[K], round time.Duration) ([]speed, error) {
	cache, err := caches.Open[K](kind, features.options(contents.Len()))
	if err != nil {
		return nil, err
	}
	defer cache.Close()
	fill(cache, contents)
	runtime.GC() // so that the last cache's remains do not set the collector's pace
	speeds := make([]speed, len(trials))
	for i, t := range trials {
		speeds[i] = t.run(cache, round)
	}
	return speeds, nil
}

func (t trial[K]) run(cache caches.Cache[K], round time.Duration) speed {
	inBatches(t.primer, t.primer.Len(), func(keys []K) tally { return aside(cache, keys) })
	cache.Settle()
	if t.goroutines == 0 {
		t.load.run(cache, round/8, 0.75) // wakes the other cores, and grows whatever adapts to contention
	} else {
		round *= crowdRounds
	}
	measured := t.load.run(cache, round, 0)
	cache.Settle()
	if t.writePercent == 100 {
		measured.hits = read(cache, t.primer, t.primer.Len()).hitPercent()
	}
	return measured
}

// summarise reduces the rounds of a heat's i-th workload to medians.
func summarise(rounds [][]speed, i int) result.Throughput {
	mops := median(rounds, func(r []speed) float64 { return r[i].mops })
	return result.Throughput{
		Mops:   mops,
		Spread: median(rounds, func(r []speed) float64 { return 100 * math.Abs(r[i].mops-mops) / max(mops, 0.001) }),
		Hits:   median(rounds, func(r []speed) float64 { return r[i].hits }),
		Allocs: median(rounds, func(r []speed) float64 { return r[i].allocs }),
	}
}
