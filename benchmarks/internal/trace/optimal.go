package trace

import "math/bits"

// OptimalHits returns the hits of Belady's rule at the given capacity: of the entries and the
// newcomer, the one next wanted furthest in the future is the one left out. No policy does better.
func (t *Trace) OptimalHits(capacity int) int {
	// An entry is known by the position of its next request, so a request hits if its own position
	// is in the set. A key that is never wanted again is not worth a place.
	wanted := newPositionSet(len(t.Requests))
	hits, size := 0, 0
	for position, next := range t.nextRequests() {
		if wanted.remove(position) {
			hits++
			size--
		}
		if next == never {
			continue
		}
		wanted.add(int(next))
		if size++; size > capacity {
			wanted.remove(wanted.last())
			size--
		}
	}
	return hits
}

// never marks a key's last request. No request can have its next at position 0.
const never = 0

// nextRequests returns, for each request, the position of the next one for the same key.
func (t *Trace) nextRequests() []uint32 {
	next := make([]uint32, len(t.Requests))
	upcoming := make([]uint32, t.Keys)
	for position := len(t.Requests) - 1; position >= 0; position-- {
		key := t.Requests[position]
		next[position], upcoming[key] = upcoming[key], uint32(position)
	}
	return next
}

// positionSet is a bitmap with summaries: each level after the first has a bit for every non-zero
// word of the one before, and the last is a single word.
type positionSet [][]uint64

func newPositionSet(size int) positionSet {
	var set positionSet
	for {
		size = size/64 + 1
		set = append(set, make([]uint64, size))
		if size == 1 {
			return set
		}
	}
}

func (s positionSet) add(position int) {
	for _, level := range s {
		level[position/64] |= 1 << (position % 64)
		position /= 64
	}
}

// remove reports whether the position was in the set.
func (s positionSet) remove(position int) bool {
	if s[0][position/64]&(1<<(position%64)) == 0 {
		return false
	}
	for _, level := range s {
		level[position/64] &^= 1 << (position % 64)
		if position /= 64; level[position] != 0 {
			break
		}
	}
	return true
}

// last returns the highest position in a set that is not empty.
func (s positionSet) last() int {
	position := 0
	for i := len(s) - 1; i >= 0; i-- {
		position = position*64 + bits.Len64(s[i][position]) - 1
	}
	return position
}
