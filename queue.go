package kura

// A queue is a list of entries from the oldest to the newest, linked through
// the entries themselves.
type queue[K comparable, V any] struct {
	oldest, newest *entry[K, V]
}

func (q *queue[K, V]) push(e *entry[K, V]) {
	q.insertAfter(q.newest, e)
}

// insertAfter puts e after prev, or first if prev is nil.
func (q *queue[K, V]) insertAfter(prev, e *entry[K, V]) {
	next := q.oldest
	if prev != nil {
		next = prev.next
	}
	q.link(prev, e)
	q.link(e, next)
}

func (q *queue[K, V]) remove(e *entry[K, V]) {
	q.link(e.prev, e.next)
	e.prev, e.next = nil, nil
}

func (q *queue[K, V]) moveToBack(e *entry[K, V]) {
	if e != q.newest {
		q.link(e.prev, e.next)
		q.push(e)
	}
}

// replace gives e the place of old, and what the policy knew about old.
func (q *queue[K, V]) replace(old, e *entry[K, V]) {
	e.stamp, e.note = old.stamp, old.note
	q.link(old.prev, e)
	q.link(e, old.next)
	old.prev, old.next = nil, nil
}

// link makes a and b neighbours. Nil stands for an end of the queue.
func (q *queue[K, V]) link(a, b *entry[K, V]) {
	if a == nil {
		q.oldest = b
	} else {
		a.next = b
	}
	if b == nil {
		q.newest = a
	} else {
		b.prev = a
	}
}

// oldestExcept returns the oldest entry other than spare, or nil.
func (q *queue[K, V]) oldestExcept(spare *entry[K, V]) *entry[K, V] {
	if spare != nil && q.oldest == spare {
		return spare.next
	}
	return q.oldest
}
