package arena

import (
	"bytes"
	"fmt"
	"math"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura"
)

// newCache returns a cache with statistics, whose invariants are checked when
// the test ends.
func newCache(t testing.TB, cfg Config) *Cache {
	t.Helper()
	cfg.StatsEnabled = true
	c, err := New(cfg)
	require.NoError(t, err)
	t.Cleanup(func() { check(t, c) })
	return c
}

func keyFor(prefix string, i int) string { return prefix + strconv.Itoa(1_000_000+i) }

// fill sets n keys with the prefix to values of the given size.
func fill(t testing.TB, c *Cache, prefix string, n, size int, ttl time.Duration) {
	t.Helper()
	value := make([]byte, size)
	for i := range n {
		if err := c.Set(keyFor(prefix, i), value, ttl); err != nil {
			t.Fatal(err)
		}
	}
}

// read gets n keys with the prefix and returns how many it found.
func read(c *Cache, prefix string, n int) (found int) {
	var buf []byte
	for i := range n {
		var ok bool
		if buf, ok = c.AppendValue(buf[:0], keyFor(prefix, i)); ok {
			found++
		}
	}
	return found
}

func TestBadConfigNamesTheFieldAndValue(t *testing.T) {
	for want, cfg := range map[string]Config{
		"MaxBytes is 0":             {},
		"MaxBytes is -1":            {MaxBytes: -1},
		"MaxBytes is 4095":          {MaxBytes: 4095},
		"MaxBytes is 1099511627777": {MaxBytes: 1<<40 + 1},
		"ShardCount is -1":          {MaxBytes: 1 << 20, ShardCount: -1},
		"ShardCount is 65537":       {MaxBytes: 1 << 20, ShardCount: 65537},
		"DefaultTTL is -1s":         {MaxBytes: 1 << 20, DefaultTTL: -time.Second},
	} {
		_, err := New(cfg)
		assert.ErrorContains(t, err, want)
	}
	assert.NoError(t, DefaultConfig().Validate())
}

func TestALimitBeyondTheAddressSpaceIsRefused(t *testing.T) {
	assert.NoError(t, Config{MaxBytes: 2 << 30}.Validate())
	if err := (Config{MaxBytes: 4 << 30}).Validate(); strconv.IntSize == 32 {
		assert.ErrorContains(t, err, "MaxBytes is 4294967296; it must be from 4 KiB to 2 GiB")
	} else {
		assert.NoError(t, err)
	}
}

func TestShardCountIsAPowerOfTwoThatTheLimitCanAfford(t *testing.T) {
	assert.Equal(t, 8, newCache(t, Config{MaxBytes: 64 << 20, ShardCount: 5}).Stats().Shards)
	assert.Equal(t, 8, newCache(t, Config{MaxBytes: 1 << 20, ShardCount: 256}).Stats().Shards)
	assert.Equal(t, 1, newCache(t, Config{MaxBytes: 1 << 20}).Stats().Shards)
}

func TestValuesAreCopiedInAndOut(t *testing.T) {
	c := newCache(t, Config{MaxBytes: 1 << 20})
	value := []byte("value")
	require.NoError(t, c.Set("k", value, 0))
	value[0] = 'X'
	got, _ := c.Get("k")
	got[1] = 'X'
	got, _ = c.Peek("k")
	got[2] = 'X'

	got, ok := c.AppendValue([]byte("the "), "k")
	assert.True(t, ok)
	assert.Equal(t, "the value", string(got))
}

func TestAnEmptyValueIsNotAMiss(t *testing.T) {
	c := newCache(t, Config{MaxBytes: 1 << 20})
	require.NoError(t, c.Set("", nil, 0))
	got, ok := c.Get("")
	assert.True(t, ok)
	assert.Equal(t, []byte{}, got)

	got, ok = c.Get("absent")
	assert.False(t, ok)
	assert.Nil(t, got)
	got, ok = c.AppendValue([]byte("kept"), "absent")
	assert.False(t, ok)
	assert.Equal(t, "kept", string(got))
}

func TestEveryLengthRoundTrips(t *testing.T) {
	noise := make([]byte, 40_000)
	for i := range noise {
		noise[i] = byte(i * i >> 3)
	}
	for _, limit := range []int64{64 << 10, 64 << 20, maxBytes} {
		c := newCache(t, Config{MaxBytes: limit, ShardCount: 1})
		for n := 0; n < min(len(noise), int(c.maxEntry)); n += 1 + n/500 {
			key, value := string(noise[:n%3*n/2]), noise[n%3*n/2:n]
			require.NoError(t, c.Set(key, value, time.Duration(n%2)*time.Hour))
			got, ok := c.Get(key)
			require.True(t, ok && bytes.Equal(value, got), "%d bytes in a cache of %d", n, limit)
			require.True(t, c.Delete(key))
		}
	}
}

func TestAFullCacheTakesAnEighthOfItsSizeAtAnyShardCount(t *testing.T) {
	for _, limit := range []int{minBytes, 100_000, 4 << 20} {
		for _, shards := range []int{0, 1, 16, maxShards} {
			t.Run(fmt.Sprint(limit, "/", shards), func(t *testing.T) {
				c := newCache(t, Config{MaxBytes: int64(limit), ShardCount: shards})
				fill(t, c, "small", limit/400, 500, 0)
				for i := range 12 {
					key := keyFor("large", i)
					value := bytes.Repeat([]byte{byte(i)}, limit/8-len(key))
					require.NoError(t, c.Set(key, value, 0))
					got, _ := c.Get(key)
					require.True(t, bytes.Equal(value, got))
				}
			})
		}
	}
}

func TestARefusedOverwriteLeavesTheKeyAbsentAndEvictsNothing(t *testing.T) {
	c := newCache(t, Config{MaxBytes: 64 << 10})
	fill(t, c, "other", 1000, 100, 0)
	require.NoError(t, c.Set("k", []byte("old"), 0))
	before := c.Size()

	err := c.Set("k", make([]byte, 8<<10), 0)
	require.ErrorIs(t, err, kura.ErrTooLarge)
	assert.ErrorContains(t, err, "8193 bytes")
	assert.ErrorIs(t, c.Set(strings.Repeat("k", 9000), nil, 0), kura.ErrTooLarge)
	assert.False(t, c.Exists("k"))
	assert.Equal(t, before-1, c.Size())
}

func TestAnEntryIsAbsentFromItsDeadlineOn(t *testing.T) {
	found := map[string]func(*Cache) bool{
		"Get":         func(c *Cache) bool { _, ok := c.Get("k"); return ok },
		"AppendValue": func(c *Cache) bool { _, ok := c.AppendValue(nil, "k"); return ok },
		"Peek":        func(c *Cache) bool { _, ok := c.Peek("k"); return ok },
		"Exists":      func(c *Cache) bool { return c.Exists("k") },
		"Delete":      func(c *Cache) bool { return c.Delete("k") },
		"Size":        func(c *Cache) bool { return c.Size() == 1 },
	}
	synctest.Test(t, func(t *testing.T) {
		for method, found := range found {
			for _, ttl := range []time.Duration{1, time.Millisecond, time.Second, 25 * 365 * 24 * time.Hour} {
				if ttl > time.Hour && method != "Get" {
					continue // the bubble's clock does not reach that far six times
				}
				early, late := newCache(t, Config{MaxBytes: 1 << 20}), newCache(t, Config{MaxBytes: 1 << 20})
				require.NoError(t, early.Set("k", nil, ttl))
				require.NoError(t, late.Set("k", nil, ttl))
				time.Sleep(ttl - 1)
				assert.True(t, found(early), "%s just before %v", method, ttl)
				time.Sleep(time.Nanosecond)
				assert.False(t, found(late), "%s at %v", method, ttl)
				assert.EqualValues(t, 1, late.Stats().Expirations)
			}
		}
	})
}

func TestTheLongestTTLDoesNotOverflow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const year = 365 * 24 * time.Hour
		c := newCache(t, Config{MaxBytes: 1 << 20})
		time.Sleep(time.Hour)
		require.NoError(t, c.Set("k", nil, math.MaxInt64))
		time.Sleep(year)
		_, ttl, ok := c.GetWithTTL("k")
		assert.True(t, ok)
		assert.Greater(t, ttl, 290*year)
	})
}

func TestStatsCountReadsButNotPeeks(t *testing.T) {
	c := newCache(t, Config{MaxBytes: 1 << 20})
	fill(t, c, "k", 3, 20, 0)
	read(c, "k", 4)
	c.Peek("absent")
	c.Exists(keyFor("k", 0))
	contents := kura.Stats{Size: 3, Cost: 3 * 48, MaxCost: 1 << 20, Shards: 1}
	counted := contents
	counted.Hits, counted.Misses, counted.HitRatio = 3, 1, 0.75
	assert.Equal(t, counted, c.Stats())

	c.ResetStats()
	assert.Equal(t, contents, c.Stats())

	off, err := New(Config{MaxBytes: 1 << 20})
	require.NoError(t, err)
	fill(t, off, "k", 3, 20, 0)
	read(off, "k", 4)
	assert.Equal(t, contents, off.Stats())
}

func TestAClosedCacheRefusesWritesAndMisses(t *testing.T) {
	c := newCache(t, Config{MaxBytes: 1 << 20})
	require.NoError(t, c.Set("k", nil, 0))
	require.NoError(t, c.Close())
	require.NoError(t, c.Close())
	c.Clear()

	assert.ErrorIs(t, c.Set("k", nil, 0), kura.ErrClosed)
	assert.ErrorIs(t, c.Set("k", nil, -time.Second), kura.ErrClosed)
	assert.ErrorIs(t, c.Set("k", make([]byte, 1<<20), 0), kura.ErrClosed)
	assert.False(t, c.Exists("k"))
	assert.False(t, c.Delete("k"))
	assert.Zero(t, c.Size())
}

func TestSetAndAppendValueAllocateNothing(t *testing.T) {
	c := newCache(t, Config{MaxBytes: 2 << 20, ShardCount: 2})
	value, buf := make([]byte, 5000), make([]byte, 0, 5000)
	i := 0
	churn := func() {
		for range 10_000 {
			i++
			var raw [16]byte
			key := string(strconv.AppendInt(raw[:0], int64(i%7001), 10)) // stays on the stack
			_ = c.Set(key, value[:i*37%len(value)], time.Hour)
			buf, _ = c.AppendValue(buf[:0], key)
		}
	}
	churn()
	assert.Zero(t, testing.AllocsPerRun(3, churn))
}

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestTheHeapFollowsTheContentsUpToTheLimit(t *testing.T) {
	const limit = 8 << 20
	base := liveHeap()
	c := newCache(t, Config{MaxBytes: limit})
	assert.Less(t, liveHeap()-base, int64(64<<10), "empty")
	fill(t, c, "k", 1000, 100, time.Hour)
	assert.Less(t, liveHeap()-base, int64(limit/16), "nearly empty")
	fill(t, c, "k", 200_000, 1, time.Hour)
	assert.InEpsilon(t, limit, liveHeap()-base, 0.02, "full")
	c.Clear()
	assert.Less(t, liveHeap()-base, int64(64<<10), "cleared")
}
