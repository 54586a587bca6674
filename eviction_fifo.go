package kura

import "github.com/kura-cache/kura/internal/prefetch"

// fifo keeps entries in the order of their insertion.
type fifo[K comparable, V any] struct {
	order queue[K, V]
	now   uint32   // counts the entries sent to the back
	_     [44]byte // so that no other shard's policy shares the line
}

func (p *fifo[K, V]) add(e *entry[K, V]) {
	p.restamp(e)
	p.order.push(e)
}

func (p *fifo[K, V]) restamp(e *entry[K, V]) {
	p.now++
	e.stamp = p.now
}

func (p *fifo[K, V]) hit(*entry[K, V]) {}

func (p *fifo[K, V]) overwrite(old, e *entry[K, V]) {
	if old != e {
		p.order.replace(old, e)
	}
}

func (p *fifo[K, V]) remove(e *entry[K, V]) {
	p.order.remove(e)
}

func (p *fifo[K, V]) victim(d demand[K, V]) (*entry[K, V], RemovalCause) {
	return p.order.oldestExcept(d.spare), Evicted
}

func (p *fifo[K, V]) heat(e *entry[K, V]) heat {
	return heatOf(0, p.now-e.stamp)
}

func (p *fifo[K, V]) prefetch() {
	prefetch.Line(p)
}

func (p *fifo[K, V]) reset() {
	*p = fifo[K, V]{}
}
