package stress

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kura-cache/kura"
)

var scalePart = part{
	name:  "scale",
	title: "ten times the entries; each pair is the slowest Set during a job / the whole job",
	header: fmt.Sprintf("%-12s %9s %7s %7s %7s %17s %17s %17s",
		"policy", "entries", "B/entry", "Get", "Set", "fill", "shrink", "sweep"),
	steps: func(opts Options) []step {
		var steps []step
		for _, policy := range opts.Policies {
			steps = append(steps, func(f *faults) string {
				n := pick[uint64](opts, 8_000, 1_000_000)
				var small, large scaleResult
				pause := longestPause(func() {
					small, large = measureScale(f, policy, n, n/2), measureScale(f, policy, 10*n, n/2)
				})
				judgeMemory(f, small, large)
				rows := small.row(policy) + "\n" + large.row(policy)
				switch {
				case opts.Short:
				case pause > maxPause:
					rows += fmt.Sprintf("\n  These timings are not judged: the machine is busy, and held up a goroutine outside the cache for %v.", brief(pause))
				default:
					judgeTimings(f, small, large)
				}
				return rows
			})
		}
		return steps
	},
}

const (
	// maxMemoryGrowth leaves room for tables that grow by doubling.
	maxMemoryGrowth = 1.5
	// maxSlowdown leaves room for the processor's caches, which hold less of a
	// larger table. Work in proportion to the size would show as 10.
	maxSlowdown = 5
	// maxStall is the longest that one write may take. It is above what the collector
	// and the scheduler cause, and below the time to sweep one large shard.
	maxStall = 250 * time.Millisecond
	// maxPause is the longest that the machine may hold up a goroutine before
	// timings say more about the machine than about the cache.
	maxPause = maxStall / 3
)

type scaleResult struct {
	entries             uint64
	bytesPerEntry       float64
	get, set            time.Duration // a hit, and an insert that evicts
	fill, shrink, sweep job
}

// A job is a long piece of work and the slowest write during it.
type job struct{ slowestSet, took time.Duration }

func (j job) String() string { return fmt.Sprintf("%v / %v", brief(j.slowestSet), brief(j.took)) }

func (r scaleResult) row(policy kura.EvictionPolicy) string {
	return fmt.Sprintf("%-12v %9d %7.1f %7v %7v %17v %17v %17v",
		policy, r.entries, r.bytesPerEntry, brief(r.get), brief(r.set), r.fill, r.shrink, r.sweep)
}

func judgeMemory(f *faults, small, large scaleResult) {
	if large.bytesPerEntry > maxMemoryGrowth*small.bytesPerEntry {
		f.add("memory per entry grew from %.0f to %.0f bytes", small.bytesPerEntry, large.bytesPerEntry)
	}
}

func judgeTimings(f *faults, small, large scaleResult) {
	if large.get > maxSlowdown*small.get || large.set > maxSlowdown*small.set {
		f.add("Get went from %v to %v, and Set from %v to %v", small.get, large.get, small.set, large.set)
	}
	for name, j := range map[string]job{"fill": large.fill, "shrink": large.shrink, "sweep": large.sweep} {
		if j.slowestSet > maxStall {
			f.add("a Set stalled for %v during the "+name, brief(j.slowestSet))
		}
	}
}

type numbers = kura.Cache[uint64, uint64]

func measureScale(f *faults, policy kura.EvictionPolicy, n, calls uint64) scaleResult {
	r, base := scaleResult{entries: n}, liveHeap()
	c, err := kura.New[uint64, uint64](kura.Config{MaxSize: int64(n), EvictionPolicy: policy, CleanupInterval: -1, StatsEnabled: true})
	if !f.ok("New", err) {
		return r
	}
	defer c.Close()

	r.fill = fill(f, c, n, time.Hour)
	f.equal("the limit and the size after as many keys", int64(n), c.Size())
	random := rand.New(rand.NewPCG(n, 0))
	r.get = timeEach(calls, func() {
		key := random.Uint64N(n)
		if v, found := c.Get(key); !found || v != key {
			f.add("Get(%d) = %d, %t in a cache that was never over its limit", key, v, found)
		}
	})
	next := n
	r.set = timeEach(calls, func() {
		f.ok("Set", c.Set(next, next, time.Hour))
		next++
	})
	r.bytesPerEntry = float64(liveHeap()-base) / float64(n)

	r.shrink = whileWriting(f, c, func() { f.ok("Resize", c.Resize(int64(n/10), 0)) })
	f.equal("the new limit and the size after Resize", int64(n/10), c.Size())

	c.Clear()
	f.ok("Resize", c.Resize(0, 0))
	runtime.GC()
	fill(f, c, n, time.Millisecond)
	time.Sleep(time.Millisecond)
	f.equal("no expirations and Stats.Expirations before the sweep", 0, c.Stats().Expirations)
	r.sweep = whileWriting(f, c, c.TriggerCleanup)
	f.equal("the entries that expired and Stats.Expirations after the sweep", int64(n), c.Stats().Expirations)
	return r
}

func fill(f *faults, c *numbers, n uint64, ttl time.Duration) (j job) {
	began := now()
	last := began
	for key := range n {
		f.ok("Set", c.Set(key, key, ttl))
		t := now()
		j.slowestSet, last = max(j.slowestSet, t-last), t
	}
	j.took = last - began
	return j
}

// timeEach returns the time a call takes in the fastest of a few rounds, which
// is the one that other processes and the collector disturbed least.
func timeEach(calls uint64, call func()) time.Duration {
	const rounds = 5
	best := hangTimeout
	for range rounds {
		began := now()
		for range calls / rounds {
			call()
		}
		best = min(best, (now()-began)/time.Duration(calls/rounds))
	}
	return best
}

// probeKeys is how many keys whileWriting writes, enough to reach every shard.
const probeKeys = 4096

// whileWriting runs work while another goroutine writes.
func whileWriting(f *faults, c *numbers, work func()) (j job) {
	var (
		wg      sync.WaitGroup
		done    atomic.Bool
		started = make(chan struct{})
	)
	wg.Go(func() {
		close(started)
		for i := uint64(0); !done.Load(); i++ {
			began := now()
			f.ok("Set", c.Set(^(i%probeKeys), i, time.Hour))
			j.slowestSet = max(j.slowestSet, now()-began)
		}
	})
	<-started
	began := now()
	work()
	j.took = now() - began
	done.Store(true)
	wg.Wait()
	return j
}
