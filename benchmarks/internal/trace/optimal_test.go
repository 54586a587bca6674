package trace_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura/benchmarks/internal/trace"
)

// bestHits tries every choice that a policy could make, so it does not rely on Belady's rule.
func bestHits(requests, held []uint32, capacity int) int {
	if len(requests) == 0 {
		return 0
	}
	key, rest := requests[0], requests[1:]
	if slices.Contains(held, key) {
		return 1 + bestHits(rest, held, capacity)
	}
	if len(held) < capacity {
		return bestHits(rest, append(slices.Clone(held), key), capacity)
	}
	best := bestHits(rest, held, capacity)
	for victim := range held {
		replaced := slices.Clone(held)
		replaced[victim] = key
		best = max(best, bestHits(rest, replaced, capacity))
	}
	return best
}

func TestOptimalIsTheBestOfAllPolicies(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		requests := make([]uint32, 1+rng.IntN(13))
		for i := range requests {
			requests[i] = rng.Uint32N(6)
		}
		capacity := 1 + rng.IntN(3)
		require.Equal(t, bestHits(requests, nil, capacity), trace.New("", requests).OptimalHits(capacity), "%v at %d", requests, capacity)
	}
}

func TestOptimalKeepsAsMuchOfALoopAsFits(t *testing.T) {
	const keys, laps = 100_000, 4 // long enough for four levels of bitmap
	requests := make([]uint32, keys*laps)
	for i := range requests {
		requests[i] = uint32(i % keys)
	}
	loop := trace.New("loop", requests)
	for _, capacity := range []int{1, 63, 4097, keys, 2 * keys} {
		require.Equal(t, min(capacity, keys)*(laps-1), loop.OptimalHits(capacity))
	}
}
