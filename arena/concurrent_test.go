package arena

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura"
)

func inParallel(workers int, work func(id int, rng *rand.Rand)) {
	var wg sync.WaitGroup
	for id := range workers {
		wg.Go(func() { work(id, rand.New(rand.NewPCG(uint64(id), 0))) })
	}
	wg.Wait()
}

// randomSize is mostly small, and now and then as large as a shard.
func randomSize(rng *rand.Rand, c *Cache) int {
	if rng.IntN(50) == 0 {
		return rng.IntN(int(c.maxEntry) - 32)
	}
	return rng.IntN(1500)
}

func TestAWriterReadsItsLastWriteOrNothing(t *testing.T) {
	for name, mask := range hashMasks {
		t.Run(name, func(t *testing.T) {
			c := newCache(t, Config{MaxBytes: 1 << 20, ShardCount: 8})
			c.hashMask = mask
			inParallel(8, func(id int, rng *rand.Rand) {
				last := map[string][]byte{}
				for i := range 600 {
					key := keyFor("k", id*1000+rng.IntN(100))
					if got, ok := c.Get(key); ok {
						want, written := last[key]
						assert.True(t, written && bytes.Equal(want, got), "wrong value for %s", key)
					}
					if rng.IntN(8) == 0 {
						c.Delete(key)
						delete(last, key)
						continue
					}
					last[key] = bytes.Repeat([]byte{byte(i)}, randomSize(rng, c))
					assert.NoError(t, c.Set(key, last[key], time.Duration(rng.IntN(2))*time.Hour))
				}
			})
			assert.Positive(t, c.Stats().Evictions)
		})
	}
}

func TestAKeyBeingOverwrittenIsNeverMissingOrTorn(t *testing.T) {
	c := newCache(t, Config{MaxBytes: 8 << 20})
	fill(t, c, "k", 4, 0, 0)
	inParallel(8, func(_ int, rng *rand.Rand) {
		for range 2000 {
			key, n := keyFor("k", rng.IntN(4)), rng.IntN(6000)
			assert.NoError(t, c.Set(key, bytes.Repeat([]byte{byte(n)}, n), 0))
			got, ok := c.Get(key)
			assert.True(t, ok && bytes.Count(got, []byte{byte(len(got))}) == len(got))
		}
	})
}

func TestLargeWritersDoNotStarveEachOther(t *testing.T) {
	c := newCache(t, Config{MaxBytes: 2 << 20, ShardCount: 16})
	inParallel(32, func(id int, _ *rand.Rand) {
		value := make([]byte, c.maxEntry-32)
		for i := range 10 {
			assert.NoError(t, c.Set(keyFor("k", id*10+i), value, 0))
		}
	})
	assert.GreaterOrEqual(t, c.Size(), int64(5))
}

func TestEveryMethodRacesClearAndClose(t *testing.T) {
	c := newCache(t, Config{MaxBytes: 1 << 20, ShardCount: 8})
	value := make([]byte, c.maxEntry)
	inParallel(8, func(id int, rng *rand.Rand) {
		for i := range 2000 {
			key := keyFor("k", rng.IntN(2000))
			if err := c.Set(key, value[:randomSize(rng, c)], time.Millisecond); !errors.Is(err, kura.ErrClosed) {
				assert.NoError(t, err)
			}
			c.Get(key)
			c.Peek(key)
			c.Exists(key)
			switch {
			case id < 2 && i == 1800:
				assert.NoError(t, c.Close())
			case id == 2 && i%200 == 0:
				c.Clear()
				c.ResetStats()
			case i%20 == 0:
				c.Delete(key)
				c.Stats()
			}
		}
	})
	assert.Zero(t, c.Size())
}

func TestCloseBetweenTheStepsOfALargeWriteLeavesNoSlab(t *testing.T) {
	c := newCache(t, Config{MaxBytes: 1 << 20, ShardCount: 8})
	fill(t, c, "k", 2000, 1000, 0)
	s, hash := c.locate("large")
	it := item{key: "large", value: make([]byte, 100_000), hash: hash, deadline: never}
	short, _ := s.set(&it, nil)
	require.Positive(t, short)

	require.NoError(t, c.Close())
	assert.ErrorIs(t, c.setWithHelp(s, &it, short), kura.ErrClosed)
	assert.Zero(t, len(c.pool.slabs))
}
