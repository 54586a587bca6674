package middleware

import "sync/atomic"

// A budget is the memory that all captures share.
type budget struct {
	limit int64
	used  atomic.Int64
}

func (b *budget) reserve(n int64) bool {
	for {
		used := b.used.Load()
		if n > b.limit-used {
			return false
		}
		if b.used.CompareAndSwap(used, used+n) {
			return true
		}
	}
}

// A capture is a copy of a body that a handler is writing. Its whole capacity is
// charged to the budget.
type capture struct {
	budget *budget
	data   []byte
}

// append adds p, or reports false if the budget has no room for it. The body will
// not be longer than limit, so neither is the room made for it.
func (c *capture) append(p []byte, limit int64) bool {
	need, have := int64(len(c.data))+int64(len(p)), int64(cap(c.data))
	if need > have {
		size := min(max(need, 2*have), limit)
		if !c.budget.reserve(size - have) {
			return false
		}
		c.data = append(make([]byte, 0, size), c.data...)
	}
	c.data = append(c.data, p...)
	return true
}

// trimmed returns the body with no spare capacity, since it may be kept for long.
func (c *capture) trimmed() []byte {
	if spare := cap(c.data) - len(c.data); spare > 0 {
		c.data = append(make([]byte, 0, len(c.data)), c.data...)
		c.budget.used.Add(-int64(spare))
	}
	return c.data
}

// free returns the capture's memory to the budget.
func (c *capture) free() {
	if c.data != nil {
		c.budget.used.Add(-int64(cap(c.data)))
		c.data = nil
	}
}
