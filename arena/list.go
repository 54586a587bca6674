package arena

// A list is a doubly linked list of blocks, through their prev and next links.
type list struct {
	oldest, newest ref
}

func (l *list) push(m *memory, r ref) {
	b := m.block(r)
	b.prev().set(l.newest)
	b.next().set(0)
	l.setNext(m, l.newest, r)
	l.newest = r
}

func (l *list) remove(m *memory, b block) {
	prev, next := b.prev().get(), b.next().get()
	l.setNext(m, prev, next)
	l.setPrev(m, next, prev)
}

// moved tells the neighbours of a block that it has been copied to r.
func (l *list) moved(m *memory, r ref) {
	b := m.block(r)
	l.setNext(m, b.prev().get(), r)
	l.setPrev(m, b.next().get(), r)
}

func (l *list) setNext(m *memory, of, to ref) {
	if of == 0 {
		l.oldest = to
	} else {
		m.block(of).next().set(to)
	}
}

func (l *list) setPrev(m *memory, of, to ref) {
	if of == 0 {
		l.newest = to
	} else {
		m.block(of).prev().set(to)
	}
}
