package stress

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

var epoch = time.Now()

// now reads the monotonic clock. It is never 0.
func now() time.Duration { return time.Since(epoch) + 1 }

// liveHeap returns the bytes that survive a collection.
func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // sync.Pool lets go on the second
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// longestPause runs work, and returns the longest that a goroutine which shares
// no lock with it had to wait for its turn.
func longestPause(work func()) (longest time.Duration) {
	const nap = 5 * time.Millisecond
	var (
		wg   sync.WaitGroup
		done atomic.Bool
	)
	wg.Go(func() {
		for !done.Load() {
			began := now()
			time.Sleep(nap)
			longest = max(longest, now()-began-nap)
		}
	})
	work()
	done.Store(true)
	wg.Wait()
	return longest
}

// A histogram counts latencies in four buckets for each power of two.
type histogram [256]int64

func (h *histogram) record(d time.Duration) {
	shift := max(bits.Len64(uint64(d))-3, 0)
	h[4*shift+int(d>>shift)]++
}

func (h *histogram) merge(other *histogram) {
	for i, n := range other {
		h[i] += n
	}
}

func (h *histogram) total() (total int64) {
	for _, n := range h {
		total += n
	}
	return total
}

// quantile returns the upper bound of the bucket that holds the q-quantile.
func (h *histogram) quantile(q float64) time.Duration {
	rest := q * float64(h.total())
	for i, n := range h {
		if rest -= float64(n); n > 0 && rest <= 0 {
			shift := max(i/4-1, 0)
			return time.Duration(i-4*shift+1) << shift
		}
	}
	return 0
}

// brief rounds d to three digits.
func brief(d time.Duration) time.Duration {
	unit := time.Duration(1)
	for d >= 1000*unit {
		unit *= 10
	}
	return d.Round(unit)
}

// A load is how hard and how long goroutines drive something.
type load struct {
	goroutines int
	duration   time.Duration
	seed       uint64
}

// minCalls is how many calls a load makes however slow the machine is.
const minCalls = 2000

// drive calls newWorker on each goroutine, and then the function that it returns
// until the time is up. It returns cells to go under timingHeader.
func (l load) drive(newWorker func(id int, random *rand.Rand) func()) string {
	var (
		wg         sync.WaitGroup
		stop       atomic.Bool
		start      = make(chan struct{})
		histograms = make([]histogram, l.goroutines)
	)
	for id := range l.goroutines {
		wg.Go(func() {
			work := newWorker(id, rand.New(rand.NewPCG(l.seed, uint64(id))))
			<-start
			for n := 0; !stop.Load() || n*l.goroutines < minCalls; n++ {
				began := now()
				work()
				histograms[id].record(now() - began)
				if n%64 == 63 {
					runtime.Gosched() // or a few goroutines would do all the work
				}
			}
		})
	}
	began := now()
	close(start)
	time.Sleep(l.duration)
	stop.Store(true)
	wg.Wait()
	elapsed := now() - began

	var all histogram
	for i := range histograms {
		all.merge(&histograms[i])
	}
	return fmt.Sprintf("%9.0f %8v %8v %8v", float64(all.total())/elapsed.Seconds(),
		brief(all.quantile(0.5)), brief(all.quantile(0.99)), brief(all.quantile(0.999)))
}

var timingHeader = fmt.Sprintf("%9s %8s %8s %8s", "ops/s", "p50", "p99", "p99.9")

// skewed returns a number below n, the small ones far more often.
func skewed(random *rand.Rand, n int) int {
	return random.IntN(1 + random.IntN(1+random.IntN(n)))
}
