package kura

import (
	"cmp"
	"math"
	"sync"
	"sync/atomic"
)

// A resource is one of the two things that a cache has a limit on.
type resource uint8

const (
	bySize resource = iota
	byCost
)

// usage is an amount of both resources.
type usage struct {
	size, cost int64
}

func (u *usage) add(v usage) {
	u.size += v.size
	u.cost += v.cost
}

func (u *usage) sub(v usage) {
	u.size -= v.size
	u.cost -= v.cost
}

func (u usage) of(r resource) int64 {
	if r == bySize {
		return u.size
	}
	return u.cost
}

// limits is one setting of MaxSize and MaxCost. It never changes.
type limits struct {
	given    usage // 0 for no limit
	most     usage // math.MaxInt64 for no limit
	settling bool  // Resize is still evicting down to these limits
}

func newLimits(given usage, settling bool) *limits {
	most := usage{size: cmp.Or(given.size, math.MaxInt64), cost: cmp.Or(given.cost, math.MaxInt64)}
	return &limits{given: given, most: most, settling: settling}
}

// A budget keeps the whole cache within its limits.
//
// The totals count what the shards hold plus the credit of writes in progress. A
// write gains credit from the entries it removes and, for the rest, from the
// free part of the budget. It stores only what its credit covers, then releases
// what is left. So the totals never pass the limits, and an insert that
// replaces one victim of its own cost does not touch them.
type budget struct {
	limits atomic.Pointer[limits]

	_          [56]byte // every write reads limits; only some write the totals
	size, cost atomic.Int64

	// room is held by a write that evicts from other shards. Only its holder keeps
	// credit while holding no shard's lock. Otherwise two large writes could each
	// gather half of the budget and wait for the other half for ever. It is taken
	// before any shard's lock.
	room sync.Mutex
	next int // the shard that room's holder asks next
	_    [32]byte
}

// cover adds free budget to credit until it covers need. If there is too little,
// it says of which resource.
func (b *budget) cover(credit *usage, need, most usage) (short resource, ok bool) {
	if need.size > credit.size {
		if !take(&b.size, need.size-credit.size, most.size) {
			return bySize, false
		}
		credit.size = need.size
	}
	if need.cost > credit.cost {
		if !take(&b.cost, need.cost-credit.cost, most.cost) {
			return byCost, false
		}
		credit.cost = need.cost
	}
	return 0, true
}

func take(total *atomic.Int64, amount, most int64) bool {
	for {
		t := total.Load()
		if amount > most-t {
			return false
		}
		if total.CompareAndSwap(t, t+amount) {
			return true
		}
	}
}

func (b *budget) release(credit usage) {
	if credit.size != 0 {
		b.size.Add(-credit.size)
	}
	if credit.cost != 0 {
		b.cost.Add(-credit.cost)
	}
}

// read returns the totals and the limits that held for them.
func (b *budget) read() (usage, *limits) {
	for {
		l := b.limits.Load()
		total := usage{size: b.size.Load(), cost: b.cost.Load()}
		if b.limits.Load() == l {
			return total, l
		}
	}
}
