package kuraredis

// How replicas stay in step
//
// Redis holds the value that counts. A local copy is made only inside the local
// cache's GetOrLoad, from a value that Redis has just returned or accepted, and
// an announcement removes it with the local cache's Delete, which also wins over
// a load in flight. Four races remain. A and B are replicas.
//
// 1. A load is overtaken by a write.
//
//	A: misses, reads v1 from the database
//	B: commits v2, calls Delete (the key is absent, so nothing changes)
//	A: stores v1
//
// So a miss leaves a lease in the key's own place, and a load is stored only if
// its lease is still there. Every write replaces or removes the lease. So do
// expiry, eviction and an empty restart: losing the guard refuses the load,
// where losing a tombstone or a version counter would admit it. Replicas that
// miss together share the lease, and the first to finish stores. A value that
// Redis refused goes to its callers and is not kept.
//
// 2. A copy is overtaken by its announcement.
//
//	A: fetches v1
//	B: sets v2 and announces it
//	A: hears, has nothing to drop, keeps v1
//
// The write and its announcement are one script, on one key and so in one slot,
// and A was subscribed before it fetched. The announcement therefore finds
// either the copy or the load that is making it. A writer is no exception: it
// keeps nothing of what it wrote and obeys its own announcement, since it cannot
// tell whether another's write came just before or just after.
//
// 3. An announcement is lost.
//
//	A: holds v1, its connection goes silent
//	B: sets v2 and announces it
//	A: serves v1 for ever
//
// Redis delivers in order on one connection and keeps nothing for a subscriber
// who is away. So the answer to a ping proves that all before it was heard, and
// any error, late answer or reconnection means that A is cut off: it drops its
// copies and keeps none until it is subscribed again. The proof covers only what
// was published on that same server. Cluster forwards messages between nodes but
// loses them with a link, and a node can restart empty unseen by the others'
// subscribers, so A subscribes on every primary and puts up with duplicates. A
// deposed primary still answers pings, so each heartbeat also asks the servers
// that take writes now whether they have A's subscription.
//
// 4. A write that was given up arrives after all.
//
//	A: sends v1, times out, returns an error
//	B: sets v2
//	Redis: receives v1
//
// So a Set carries the moment, on Redis's clock, at which its caller stops
// waiting, and is refused after it. One that arrives in time but whose reply is
// lost is announced like any other. A late Delete costs only a load, and is let
// through.

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/kura-cache/kura"
)

// Redis does not undo a script that fails halfway, so each one announces before
// it writes. Nobody can read in between, and a needless drop is harmless.
var (
	// fetchScript returns {value, its PTTL} or {lease, 0}. A key of another type
	// reads as the empty string, which is no valid envelope. The server's time in
	// the lease keeps a command that the client sent twice from reviving it.
	fetchScript = redis.NewScript(`
local header, nonce, leaseTTL, unwanted, channel, drop = unpack(ARGV)
local held = redis.pcall('GET', KEYS[1])
if type(held) == 'table' then
	if not string.find(held.err, 'WRONGTYPE', 1, true) then return held end
	held = ''
end
if held == unwanted then
	redis.call('PUBLISH', channel, drop)
	held = false
end
if not held then
	local now = redis.call('TIME')
	held = header .. nonce .. now[1] .. '.' .. now[2]
elseif string.sub(held, 1, #header) ~= header then
	return {held, redis.call('PTTL', KEYS[1])}
end
redis.call('SET', KEYS[1], held, 'PX', leaseTTL)
return {held, 0}`)

	// fillScript returns 1 if it stored the value.
	fillScript = redis.NewScript(`
local lease, value, ttl = unpack(ARGV)
if redis.pcall('GET', KEYS[1]) ~= lease then return 0 end
if ttl == '-1' then
	redis.call('SET', KEYS[1], value)
else
	redis.call('SET', KEYS[1], value, 'PX', ttl)
end
return 1`)

	// setScript returns {1 if it stored the value, the server's time}.
	setScript = redis.NewScript(`
local channel, drop, value, ttl, keepIf, deadline = unpack(ARGV)
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if now >= tonumber(deadline) then return {0, now} end
redis.call('PUBLISH', channel, drop)
if keepIf ~= '' and redis.pcall('GETRANGE', KEYS[1], 0, #keepIf - 1) == keepIf then
	redis.call('SET', KEYS[1], value, 'KEEPTTL')
elseif ttl == '-1' then
	redis.call('SET', KEYS[1], value)
else
	redis.call('SET', KEYS[1], value, 'PX', ttl)
end
return {1, now}`)

	deleteScript = redis.NewScript(`
redis.call('PUBLISH', ARGV[1], ARGV[2])
return redis.call('DEL', KEYS[1])`)
)

// A store is a tier's keys in Redis. It deals in keys as text and values in
// their envelopes.
type store struct {
	link     *link
	prefix   prefix
	leaseTTL time.Duration

	clock   atomic.Pointer[clockReading] // the latest; nil before the first Set
	failing atomic.Bool                  // the latest exchange failed
}

// A clockReading says that Redis's clock had reached unixMilli by a local time.
type clockReading struct {
	unixMilli int64
	by        time.Time
}

// at returns a time that Redis's clock will have reached, at the least, at t.
func (r *clockReading) at(t time.Time) int64 {
	if r == nil {
		return 0
	}
	return r.unixMilli + t.Sub(r.by).Milliseconds()
}

// A lifetime is a TTL and the moment from which it runs. The zero one is over.
type lifetime struct {
	ttl  time.Duration // or kura.NoExpiration
	from time.Time
}

// expired is a TTL that is over. Those from 0 to -2 have other meanings.
const expired = -time.Second

// left returns what remains, less margin: a positive TTL, kura.NoExpiration or
// expired.
func (l lifetime) left(margin time.Duration) time.Duration {
	if l.ttl == kura.NoExpiration {
		return l.ttl
	}
	if usable, spent := l.ttl-margin, time.Since(l.from); usable > spent {
		return usable - spent
	}
	return expired
}

// millis rounds a positive TTL up to Redis's unit; kura.NoExpiration is -1.
func millis(ttl time.Duration) int64 {
	if ttl == kura.NoExpiration {
		return -1
	}
	return (ttl - 1).Milliseconds() + 1
}

// A holding is what Redis has under a key: a value or a lease.
type holding struct {
	data string
	life lifetime // of a value; it ends no later than in Redis
}

func (h holding) isLease() bool { return strings.HasPrefix(h.data, leaseHeader) }

// fetch returns the key's value, or else a lease on it. An unwanted value, if it
// is still there, is dropped on all replicas and gives way to a lease.
func (s *store) fetch(ctx context.Context, key string, unwanted *holding) (holding, error) {
	args := []any{leaseHeader, rand.Text(), millis(s.leaseTTL)}
	if unwanted != nil {
		args = append(args, unwanted.data, s.prefix.dropChannel(), dropHeader+key)
	}
	sent := time.Now()
	reply, err := s.run(ctx, fetchScript, key, args...)
	if err != nil {
		return holding{}, err
	}
	if fields, _ := reply.Slice(); len(fields) == 2 {
		data, isData := fields[0].(string)
		pttl, isTTL := fields[1].(int64)
		if isData && isTTL {
			return holding{data, lifetime{fromMillis(pttl), sent}}, nil
		}
	}
	return holding{}, fmt.Errorf("unexpected reply of type %T", reply.Val())
}

// fromMillis reverses millis, and saturates.
func fromMillis(ms int64) time.Duration {
	const most = int64(1<<63-1) / int64(time.Millisecond)
	if ms == -1 {
		return kura.NoExpiration
	}
	return time.Duration(min(ms, most)) * time.Millisecond
}

// fill stores a loaded value if lease is still in place, and reports whether it was.
func (s *store) fill(ctx context.Context, key, lease string, value []byte, ttl time.Duration) (bool, error) {
	reply, err := s.run(ctx, fillScript, key, lease, value, millis(ttl))
	if err != nil {
		return false, err
	}
	return reply.Bool()
}

// set stores a value and announces it. With keep, the key's present deadline
// takes the place of ttl if it holds a value.
func (s *store) set(ctx context.Context, key string, value []byte, ttl time.Duration, keep bool) error {
	keepIf := ""
	if keep {
		keepIf = valueHeader
	}
	keys, channel := []string{s.prefix.key(key)}, s.prefix.dropChannel()
	_, err := within(ctx, s.link, s.link.cfg.Timeout, func(ctx context.Context) (struct{}, error) {
		deadline, _ := ctx.Deadline()
		// A refusal that comes back in time shows that the clock reading was
		// missing or off, and brings a better one.
		for clock := s.clock.Load(); ctx.Err() == nil; {
			reply, err := setScript.Run(ctx, s.link.client, keys, channel, dropHeader+key, value, millis(ttl), keepIf, clock.at(deadline)).Int64Slice()
			if err != nil {
				return struct{}{}, err
			}
			clock = &clockReading{unixMilli: reply[1], by: time.Now()}
			s.clock.Store(clock)
			if reply[0] == 1 {
				return struct{}{}, nil
			}
		}
		return struct{}{}, ctx.Err()
	})
	return s.note(err)
}

// delete removes the key's value or lease and announces it.
func (s *store) delete(ctx context.Context, key string) error {
	_, err := s.run(ctx, deleteScript, key, s.prefix.dropChannel(), dropHeader+key)
	return err
}

func (s *store) run(ctx context.Context, script *redis.Script, key string, args ...any) (*redis.Cmd, error) {
	reply, err := s.link.run(ctx, script, s.prefix.key(key), args...)
	return reply, s.note(err)
}

// note records how an exchange ended, and returns its error.
func (s *store) note(err error) error {
	if !errors.Is(err, context.Canceled) {
		s.failing.Store(err != nil)
	}
	return err
}
