package arena

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEveryLayoutHoldsEverySizeWithLittleWaste(t *testing.T) {
	for limit := int64(minBytes); limit <= maxBytes; limit *= 2 {
		for _, shards := range []int{0, 1, maxShards} {
			l := newLayout(limit, Config{MaxBytes: limit, ShardCount: shards}.shards())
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
					t.Fatalf("limit %d, %d shards: %d bytes get room for %d", limit, shards, n, room)
				}
			}
		}
	}
}
