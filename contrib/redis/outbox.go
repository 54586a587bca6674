package kuraredis

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"time"

	"github.com/kura-cache/kura"
	"github.com/kura-cache/kura/middleware"
)

const (
	maxWaiting = 16384 // purges not yet published
	maxRecent  = 16384 // messages kept to be repeated

	// A message is closed once its purges reach this size. Redis disconnects a
	// subscriber whose backlog is large.
	batchBytes = 64 << 10
)

// An outbox holds a replica's purges until Redis has taken them, and a while
// longer. A primary that has just been deposed still accepts a message, which
// the replicas that moved on never hear. The sender finds out only when its own
// subscription is cut, so it then repeats what it published lately.
type outbox struct {
	memory time.Duration // how long a published message counts as recent
	wake   chan struct{}

	mu       sync.Mutex
	waiting  []middleware.Purge
	recent   []message // published, oldest first
	repeats  []message // to be published again
	holding  bool      // cut off: recent messages do not age
	closed   bool
	added    uint64        // purges ever added
	queued   uint64        // how many of those came before close
	done     uint64        // how many of those are published
	progress chan struct{} // closed and replaced when done grows
}

// A message is an encoded batch.
type message struct {
	id, data  string
	completes uint64    // the value of done once it is published
	published time.Time // zero until then
}

func newOutbox(memory time.Duration) *outbox {
	return &outbox{memory: memory, wake: make(chan struct{}, 1), progress: make(chan struct{})}
}

// add queues a purge. An error says what happened to it instead.
func (o *outbox) add(p middleware.Purge) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.added++
	if o.closed {
		return fmt.Errorf("kuraredis: a purge will not reach the other replicas: %w", kura.ErrClosed)
	}
	defer o.signal()
	o.queued = o.added
	if len(o.waiting) == maxWaiting {
		o.waiting = []middleware.Purge{{All: true}}
		return fmt.Errorf("kuraredis: more than %d purges are waiting for Redis: the other replicas will be cleared instead", maxWaiting)
	}
	o.waiting = append(o.waiting, p)
	return nil
}

func (o *outbox) signal() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// next waits for a message to publish, and reports false if ctx ends first. Its
// one caller calls published before it asks again.
func (o *outbox) next(ctx context.Context) (message, bool) {
	for {
		if m, ok := o.take(); ok {
			return m, true
		}
		select {
		case <-o.wake:
		case <-ctx.Done():
			return message{}, false
		}
	}
}

func (o *outbox) take() (message, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.repeats) > 0 {
		m := o.repeats[0]
		o.repeats = shift(o.repeats, 1)
		return m, true
	}
	n := 0
	for size := 0; n < len(o.waiting) && size < batchBytes; n++ {
		size += sizeOf(o.waiting[n])
	}
	if n == 0 {
		return message{}, false
	}
	id := rand.Text()
	data := encodeBatch(batch{id, o.waiting[:n]})
	o.waiting = shift(o.waiting, n)
	return message{id: id, data: data, completes: o.queued - uint64(len(o.waiting))}, true
}

// published records that Redis has taken m.
func (o *outbox) published(m message) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !m.published.IsZero() {
		return // a repeat
	}
	o.done = m.completes
	close(o.progress)
	o.progress = make(chan struct{})

	m.published = time.Now()
	o.recent = append(o.recent, m)
	o.forget()
}

// forget lets go of the messages that are no longer recent.
func (o *outbox) forget() {
	n := max(len(o.recent)-maxRecent, 0)
	for !o.holding && n < len(o.recent) && time.Since(o.recent[n].published) > o.memory {
		n++
	}
	o.recent = shift(o.recent, n)
}

// holdRecent keeps the messages that are recent now until repeatRecent.
func (o *outbox) holdRecent() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.forget()
	o.holding = true
}

// repeatRecent queues the recent messages again. A replica that did hear one
// knows it by its id.
func (o *outbox) repeatRecent() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.repeats = append(o.repeats, o.recent...)
	o.repeats = shift(o.repeats, max(len(o.repeats)-maxRecent, 0))
	o.recent, o.holding = nil, false
	o.signal()
}

// mark returns a target for reached that covers every purge added so far.
func (o *outbox) mark() uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.added
}

// reached reports whether the purges up to target are published. If not, the
// channel closes when it is worth asking again.
func (o *outbox) reached(target uint64) (bool, <-chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.done >= target, o.progress
}

// close refuses further purges.
func (o *outbox) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed = true
}

// sizeOf returns about how many bytes p takes in a message.
func sizeOf(p middleware.Purge) int {
	size := 4 + len(p.Pattern)
	for _, s := range p.Tags {
		size += 1 + len(s)
	}
	for _, s := range p.URLs {
		size += 1 + len(s)
	}
	return size
}

// shift removes a queue's first n elements and lets them be collected.
func shift[T any](queue []T, n int) []T {
	clear(queue[:n])
	return queue[n:]
}
