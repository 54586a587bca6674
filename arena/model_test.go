package arena

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura"
)

var hashMasks = map[string]uint64{"good": math.MaxUint64, "truncated": 1<<32 | 0b101, "constant": 0}

func TestBehavesLikeAMapThatOnlyLosesWhatItEvicts(t *testing.T) {
	configs := []Config{
		{MaxBytes: minBytes},
		{MaxBytes: 50_000, DefaultTTL: 40 * time.Millisecond},
		{MaxBytes: 512 << 10, ShardCount: 4, DefaultTTL: kura.NoExpiration},
	}
	for name, mask := range hashMasks {
		for i, cfg := range configs {
			t.Run(fmt.Sprint(name, "/", cfg.MaxBytes), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					m := newModel(t, cfg, mask, rand.New(rand.NewPCG(uint64(i), mask)))
					for range 600 {
						m.step()
					}
					require.Positive(t, m.evicted, "the run never filled the cache")
				})
			})
		}
	}
}

func FuzzModel(f *testing.F) {
	f.Add(uint64(1), uint32(20_000), uint8(2), uint64(math.MaxUint64))
	f.Fuzz(func(t *testing.T, seed uint64, size uint32, shards uint8, mask uint64) {
		synctest.Test(t, func(t *testing.T) {
			cfg := Config{MaxBytes: minBytes + int64(size%(1<<20)), ShardCount: int(shards)}
			m := newModel(t, cfg, mask, rand.New(rand.NewPCG(seed, 0)))
			for range 400 {
				m.step()
			}
		})
	})
}

type modelEntry struct {
	value    []byte
	deadline time.Time // zero is never
}

// A model applies random operations to a cache and to a map, and compares them.
type model struct {
	t       *testing.T
	rng     *rand.Rand
	cache   *Cache
	entries map[string]modelEntry
	noise   []byte // values are cut from this

	hits, misses, evicted int64
}

func newModel(t *testing.T, cfg Config, hashMask uint64, rng *rand.Rand) *model {
	c := newCache(t, cfg)
	c.hashMask = hashMask
	m := &model{t: t, rng: rng, cache: c, entries: map[string]modelEntry{}, noise: make([]byte, 2*c.maxEntry+256)}
	for i := range m.noise {
		m.noise[i] = byte(rng.Uint32())
	}
	return m
}

func (m *model) step() {
	key := m.randomKey()
	switch op := m.rng.IntN(1000); {
	case op < 550:
		m.set(key, m.randomValue(), m.randomTTL())
	case op < 820:
		m.get(key)
	case op < 900:
		_, present := m.entries[key]
		require.Equal(m.t, present, m.cache.Delete(key))
		delete(m.entries, key)
	case op < 980:
		m.passTime(time.Duration(m.rng.IntN(5)) * time.Millisecond)
	case op < 999:
		m.compareAll()
	default:
		m.cache.Clear()
		clear(m.entries)
	}
	check(m.t, m.cache)
}

// randomKey returns one of 150 keys. Some span blocks and differ only at the end.
func (m *model) randomKey() string {
	switch n := m.rng.IntN(150); {
	case n == 0:
		return ""
	case n%25 == 0:
		return strings.Repeat("k", 300) + strconv.Itoa(n)
	default:
		return strconv.Itoa(n)
	}
}

func (m *model) randomValue() []byte {
	most := int(m.cache.maxEntry)
	limits := []int{1, 20, 100, 300, most / 8, most / 2, most, most + most/8}
	return m.noise[m.rng.IntN(200):][:m.rng.IntN(limits[m.rng.IntN(len(limits))])]
}

func (m *model) randomTTL() time.Duration {
	ttls := []time.Duration{
		kura.DefaultExpiration, kura.NoExpiration, kura.NoExpiration, kura.KeepExpiration, kura.KeepExpiration,
		-3, time.Hour, time.Millisecond, 10 * time.Millisecond, time.Duration(1+m.rng.IntN(100)) * time.Millisecond,
	}
	return ttls[m.rng.IntN(len(ttls))]
}

func (m *model) set(key string, value []byte, ttl time.Duration) {
	err := m.cache.Set(key, value, ttl)
	old, present := m.entries[key]
	delete(m.entries, key)
	if int64(len(key)+len(value)) > m.cache.cfg.MaxBytes/8 {
		require.ErrorIs(m.t, err, kura.ErrTooLarge)
	} else {
		require.NoError(m.t, err)
		if ttl == kura.DefaultExpiration || ttl == kura.KeepExpiration && !present {
			ttl = m.cache.cfg.DefaultTTL
		}
		switch {
		case ttl == kura.KeepExpiration:
			m.entries[key] = modelEntry{value, old.deadline}
		case ttl > 0:
			m.entries[key] = modelEntry{value, time.Now().Add(ttl)}
		case ttl >= kura.NoExpiration:
			m.entries[key] = modelEntry{value: value}
		}
	}
	m.compare(key)
	m.forgetEvicted()
}

// forgetEvicted drops what the cache has lost, which must be exactly as much
// as it says it has evicted.
func (m *model) forgetEvicted() {
	for key := range m.entries {
		if !m.cache.Exists(key) {
			delete(m.entries, key)
			m.evicted++
		}
	}
	var counted int64 // not through Stats, which would sweep
	for i := range m.cache.shards {
		counted += m.cache.shards[i].counts.evictions
	}
	require.Equal(m.t, m.evicted, counted)
}

func (m *model) get(key string) {
	want, present := m.entries[key]
	value, ttl, ok := m.cache.GetWithTTL(key)
	require.Equal(m.t, present, ok)
	require.True(m.t, bytes.Equal(want.value, value), "wrong value for %q", key)
	switch {
	case !ok:
		m.misses++
		return
	case want.deadline.IsZero():
		require.Equal(m.t, kura.NoExpiration, ttl)
	default:
		require.Equal(m.t, time.Until(want.deadline), ttl)
	}
	m.hits++
}

func (m *model) passTime(d time.Duration) {
	time.Sleep(d)
	for key, e := range m.entries {
		if !e.deadline.IsZero() && !time.Now().Before(e.deadline) {
			delete(m.entries, key)
		}
	}
}

func (m *model) compare(key string) {
	want, present := m.entries[key]
	value, ok := m.cache.Peek(key)
	require.Equal(m.t, present, ok, "presence of %q", key)
	require.True(m.t, bytes.Equal(want.value, value), "wrong value for %q", key)
}

func (m *model) compareAll() {
	for key := range m.entries {
		m.compare(key)
	}
	st := m.cache.Stats()
	require.EqualValues(m.t, len(m.entries), st.Size)
	require.Equal(m.t, m.hits, st.Hits)
	require.Equal(m.t, m.misses, st.Misses)
}
