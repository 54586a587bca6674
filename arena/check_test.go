package arena

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
)

// check fails the test unless every internal invariant of c holds. Nothing else
// may be using c.
func check(t testing.TB, c *Cache) {
	t.Helper()
	require.NoError(t, audit(c))
}

// An auditor records the first invariant that it finds broken.
type auditor struct {
	err   error
	owned map[page]bool
}

func (a *auditor) must(ok bool, invariant string) {
	if !ok && a.err == nil {
		a.err = fmt.Errorf("broken invariant: %s", invariant)
	}
}

func (a *auditor) own(p page) {
	a.must(!a.owned[p], "a page has one owner")
	a.owned[p] = true
}

func audit(c *Cache) error {
	a := &auditor{owned: map[page]bool{}}
	inUse := 0
	for i := range c.shards {
		a.shard(c, &c.shards[i])
		inUse += c.shards[i].pages
	}
	for _, p := range c.pool.free {
		a.own(p)
	}
	var allocated int64
	for _, slab := range c.pool.slabs {
		allocated += int64(len(slab))
	}
	l := c.pool.layout
	a.must(allocated <= c.cfg.MaxBytes, "the slabs are within MaxBytes")
	a.must(int64(len(a.owned))<<l.pageShift == allocated, "no page is lost")
	a.must(c.pool.available.Load() == int64(l.pages-inUse), "the pool counts its pages")
	return a.err
}

func (a *auditor) shard(c *Cache, s *shard) {
	blocks := map[ref]bool{}
	claim := func(r ref) {
		a.must(!blocks[r], "a block has one owner")
		blocks[r] = true
	}
	entries := a.queue(c, s, &s.window, claim) + a.queue(c, s, &s.main, claim)
	a.must(entries == s.size(), "size counts the queues' entries")
	a.index(s)
	a.holes(s, claim)

	pages := map[page]class{}
	for r := range blocks {
		pages[s.pageOf(r)] = s.block(r).class()
	}
	scheduled := 0
	for p, class := range pages {
		a.own(p)
		for r := range s.blocksOf(p, class) {
			a.must(blocks[r] && s.block(r).class() == class, "a page is all entries and holes of one class")
		}
		if i := s.schedulePosition(p); i != unscheduled {
			scheduled++
			a.must(s.appointments[i].page == p, "a page knows its appointment")
			a.must(s.appointments[(i-1)/2].due <= s.appointments[i].due, "appointments form a heap")
		}
	}
	a.must(scheduled == len(s.appointments), "every appointment is for a page of the shard")
	a.must(s.pages == len(pages)+len(s.index.directory), "the shard counts its pages")
	a.must(len(s.spare) == 0, "no page is spare between writes")
}

func (a *auditor) list(s *shard, l list, visit func(ref, block)) (n int) {
	var prev ref
	for r := l.oldest; r != 0 && a.err == nil; prev, r = r, s.block(r).next().get() {
		a.must(s.block(r).prev().get() == prev, "a list's links agree")
		visit(r, s.block(r))
		n++
	}
	a.must(l.newest == prev, "a list knows its end")
	return n
}

func (a *auditor) queue(c *Cache, s *shard, q *queue, claim func(ref)) int {
	var bytes int64
	n := a.list(s, q.list, func(r ref, head block) {
		a.must(head.is(isHead) && s.queueOf(head) == q, "a queue holds its own heads")
		for at := r; at != 0; at = s.block(at).nextPiece() {
			claim(at)
			bytes += int64(s.sizeOf(s.block(at)))
			if next := s.block(at).nextPiece(); next != 0 {
				a.must(s.block(next).is(isPiece) && s.block(next).prev().get() == at, "pieces link back")
			}
		}
		key := keyOf(s, head)
		home, hash := c.locate(key)
		found, _ := s.find(key, hash)
		a.must(home == s && found == r, "the index leads to each entry")
		if head.is(hasDeadline) {
			i := s.schedulePosition(s.pageOf(r))
			a.must(i != unscheduled && s.appointments[i].due <= head.deadline(), "a page is due by its deadlines")
		}
	})
	a.must(n == q.entries && bytes == q.bytes, "a queue counts its entries and bytes")
	return n
}

func (a *auditor) index(s *shard) {
	indexed := 0
	for i := range s.index.buckets {
		b := s.bucketAt(i)
		for slot, tag := range b.tags() {
			a.must((tag == 0) == (b.slot(slot).get() == 0), "a slot is vacant just when its tag is")
			a.must(tag != 0 || b.overflow().get() == 0, "only a full bucket overflows")
			if tag != 0 {
				indexed++
			}
		}
		for r := b.overflow().get(); r != 0 && indexed <= s.size(); r = s.block(r).chain().get() {
			indexed++
		}
	}
	buckets := int(s.index.buckets)
	a.must(indexed == s.size(), "the index holds only the entries")
	a.must(s.size() <= maxLoad*buckets && s.size() >= minLoad*(buckets-1), "the index follows the size")
	perPage := 1 << s.layout.pageShift / bucketSize
	a.must(len(s.index.directory) == (buckets+perPage-1)/perPage, "the index holds only the pages it needs")
	for _, p := range s.index.directory {
		a.own(p)
	}
}

func (a *auditor) holes(s *shard, claim func(ref)) {
	for c, h := range s.holes {
		n := a.list(s, h.list, func(r ref, b block) {
			a.must(b.isHole() && b.class() == class(c), "a class lists its own holes")
			claim(r)
		})
		perPage := s.layout.classes[c].perPage
		a.must(n == h.n, "a class counts its holes")
		a.must(n < perPage+perPage/2, "a class is dense")
		a.must((s.sparse>>c&1 == 1) == (n >= perPage), "sparse marks the classes that can spare a page")
	}
}

func keyOf(s *shard, head block) string {
	n, _, at := head.lengths()
	var key []byte
	for c := s.cursor(head, at); len(key) < n; {
		key = append(key, c.advance(s, n-len(key))...)
	}
	return string(key)
}
