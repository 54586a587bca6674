package kura

// lru is a fifo in which every use sends the entry to the back.
type lru[K comparable, V any] struct {
	fifo[K, V]
}

func (p *lru[K, V]) hit(e *entry[K, V]) {
	p.restamp(e)
	p.order.moveToBack(e)
}

func (p *lru[K, V]) overwrite(old, e *entry[K, V]) {
	p.fifo.overwrite(old, e)
	p.hit(e)
}
