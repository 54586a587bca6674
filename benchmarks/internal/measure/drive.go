package measure

import (
	"sync"
	"time"

	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/workload"
)

const (
	// batchSize is how many operations share one look at the clock and one read of the stream.
	batchSize = 256
	// mixLength is the period of the pattern of reads and writes: too long for a branch predictor,
	// and an odd number of batches, so that a request is not a write on every lap of the stream.
	mixLength = 255 * batchSize
	// firstValue is above the small integers that Go puts in an interface without allocating.
	firstValue = 1 << 20
)

// tally counts what some operations did.
type tally struct{ ops, reads, hits int }

func (t *tally) add(other tally) {
	t.ops += other.ops
	t.reads += other.reads
	t.hits += other.hits
}

func (t tally) hitPercent() float64 { return 100 * ratio(t.hits, t.reads) }

// mixed writes the keys whose flag is set and reads the others.
func mixed[K caches.Key](cache caches.Cache[K], keys []K, writes []bool) tally {
	t := tally{ops: len(keys)}
	for i, key := range keys {
		if writes[i] {
			cache.Set(key, firstValue+uint64(i))
			continue
		}
		t.reads++
		if cache.Get(key) {
			t.hits++
		}
	}
	return t
}

// aside reads each key and writes it on a miss. The two count as one operation.
func aside[K caches.Key](cache caches.Cache[K], keys []K) tally {
	t := tally{ops: len(keys), reads: len(keys)}
	for i, key := range keys {
		if cache.Get(key) {
			t.hits++
		} else {
			cache.Set(key, firstValue+uint64(i))
		}
	}
	return t
}

var allReads, allWrites = workload.Writes(0, batchSize, 0), workload.Writes(0, batchSize, 100)

// read reads the first n keys of the stream.
func read[K caches.Key](cache caches.Cache[K], stream workload.Stream[K], n int) tally {
	return inBatches(stream, n, func(keys []K) tally { return mixed(cache, keys, allReads) })
}

// fill writes every key of the stream, slowly enough that none is dropped from a queue.
func fill[K caches.Key](cache caches.Cache[K], stream workload.Stream[K]) {
	const settleEvery = 32
	batches := 0
	inBatches(stream, stream.Len(), func(keys []K) tally {
		if batches++; batches%settleEvery == 0 {
			cache.Settle()
		}
		return mixed(cache, keys, allWrites)
	})
	cache.Settle()
}

// inBatches hands the first n keys of the stream to do.
func inBatches[K caches.Key](stream workload.Stream[K], n int, do func([]K) tally) tally {
	var total tally
	buf := make([]K, batchSize)
	for position := 0; position < n; position += batchSize {
		total.add(do(stream.Read(buf[:min(batchSize, n-position)], position)))
	}
	return total
}

// load is traffic for a cache.
type load[K caches.Key] struct {
	stream     workload.Stream[K]
	writes     []bool // mixLength flags, or nil for cache-aside
	goroutines int
}

// speed is the outcome of one round.
type speed struct{ mops, hits, allocs float64 }

// run sends the load to the cache for the given time, each goroutine from its own place in the
// stream. The phase, from 0 to 1, moves those places, so a warm-up need not rehearse the round.
func (l load[K]) run(cache caches.Cache[K], length time.Duration, phase float64) speed {
	var (
		tallies = make([]tally, l.goroutines)
		start   = make(chan struct{})
		began   time.Time
		workers sync.WaitGroup
	)
	batches := l.stream.Len() / batchSize
	for g := range l.goroutines {
		buf := make([]K, batchSize)
		workers.Go(func() {
			var t tally
			batch := int((float64(g) + phase) * float64(batches) / float64(l.goroutines))
			<-start
			for more := true; more; more = time.Since(began) < length {
				keys := l.stream.Read(buf, batch%batches*batchSize)
				if l.writes == nil {
					t.add(aside(cache, keys))
				} else {
					t.add(mixed(cache, keys, l.writes[batch%(mixLength/batchSize)*batchSize:]))
				}
				batch++
			}
			tallies[g] = t
		})
	}
	var elapsed time.Duration
	objects, _ := allocated(func() {
		began = time.Now()
		close(start)
		workers.Wait()
		elapsed = time.Since(began)
	})
	var total tally
	for _, t := range tallies {
		total.add(t)
	}
	return speed{
		mops:   float64(total.ops) / elapsed.Seconds() / 1e6,
		hits:   total.hitPercent(),
		allocs: ratio(objects, total.ops),
	}
}
