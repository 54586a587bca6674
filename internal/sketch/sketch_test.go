package sketch_test

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura/internal/sketch"
)

func TestEstimatesAreNeverLowAndRarelyHigh(t *testing.T) {
	const keys = 2000
	s := sketch.New(10*keys, math.MaxInt64)
	rng, counts := rand.New(rand.NewPCG(1, 1)), map[uint32]int{}
	for range keys {
		hash := rng.Uint32()
		for range 1 + rng.IntN(8) {
			s.Add(hash)
			counts[hash]++
		}
	}
	high := 0
	for hash, count := range counts {
		require.GreaterOrEqual(t, s.Estimate(hash), count)
		if s.Estimate(hash) > count+1 {
			high++
		}
	}
	assert.Less(t, high, keys/50)
}

func TestCountsSaturateAndAge(t *testing.T) {
	s := sketch.New(1000, 100)
	s.Add(1)
	for range 98 {
		s.Add(2)
	}
	assert.Equal(t, []int{1, 16}, []int{s.Estimate(1), s.Estimate(2)})
	s.Add(2)
	assert.Equal(t, []int{0, 7}, []int{s.Estimate(1), s.Estimate(2)})
	s.Add(2)
	assert.Equal(t, 8, s.Estimate(2))
	s.ClearDoorkeeper()
	assert.Equal(t, 7, s.Estimate(2))
}
