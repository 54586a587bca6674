// Package trace reads request traces and works out the best hit ratio that any policy could reach
// on them.
package trace

import (
	"math"
	"slices"
)

// Trace is a sequence of requests.
type Trace struct {
	Name string
	// Requests holds the keys requested, numbered from 0 in order of first use.
	Requests []uint32
	// Keys is the number of distinct keys.
	Keys int
}

// New returns the trace of the given requests, renumbering their keys in place.
func New(name string, requests []uint32) *Trace {
	numbers := make(map[uint32]uint32)
	for i, key := range requests {
		number, ok := numbers[key]
		if !ok {
			number = uint32(len(numbers))
			numbers[key] = number
		}
		requests[i] = number
	}
	return &Trace{Name: name, Requests: requests, Keys: len(numbers)}
}

// Percent returns hits as a percentage of the trace's requests.
func (t *Trace) Percent(hits int) float64 { return 100 * float64(hits) / float64(len(t.Requests)) }

// DefaultCapacities returns 1%, 5% and 25% of the trace's keys, to two significant digits.
func (t *Trace) DefaultCapacities() []int {
	var capacities []int
	for _, share := range []float64{0.01, 0.05, 0.25} {
		entries := max(share*float64(t.Keys), 1)
		unit := max(math.Pow(10, math.Floor(math.Log10(entries))-1), 1)
		capacities = append(capacities, int(math.Round(entries/unit)*unit))
	}
	return slices.Compact(capacities)
}
