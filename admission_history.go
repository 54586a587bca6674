package kura

import (
	"math/bits"
	"time"

	"github.com/kura-cache/kura/internal/ghost"
	"github.com/kura-cache/kura/internal/sketch"
)

const (
	countersPerEntry  = 10
	additionsPerEntry = 20 // before the sketch is halved
	minHistory        = 32 // entries

	// A key that was among the last 1/nearMissDivisor of a shard's size to leave
	// its region would have hit had that region been slightly larger.
	nearMissDivisor = 24

	// A history is replaced when the shard's size is this many times larger or
	// smaller than the size it was made for.
	historyGrowth = 2
	historyShrink = 4
)

// history is what AdmissionLFU knows of keys beyond those it holds. It is made
// at a shard's first eviction, so a cache that never fills does not pay for it.
//
// The counts that every insert changes, in frequency and left, come after a first
// cache line that none does.
type history struct {
	size      int64 // the number of entries it was made for
	markShift int   // a record has room for 16 bits of left, and drops this many
	evictions ghost.Table
	frequency sketch.Sketch
	left      [2]uint32 // counts the evictions from the window and from main
	clearAt   instant   // when the doorkeeper is next cleared by time

	_ [32]byte // to a size that the allocator aligns to cache lines
}

// A departure is what history remembers of an evicted key.
type departure struct {
	stamp      uint32
	fromMain   bool
	justMissed bool
}

func newHistory(size int64, cfg *Config) *history {
	size = max(size, minHistory)
	counters := size * countersPerEntry
	if cfg.NumCounters > 0 {
		counters = cfg.NumCounters / int64(cfg.ShardCount)
	}
	return &history{
		frequency: sketch.New(counters, size*additionsPerEntry),
		evictions: ghost.New(int(size)),
		size:      size,
		markShift: bits.Len64(uint64(size) >> 12),
		clearAt:   longAgo,
	}
}

func (h *history) tooSmallFor(size int64) bool {
	return size > h.size*historyGrowth
}

func (h *history) tooLargeFor(size int64) bool {
	return max(size, minHistory) < h.size/historyShrink
}

func (h *history) prefetch(hash uint32) {
	h.frequency.Prefetch(hash)
	h.evictions.Prefetch(hash)
}

func (h *history) count(fromMain bool) *uint32 {
	if fromMain {
		return &h.left[1]
	}
	return &h.left[0]
}

func (h *history) evicted(hash, stamp uint32, fromMain bool, now uint32) {
	left := h.count(fromMain)
	*left++
	h.evictions.Put(hash, ghost.Record{Stamp: stamp, Mark: uint16(*left >> h.markShift), Flag: fromMain}, now)
}

// returned takes the record of a key that is being inserted.
func (h *history) returned(hash uint32) (departure, bool) {
	r, ok := h.evictions.Take(hash)
	if !ok {
		return departure{}, false
	}
	since := int64(uint16(*h.count(r.Flag)>>h.markShift)-r.Mark) << h.markShift
	return departure{stamp: r.Stamp, fromMain: r.Flag, justMissed: since <= h.size/nearMissDivisor}, true
}

// ageDoorkeeper clears the doorkeeper if the interval has passed. It is called
// before estimates are compared, which spares it a timer.
func (h *history) ageDoorkeeper(interval time.Duration, clock *clock) {
	if interval == 0 {
		return
	}
	if now := clock.now(); now >= h.clearAt {
		h.frequency.ClearDoorkeeper()
		h.clearAt = after(now, interval)
	}
}
