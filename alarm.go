package kura

import (
	"time"
	"weak"
)

// An alarm expires one entry of SetWithCallback on time. Each has a timer of its
// own, so a slow callback delays no other. They are kept beside the entries, in
// shard.alarms, so that other entries pay nothing for them.
type alarm[K comparable, V any] struct {
	cache    *Cache[K, V]
	shard    *shard[K, V]
	entry    *entry[K, V]
	onExpire func(K, V)
	timer    *time.Timer
}

func (c *Cache[K, V]) setAlarm(s *shard[K, V], e *entry[K, V], onExpire func(K, V)) {
	a := &alarm[K, V]{cache: c, shard: s, entry: e, onExpire: onExpire}
	a.timer = time.AfterFunc(a.wait(), whileAlive(weak.Make(a), (*alarm[K, V]).ring))
	if s.alarms == nil {
		s.alarms = make(map[*entry[K, V]]*alarm[K, V])
	}
	s.alarms[e] = a
}

func (a *alarm[K, V]) wait() time.Duration {
	return a.cache.clock.until(a.entry.deadline.Load())
}

// resetAlarm follows a change of the entry's deadline.
func (s *shard[K, V]) resetAlarm(e *entry[K, V]) {
	if a := s.alarms[e]; a != nil {
		a.timer.Reset(a.wait())
	}
}

// cancelAlarm returns the callback of the entry's alarm, if it had one.
func (s *shard[K, V]) cancelAlarm(e *entry[K, V]) func(K, V) {
	a := s.alarms[e]
	if a == nil {
		return nil
	}
	a.timer.Stop()
	delete(s.alarms, e)
	if len(s.alarms) == 0 {
		s.alarms = nil
	}
	return a.onExpire
}

func (a *alarm[K, V]) ring() {
	c, s, e := a.cache, a.shard, a.entry
	s.mu.Lock()
	switch {
	case s.alarms[e] != a: // cancelled while the timer was firing
	case e.deadline.Load() > c.clock.now(): // a hit renewed it
		s.resetAlarm(e)
	default:
		c.budget.release(s.remove(e, Expired))
	}
	c.reportLogged(s.unlockTaking(nil))
}
