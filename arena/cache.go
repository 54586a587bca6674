package arena

import (
	"fmt"
	"hash/maphash"
	"math"
	"sync"
	"time"

	"github.com/kura-cache/kura"
)

// entryShare is the most that one entry may take of MaxBytes, as a divisor.
const entryShare = 8

// A Cache maps strings to byte slices within a limit of bytes. Create one with
// [New]. It is safe for concurrent use, and operations on one key are
// linearizable.
type Cache struct {
	shards   []shard
	seed     maphash.Seed
	hashMask uint64 // all ones, except in tests that force collisions
	maxEntry int64
	cfg      Config
	clock    clock
	pool     *pool

	collecting sync.Mutex // guards what follows; taken before a shard's lock
	collected  []page
	donor      int
	closed     bool // as in every shard
}

// New returns an empty cache, or the error from [Config.Validate]. It allocates
// no slab until an entry needs one.
func New(cfg Config) (*Cache, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	shards := cfg.shards()
	c := &Cache{
		shards:   make([]shard, shards),
		seed:     maphash.MakeSeed(),
		hashMask: math.MaxUint64,
		maxEntry: cfg.MaxBytes / entryShare,
		cfg:      cfg,
		clock:    clock{start: time.Now()},
		pool:     &pool{layout: newLayout(cfg.MaxBytes, shards)},
	}
	c.pool.reset()
	for i := range c.shards {
		c.shards[i] = shard{layout: c.pool.layout, pool: c.pool, clock: &c.clock, peers: c.shards, turn: uint(i) * visitEvery}
	}
	return c, nil
}

// locate returns the shard for key, and other bits of its hash for use there.
func (c *Cache) locate(key string) (*shard, uint32) {
	hash := maphash.String(c.seed, key) & c.hashMask
	return &c.shards[hash>>32&uint64(len(c.shards)-1)], uint32(hash)
}

// Set stores a copy of value under key, evicting other entries if the cache is
// full. When it returns nil, Get returns the value until it expires or another
// write removes it.
//
// ttl is a positive duration, [kura.DefaultExpiration], [kura.NoExpiration] or
// [kura.KeepExpiration]. Any other negative ttl leaves the key absent.
//
// If key and value are together longer than an eighth of MaxBytes, Set removes
// the key, evicts nothing and returns an error that wraps [kura.ErrTooLarge].
// After Close it returns [kura.ErrClosed].
func (c *Cache) Set(key string, value []byte, ttl time.Duration) error {
	s, hash := c.locate(key)
	if size := int64(len(key)) + int64(len(value)); size > c.maxEntry {
		if _, err := s.delete(key, hash); err != nil {
			return err
		}
		return fmt.Errorf("%w: the key and value take %d bytes, and the most for one entry is %d", kura.ErrTooLarge, size, c.maxEntry)
	}

	it := item{key: key, value: value, hash: hash, deadline: never, keepDeadline: ttl == kura.KeepExpiration}
	switch {
	case ttl == kura.DefaultExpiration || ttl == kura.KeepExpiration:
		ttl = c.cfg.DefaultTTL
	case ttl < 0 && ttl != kura.NoExpiration:
		_, err := s.delete(key, hash)
		return err
	}
	if ttl > 0 {
		it.deadline = c.clock.after(ttl)
	}

	short, err := s.set(&it, nil)
	if short > 0 {
		return c.setWithHelp(s, &it, short)
	}
	return err
}

// Get returns a copy of the value for key, or nil and false.
func (c *Cache) Get(key string) ([]byte, bool) {
	value, _, ok := c.GetWithTTL(key)
	return value, ok
}

// GetWithTTL is like Get and also returns the time that the entry has left, or
// [kura.NoExpiration] if it has no deadline.
func (c *Cache) GetWithTTL(key string) ([]byte, time.Duration, bool) {
	s, hash := c.locate(key)
	value, ttl, ok := s.get([]byte{}, key, hash)
	if !ok {
		return nil, 0, false
	}
	return value, ttl, true
}

// AppendValue is like Get but appends the value to dst, so it allocates nothing
// if dst has room. On a miss it returns dst unchanged.
func (c *Cache) AppendValue(dst []byte, key string) ([]byte, bool) {
	s, hash := c.locate(key)
	dst, _, ok := s.get(dst, key, hash)
	return dst, ok
}

// Peek is like Get but counts as neither a use, a hit nor a miss.
func (c *Cache) Peek(key string) ([]byte, bool) {
	s, hash := c.locate(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	r, b, _ := s.lookUp(key, hash)
	if r == 0 {
		return nil, false
	}
	return s.appendValue([]byte{}, b), true
}

// Exists reports whether key is present. It counts as neither a use, a hit nor
// a miss.
func (c *Cache) Exists(key string) bool {
	s, hash := c.locate(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	r, _, _ := s.lookUp(key, hash)
	return r != 0
}

// Delete removes key and reports whether it was present.
func (c *Cache) Delete(key string) bool {
	s, hash := c.locate(key)
	found, _ := s.delete(key, hash) // a closed cache has nothing to find
	return found
}

// TriggerCleanup frees the space of every expired entry. Writes do so by
// themselves when they need it, so few programs have to call this.
func (c *Cache) TriggerCleanup() {
	now := c.clock.now()
	for i := range c.shards {
		c.shards[i].cleanUp(now)
	}
}

// Clear removes every entry and leaves the slabs to the garbage collector. It
// keeps the statistics.
func (c *Cache) Clear() { c.clear(false) }

// Close clears the cache for good: afterwards Set returns [kura.ErrClosed] and
// reads miss. It may be repeated, may race with any method, and returns nil.
func (c *Cache) Close() error {
	c.clear(true)
	return nil
}

func (c *Cache) clear(closing bool) {
	// The slabs are shared, so they can go only when nobody holds a page.
	c.collecting.Lock()
	defer c.collecting.Unlock()
	for i := range c.shards {
		c.shards[i].mu.Lock()
	}
	c.pool.reset()
	c.collected = nil
	c.closed = c.closed || closing
	for i := range c.shards {
		s := &c.shards[i]
		s.contents = contents{}
		s.closed = c.closed
		s.mu.Unlock()
	}
}
