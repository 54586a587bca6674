// Package workload makes the keys that the benchmarks request. Everything is seeded, so each run
// and each cache sees the same requests.
package workload

import (
	"math"
	"math/rand/v2"
)

// Zipf draws ranks from 0 up, each with a probability proportional to 1/(rank+1)^skew.
//
// Cache workloads have a skew below 1, which rand.Zipf does not allow. This is the
// rejection-inversion method of Hörmann and Derflinger, which needs no table.
type Zipf struct {
	rng        *rand.Rand
	keys, skew float64
	low, high  float64 // the range of the density's integral
	squeeze    float64 // a draw this near its rank is always accepted
}

// NewZipf returns a source of ranks below keys. The skew must be between 0 and 1, exclusive.
func NewZipf(seed uint64, keys int, skew float64) *Zipf {
	z := &Zipf{rng: rand.New(rand.NewPCG(seed, seed)), keys: float64(keys), skew: skew}
	z.low, z.high = z.integral(1.5)-1, z.integral(z.keys+0.5)
	z.squeeze = 2 - z.inverse(z.integral(2.5)-math.Pow(2, -skew))
	return z
}

func (z *Zipf) integral(x float64) float64 { return math.Pow(x, 1-z.skew) / (1 - z.skew) }
func (z *Zipf) inverse(y float64) float64  { return math.Exp(math.Log(y*(1-z.skew)) / (1 - z.skew)) }

// Next draws one rank.
func (z *Zipf) Next() uint32 {
	for {
		y := z.low + z.rng.Float64()*(z.high-z.low)
		x := z.inverse(y)
		k := min(max(math.Round(x), 1), z.keys)
		if k-x <= z.squeeze || y >= z.integral(k+0.5)-math.Pow(k, -z.skew) {
			return uint32(k) - 1
		}
	}
}

// Take draws n ranks.
func (z *Zipf) Take(n int) []uint32 {
	ranks := make([]uint32, n)
	for i := range ranks {
		ranks[i] = z.Next()
	}
	return ranks
}

// Shuffled returns each rank below keys once, in random order.
func Shuffled(seed uint64, keys int) []uint32 {
	ranks := make([]uint32, keys)
	for i := range ranks {
		ranks[i] = uint32(i)
	}
	rand.New(rand.NewPCG(seed, seed)).Shuffle(keys, func(i, j int) { ranks[i], ranks[j] = ranks[j], ranks[i] })
	return ranks
}

// Writes returns n flags, of which the given percentage are set, in random order.
func Writes(seed uint64, n, percent int) []bool {
	writes := make([]bool, n)
	for i, rank := range Shuffled(seed, n) {
		writes[i] = int(rank) < n*percent/100
	}
	return writes
}
