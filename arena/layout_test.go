package arena

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// everyLayout returns a layout for each pair of unit and page size, at the
// largest limit that has it.
func everyLayout() map[[2]uint8]*layout {
	layouts := map[[2]uint8]*layout{}
	for power := int64(minBytes); power <= maxBytes; power *= 2 {
		for _, limit := range []int64{max(power-1, minBytes), power} {
			for shards := 1; shards <= maxShards; shards *= 2 {
				l := newLayout(limit, Config{MaxBytes: limit, ShardCount: shards}.shards())
				layouts[[2]uint8{l.unitShift, l.pageShift}] = l
			}
		}
	}
	return layouts
}

func TestEveryLayoutHoldsEverySizeWithLittleWaste(t *testing.T) {
	for shifts, l := range everyLayout() {
		require.LessOrEqual(t, len(l.classes), maxClasses)
		require.Equal(t, 1, l.classes[len(l.classes)-1].perPage)
		require.LessOrEqual(t, int64(l.pages)<<(l.pageShift-l.unitShift), int64(1)<<32, "refs overflow")
		for n := deadlineAt + 2; n < 2<<l.pageShift; n++ {
			var p plan
			l.plan(&p, n)
			room := pieceHeader
			for _, r := range p.runs[:p.n] {
				room += int(r.blocks) * (l.classes[r.class].size - pieceHeader)
			}
			if p.split {
				room -= refSize
			}
			if room < n || room > n+n/classStep+splitGain+l.unit() {
				t.Fatalf("unit and page shifts %v: %d bytes get room for %d", shifts, n, room)
			}
		}
	}
}
