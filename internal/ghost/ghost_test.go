package ghost_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/kura-cache/kura/internal/ghost"
)

func TestRecordIsTakenOnce(t *testing.T) {
	table := ghost.New(100)
	for hash, want := range map[uint32]ghost.Record{0: {Stamp: 5, Mark: 6}, 9: {Stamp: 7, Mark: 8, Flag: true}} {
		table.Put(hash, want, 10)
		got, ok := table.Take(hash)
		assert.True(t, ok)
		assert.Equal(t, want, got)
		_, ok = table.Take(hash)
		assert.False(t, ok)
	}
}

func TestOldestStampGivesWayAcrossAWrap(t *testing.T) {
	table := ghost.New(4)
	for i, stamp := range []uint32{1, math.MaxUint32 - 1, math.MaxUint32, 0, 2} {
		table.Put(uint32(i+1), ghost.Record{Stamp: stamp}, 3)
	}
	for i, want := range []bool{true, false, true, true, true} {
		_, ok := table.Take(uint32(i + 1))
		assert.Equal(t, want, ok, "record %d", i)
	}
}
