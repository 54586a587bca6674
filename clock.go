package kura

import (
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// An instant is a time in monotonic nanoseconds since the cache was made.
type instant = int64

const (
	never   instant = math.MaxInt64 // the deadline of an entry that has none
	longAgo instant = math.MinInt64 // the deadline of a value written already expired
)

// after returns t+d for a d that is not negative. It saturates just short of
// never, so that a very long TTL is still a TTL.
func after(t instant, d time.Duration) instant {
	if sum := t + int64(d); sum >= t && sum != never {
		return sum
	}
	return never - 1
}

// A clock tells the time, exactly or to a resolution.
type clock struct {
	start      time.Time
	resolution time.Duration

	// cached is the reading that hits share, or longAgo. A timer discards it
	// rather than renews it, so an idle cache has no timer running.
	cached atomic.Int64

	mu    sync.Mutex // guards timer
	timer *time.Timer
}

func newClock(resolution time.Duration) *clock {
	c := &clock{start: time.Now(), resolution: resolution}
	c.discard()
	return c
}

func (c *clock) now() instant {
	return int64(time.Since(c.start))
}

// until returns the time left before t, which is at least a nanosecond.
func (c *clock) until(t instant) time.Duration {
	now := c.now()
	if t <= now {
		return 1
	}
	return time.Duration(min(uint64(t-now), math.MaxInt64))
}

// recent returns a time that is no older than the resolution.
func (c *clock) recent() instant {
	if c.resolution == 0 {
		return int64(time.Since(c.start))
	}
	if t := c.cached.Load(); t != longAgo {
		return t
	}
	return c.renew()
}

func (c *clock) renew() instant {
	c.mu.Lock()
	defer c.mu.Unlock()
	t := c.now()
	c.cached.Store(t)
	if c.timer == nil {
		c.timer = time.AfterFunc(c.resolution, c.discard)
	} else {
		c.timer.Reset(c.resolution)
	}
	return t
}

func (c *clock) discard() {
	c.cached.Store(longAgo)
}

func (c *clock) stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.timer != nil {
		c.timer.Stop()
	}
	c.discard()
}

// A moment is the time of one operation. It reads the clock when first asked,
// so an operation that meets no deadline never does.
type moment struct {
	t    instant
	read bool
}

func (m *moment) time(c *clock) instant {
	if !m.read {
		m.t, m.read = c.now(), true
	}
	return m.t
}

// reached reports whether the deadline has come.
func (m *moment) reached(c *clock, deadline instant) bool {
	return deadline != never && deadline <= m.time(c)
}
