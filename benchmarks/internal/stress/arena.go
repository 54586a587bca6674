package stress

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/kura-cache/kura/arena"
)

var arenaPart = part{
	name:   "arena",
	title:  "the byte cache, with values of 16 bytes to 64 KiB",
	header: fmt.Sprintf("%6s %10s %s %9s %9s", "shards", "goroutines", timingHeader, "hit ratio", "evicted"),
	steps: func(opts Options) []step {
		duration := pick(opts, 500*time.Millisecond, 3*time.Second)
		maxBytes := pick[int64](opts, mib, 16*mib) // small enough that minCalls make it evict
		return []step{
			func(f *faults) string { return runArena(f, maxBytes, 1, load{8, duration, opts.Seed}) },
			func(f *faults) string { return runArena(f, maxBytes, 16, load{1000, duration, opts.Seed}) },
		}
	},
}

const arenaKeys = 16_000

func runArena(f *faults, maxBytes int64, shards int, l load) string {
	c, err := arena.New(arena.Config{MaxBytes: maxBytes, ShardCount: shards, StatsEnabled: true})
	if !f.ok("arena.New", err) {
		return ""
	}
	defer c.Close()
	timing := l.drive(func(id int, random *rand.Rand) func() {
		w := &arenaWorker{faults: f, cache: c, maxBytes: maxBytes, random: random, id: id, workers: l.goroutines}
		w.versions = make([]uint64, arenaKeys/w.workers)
		return w.work
	})
	stats := c.Stats()
	return fmt.Sprintf("%6d %10d %s %9.2f %9d", stats.Shards, l.goroutines, timing, stats.HitRatio, stats.Evictions)
}

// An arenaWorker reads every key, and alone writes those whose number is its id
// modulo the number of workers.
type arenaWorker struct {
	*faults
	cache       *arena.Cache
	maxBytes    int64
	random      *rand.Rand
	id, workers int
	versions    []uint64 // last written to each of its keys; 0 if deleted
	buf         []byte
}

func (w *arenaWorker) work() {
	slot := w.random.IntN(len(w.versions))
	n := slot*w.workers + w.id
	switch choice := w.random.IntN(100); {
	case choice < 30:
		w.versions[slot] = w.random.Uint64() | 1
		data := newPayload(n, w.versions[slot], stampSize+w.random.IntN(64*kib>>w.random.IntN(12)-stampSize+1))
		ttl := [...]time.Duration{0, time.Hour, time.Millisecond}[w.random.IntN(3)]
		w.ok("arena Set", w.cache.Set(strconv.Itoa(n), data, ttl))
	case choice < 35:
		w.versions[slot] = 0
		w.cache.Delete(strconv.Itoa(n))
	case choice < 36:
		if stats := w.cache.Stats(); stats.Cost > w.maxBytes {
			w.add("the arena holds %d bytes, above its limit of %d", stats.Cost, w.maxBytes)
		}
	case choice < 65:
		if data, found := w.cache.Get(strconv.Itoa(n)); found {
			if version, ok := readPayload(n, data); !ok || version != w.versions[slot] {
				w.add("arena Get of %d did not return the last value written", n)
			}
		}
	default:
		n = skewed(w.random, arenaKeys)
		var found bool
		if w.buf, found = w.cache.AppendValue(w.buf[:0], strconv.Itoa(n)); found {
			if _, ok := readPayload(n, w.buf); !ok {
				w.add("arena AppendValue gave %d a value that is not its own", n)
			}
		}
	}
}
