package arena

import (
	"math"
	"time"
)

// An instant is a reading of a cache's monotonic clock, in nanoseconds.
type instant int64

// never is the deadline of an entry that has none.
const never instant = math.MaxInt64

type clock struct{ start time.Time }

func (c *clock) now() instant { return instant(time.Since(c.start)) }

// after returns the deadline for a positive ttl, saturating just short of never.
func (c *clock) after(ttl time.Duration) instant {
	now := c.now()
	return now + min(instant(ttl), never-1-now)
}

// Expiry is scheduled by page, which costs an entry nothing but its deadline.
// A shard keeps a min-heap of its pages, each with an instant before which none
// of its entries expires. Removing or renewing an entry leaves that instant
// alone: it is then too early, and the next sweep of the page corrects it.
type appointment struct {
	due  instant
	page page
}

// A page's header holds its position in the heap, or unscheduled.
const unscheduled = -1

func (s *shard) schedulePosition(p page) int       { return int(int32(le.Uint32(s.page(p)))) }
func (s *shard) setSchedulePosition(p page, i int) { le.PutUint32(s.page(p), uint32(i)) }

// schedule makes sure that the page of the entry at r is due by its deadline.
func (s *shard) schedule(r ref, deadline instant) {
	if deadline == never {
		return
	}
	a := appointment{due: deadline, page: s.pageOf(r)}
	switch i := s.schedulePosition(a.page); {
	case i == unscheduled:
		s.appointments = append(s.appointments, a)
		s.sift(len(s.appointments)-1, a)
	case deadline < s.appointments[i].due:
		s.sift(i, a)
	}
}

func (s *shard) unschedule(p page) {
	i := s.schedulePosition(p)
	if i == unscheduled {
		return
	}
	s.setSchedulePosition(p, unscheduled)
	n := len(s.appointments) - 1
	last := s.appointments[n]
	s.appointments = s.appointments[:n]
	if i < n {
		s.sift(i, last)
	}
}

// sift puts a into the heap, starting from the vacant position i. It stands in
// for container/heap, whose Push and Pop would allocate.
func (s *shard) sift(i int, a appointment) {
	heap := s.appointments
	place := func(a appointment) {
		heap[i] = a
		s.setSchedulePosition(a.page, i)
	}
	for ; i > 0 && a.due < heap[(i-1)/2].due; i = (i - 1) / 2 {
		place(heap[(i-1)/2])
	}
	for child := 2*i + 1; child < len(heap); i, child = child, 2*child+1 {
		if child+1 < len(heap) && heap[child+1].due < heap[child].due {
			child++
		}
		if heap[child].due >= a.due {
			break
		}
		place(heap[child])
	}
	place(a)
}

// sweep removes the expired entries of one page that is due at now. It reports
// whether there was such a page.
func (s *shard) sweep(now instant) bool {
	if len(s.appointments) == 0 || s.appointments[0].due > now {
		return false
	}
	p, due := s.appointments[0].page, never
	for r := range s.blocksOf(p, s.block(ref(p)+1).class()) {
		if deadline := s.block(r).deadline(); deadline <= now {
			s.expire(r)
		} else {
			due = min(due, deadline)
		}
	}
	if due == never {
		s.unschedule(p)
	} else {
		s.sift(0, appointment{due: due, page: p})
	}
	return true
}

func (s *shard) expire(r ref) {
	s.counts.expirations++
	s.remove(r)
}

// cleanUp removes what has expired by now, letting others in between pages.
func (s *shard) cleanUp(now instant) {
	for more := true; more; {
		s.mu.Lock()
		more = s.sweep(now)
		s.tidy()
		s.mu.Unlock()
	}
}
