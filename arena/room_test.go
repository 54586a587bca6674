package arena

import (
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const testLimit = 4 << 20

func eachShardCount(t *testing.T, test func(*testing.T, *Cache)) {
	for name, shards := range map[string]int{"one shard": 1, "many shards": 16} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				test(t, newCache(t, Config{MaxBytes: testLimit, ShardCount: shards}))
			})
		})
	}
}

func TestNothingIsEvictedBeforeTheCacheIsFull(t *testing.T) {
	eachShardCount(t, func(t *testing.T, c *Cache) {
		for _, size := range []int{200, 1000, 5000, 100_000} {
			n := testLimit * 7 / 10 / size
			fill(t, c, "k", n, size, 0)
			assert.EqualValues(t, n, c.Size(), "values of %d bytes", size)
			c.Clear()
		}
	})
}

func TestOverwritesOfAnySizeReuseTheirSpace(t *testing.T) {
	eachShardCount(t, func(t *testing.T, c *Cache) {
		rng, value := rand.New(rand.NewPCG(1, 2)), make([]byte, 2000)
		fill(t, c, "idle", 1000, 1000, 0)
		for range 20_000 {
			require.NoError(t, c.Set(keyFor("busy", rng.IntN(2000)), value[:rng.IntN(len(value))], 0))
		}
		assert.Zero(t, c.Stats().Evictions)
	})
}

func TestScatteredDeletesMakeRoomForAnotherSize(t *testing.T) {
	eachShardCount(t, func(t *testing.T, c *Cache) {
		const n = 24_000
		fill(t, c, "small", n, 100, 0)
		for i := 0; i < n; i += 2 {
			c.Delete(keyFor("small", i))
		}
		fill(t, c, "large", 18, 100_000, 0)
		assert.Equal(t, n/2, read(c, "small", n))
		assert.Zero(t, c.Stats().Evictions)
	})
}

func TestExpiredEntriesGoBeforeLiveOnes(t *testing.T) {
	eachShardCount(t, func(t *testing.T, c *Cache) {
		fill(t, c, "lasting", 5000, 200, time.Hour)
		fill(t, c, "brief", 8000, 200, time.Second)
		time.Sleep(time.Second)
		fill(t, c, "new", 5000, 400, 0)
		st := c.Stats()
		assert.Zero(t, st.Evictions)
		assert.EqualValues(t, 8000, st.Expirations)
	})
}

func TestExpiredSpaceIsReusedBeforeTheHeapGrows(t *testing.T) {
	eachShardCount(t, func(t *testing.T, c *Cache) {
		for round := range 30 {
			fill(t, c, keyFor("round", round), 500, 200, time.Second)
			time.Sleep(time.Second)
		}
		assert.Less(t, len(c.pool.slabs)<<c.pool.layout.slabShift, testLimit/8)
	})
}

func TestAScanLeavesEntriesThatWereRead(t *testing.T) {
	eachShardCount(t, func(t *testing.T, c *Cache) {
		const hot = 4000
		fill(t, c, "hot", hot, 500, 0)
		read(c, "hot", hot)
		fill(t, c, "scan", 40_000, 500, 0)
		assert.Equal(t, hot, read(c, "hot", hot))
		st := c.Stats()
		assert.Equal(t, hot+40_000-st.Size, st.Evictions)
	})
}

func TestLargeEntriesDisplaceOnlyWhatIsNotRead(t *testing.T) {
	eachShardCount(t, func(t *testing.T, c *Cache) {
		const hot = 2000
		fill(t, c, "hot", hot, 200, 0)
		fill(t, c, "hot and large", 1, testLimit/16, 0)
		for round := range 10 {
			require.Equal(t, hot, read(c, "hot", hot))
			require.Equal(t, 1, read(c, "hot and large", 1))
			fill(t, c, keyFor("cold", round), 2000, 500, 0)
			fill(t, c, keyFor("cold and large", round), 2, testLimit/16, 0)
		}
	})
}

func TestANewHotSetReplacesTheOld(t *testing.T) {
	eachShardCount(t, func(t *testing.T, c *Cache) {
		const size, hot = 500, testLimit * 7 / 10 / 560
		value := make([]byte, size)
		pass := func(prefix string) (hits int) {
			for i := range hot {
				if _, ok := c.Get(keyFor(prefix, i)); ok {
					hits++
				} else {
					require.NoError(t, c.Set(keyFor(prefix, i), value, 0))
				}
			}
			return hits
		}
		for range 5 {
			pass("old")
		}
		for range 5 {
			pass("new")
		}
		assert.Greater(t, pass("new"), hot*9/10)
	})
}

func TestEntriesReadLongAfterTheyAreWrittenAreKept(t *testing.T) {
	eachShardCount(t, func(t *testing.T, c *Cache) {
		const size, capacity = 500, testLimit / 560
		value, hits := make([]byte, size), 0
		for i := range 10 * capacity {
			require.NoError(t, c.Set(keyFor("k", i), value, 0))
			if _, ok := c.Get(keyFor("k", i-capacity/2)); ok && i >= 9*capacity {
				hits++
			}
		}
		assert.Greater(t, hits, capacity*8/10)
	})
}

func TestAShardThatStartsLateGetsItsShare(t *testing.T) {
	c := newCache(t, Config{MaxBytes: 1 << 20, ShardCount: 4})
	value := make([]byte, 200)
	for i := 0; c.shards[0].counts.evictions == 0; i++ {
		if s, _ := c.locate(keyFor("early", i)); s == &c.shards[0] {
			require.NoError(t, c.Set(keyFor("early", i), value, 0))
		}
	}
	fill(t, c, "late", 30_000, len(value), 0)
	for i := range c.shards {
		assert.InEpsilon(t, c.Size()/4, c.shards[i].size, 0.2)
	}
}
