package arena

import (
	"iter"
	"math/bits"
)

// A page holds blocks of one class. A freed block becomes a hole, which the
// next entry of that class fills. Once a class has a page's worth of holes,
// one page's blocks can move into the others' holes, and that page goes back
// to the pool. So no class keeps memory that it no longer needs, and freeing a
// block costs at most one move, amortised.
//
// Moving changes refs. It happens only in compact, and callers hold no ref
// across that.

// holes are the free blocks of one class.
type holes struct {
	list
	n int
}

func (s *shard) sizeOf(b block) int { return s.layout.classes[b.class()].size }

// blocksOf yields the blocks of a page of class c, from the last to the first.
func (s *shard) blocksOf(p page, c class) iter.Seq[ref] {
	return func(yield func(ref) bool) {
		cs := s.layout.classes[c]
		for i := cs.perPage - 1; i >= 0; i-- {
			if !yield(ref(p) + 1 + ref(i*cs.size>>s.unitShift)) {
				return
			}
		}
	}
}

// pagesFor returns how many more pages the shard needs to carry out p.
func (s *shard) pagesFor(p *plan) int {
	pages := 0
	for _, r := range p.runs[:p.n] {
		if short := int(r.blocks) - s.holes[r.class].n; short > 0 {
			perPage := s.layout.classes[r.class].perPage
			pages += (short + perPage - 1) / perPage
		}
	}
	return pages
}

// allocate links the blocks of p into an entry whose head has flags f. It
// returns the head and the blocks' total size. The pages needed are in s.spare.
func (s *shard) allocate(p *plan, f flags) (head ref, size int64) {
	var last ref
	for _, run := range p.runs[:p.n] {
		size += int64(run.blocks) * int64(s.layout.classes[run.class].size)
		for range run.blocks {
			r := s.takeHole(run.class)
			b := s.block(r)
			if last == 0 {
				head = r
				b.setFlags(f)
			} else {
				b.setFlags(isPiece)
				b.prev().set(last)
				b.next().set(0)
				s.block(last).pieceLink().set(r)
			}
			last = r
		}
	}
	return head, size
}

// entrySize returns the total size of an entry's blocks.
func (s *shard) entrySize(head block) int64 {
	size := int64(s.sizeOf(head))
	for r := head.nextPiece(); r != 0; r = s.block(r).nextPiece() {
		size += int64(s.sizeOf(s.block(r)))
	}
	return size
}

// free makes holes of an entry's blocks.
func (s *shard) free(head ref) {
	for r := head; r != 0; {
		b := s.block(r)
		next := b.nextPiece()
		s.addHole(r, b.class())
		r = next
	}
}

func (s *shard) addHole(r ref, c class) {
	b := s.block(r)
	b.setFlags(0)
	b[classAt] = byte(c)
	h := &s.holes[c]
	h.push(&s.memory, r)
	if h.n++; h.n >= s.layout.classes[c].perPage {
		s.sparse |= 1 << c
	}
}

func (s *shard) dropHole(b block) {
	c := b.class()
	h := &s.holes[c]
	h.remove(&s.memory, b)
	if h.n--; h.n < s.layout.classes[c].perPage {
		s.sparse &^= 1 << c
	}
}

// takeHole takes the newest hole, which is likely to be in the processor's cache.
func (s *shard) takeHole(c class) ref {
	if s.holes[c].n == 0 {
		p := s.usePage()
		s.setSchedulePosition(p, unscheduled)
		for r := range s.blocksOf(p, c) {
			s.addHole(r, c)
		}
	}
	r := s.holes[c].newest
	s.dropHole(s.block(r))
	return r
}

// usePage takes a page from s.spare.
func (s *shard) usePage() page {
	p := s.spare[len(s.spare)-1]
	s.spare = s.spare[:len(s.spare)-1]
	s.pages++
	return p
}

// releasePage puts a page into s.spare, which tidy hands back to the pool.
func (s *shard) releasePage(p page) {
	s.pages--
	s.spare = append(s.spare, p)
}

// compactAny releases a page if some class can spare one.
func (s *shard) compactAny() bool {
	if s.sparse == 0 {
		return false
	}
	s.compact(class(bits.TrailingZeros64(s.sparse)))
	return true
}

// compactSurplus releases pages but leaves each class half a page of holes,
// or one that hovers at a page's edge would take and give it on every write.
func (s *shard) compactSurplus() {
	for set := s.sparse; set != 0; set &= set - 1 {
		c := class(bits.TrailingZeros64(set))
		for perPage := s.layout.classes[c].perPage; s.holes[c].n >= perPage+perPage/2; {
			s.compact(c)
		}
	}
}

// compact empties one page of a sparse class and releases it.
func (s *shard) compact(c class) {
	// Entries tend to leave in the order they came, so the page of the oldest
	// hole is often empty already.
	p := s.pageOf(s.holes[c].oldest)
	for r := range s.blocksOf(p, c) {
		if b := s.block(r); b.isHole() {
			s.dropHole(b)
		}
	}
	for r := range s.blocksOf(p, c) {
		if !s.block(r).isHole() {
			s.move(r, s.takeHole(c))
		}
	}
	s.unschedule(p)
	s.releasePage(p)
}

// move copies a block and redirects everything that refers to it.
func (s *shard) move(from, to ref) {
	old, b := s.block(from), s.block(to)
	copy(b, old[:s.sizeOf(old)])
	if next := b.nextPiece(); next != 0 {
		s.block(next).prev().set(to)
	}
	if b.is(isPiece) {
		s.block(b.prev().get()).pieceLink().set(to)
		return
	}
	l, _ := s.bucketOf(b.hash()).linkTo(&s.memory, from)
	l.set(to)
	s.queueOf(b).moved(&s.memory, to)
	s.schedule(to, b.deadline())
}
