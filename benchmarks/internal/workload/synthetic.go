package workload

import "github.com/kura-cache/kura/benchmarks/internal/trace"

const (
	syntheticRequests = 400_000
	syntheticKeys     = 100_000
	syntheticSkew     = 0.9

	loopKeys   = 12_800
	scanPeriod = 50_000 // requests from the start of one scan to the next
	scanLength = 15_000
	shiftEvery = 80_000 // requests
	shiftKeys  = 20_000
)

// SyntheticCapacities returns the capacities that the synthetic traces are made for. They are
// multiples of 256, which every cache can hold.
func SyntheticCapacities() []int { return []int{2560, 5120, 10240} }

// Synthetic returns four traces, each a pattern that some policy handles badly:
//
//   - zipf: a fixed popularity.
//   - loop: the same keys in the same order, more than fit.
//   - scan: a fixed popularity, interrupted by runs of keys that never return.
//   - shifting: a popularity that moves to new keys now and then.
func Synthetic() []*trace.Trace {
	popular := NewZipf(1, syntheticKeys, syntheticSkew)
	current := NewZipf(2, shiftKeys, syntheticSkew)
	return []*trace.Trace{
		generate("zipf", func(uint32) uint32 { return popular.Next() }),
		generate("loop", func(i uint32) uint32 { return i % loopKeys }),
		generate("scan", func(i uint32) uint32 {
			if i%scanPeriod >= scanPeriod-scanLength {
				return syntheticKeys + i
			}
			return popular.Next()
		}),
		generate("shifting", func(i uint32) uint32 { return i/shiftEvery*shiftKeys + current.Next() }),
	}
}

func generate(name string, key func(position uint32) uint32) *trace.Trace {
	requests := make([]uint32, syntheticRequests)
	for i := range requests {
		requests[i] = key(uint32(i))
	}
	return trace.New(name, requests)
}
