package arena

import (
	"slices"
	"sync"
	"sync/atomic"
)

// A ref is the address of a block, in units from the start of the first slab.
// No block starts a page, so 0 means none.
type ref uint32

const refSize = 4

// A page is the address of a page's first unit.
type page uint32

// A pool hands out the cache's pages, and allocates slabs as they are needed.
type pool struct {
	layout *layout

	// available counts the pages that no shard holds, allocated or not. It is
	// atomic so that the writers of a full cache need not take mu to learn so.
	available atomic.Int64

	mu    sync.Mutex // guards what follows; taken after a shard's lock
	slabs [][]byte   // only appended to, so shards may keep a copy of the slice
	free  []page
}

// take appends n pages to dst, or none if it has fewer.
func (p *pool) take(dst []page, n int) ([]page, bool) {
	if p.available.Load() < int64(n) {
		return dst, false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.available.Load() < int64(n) {
		return dst, false
	}
	p.available.Add(-int64(n))
	for len(p.free) < n {
		p.addSlab()
	}
	keep := len(p.free) - n
	dst = append(dst, p.free[keep:]...)
	p.free = p.free[:keep]
	return dst, true
}

func (p *pool) addSlab() {
	l := p.layout
	perSlab := 1 << (l.slabShift - l.pageShift)
	first := len(p.slabs) * perSlab
	n := min(perSlab, l.pages-first)
	p.slabs = append(p.slabs, make([]byte, n<<l.pageShift))
	// With room for every page, giving one back never allocates.
	p.free = slices.Grow(p.free, first+n-len(p.free))
	for i := first + n - 1; i >= first; i-- {
		p.free = append(p.free, page(i)<<(l.pageShift-l.unitShift))
	}
}

func (p *pool) give(pages ...page) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free = append(p.free, pages...)
	p.available.Add(int64(len(pages)))
}

// reset leaves every slab to the garbage collector. No page may be in use.
func (p *pool) reset() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.slabs, p.free = nil, nil
	p.available.Store(int64(p.layout.pages))
}

// memory returns a view of all the pages that have been taken so far.
func (p *pool) memory() memory {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := p.layout
	return memory{
		slabs:     p.slabs,
		unitShift: l.unitShift,
		slabShift: l.slabShift - l.unitShift,
		slabMask:  1<<(l.slabShift-l.unitShift) - 1,
		pageMask:  1<<(l.pageShift-l.unitShift) - 1,
	}
}

// A memory turns addresses into bytes.
type memory struct {
	slabs     [][]byte
	unitShift uint8
	slabShift uint8 // this and the masks are in units
	slabMask  ref
	pageMask  ref
}

// block returns the bytes from r to the end of its slab.
func (m *memory) block(r ref) block {
	return m.slabs[r>>(m.slabShift&31)][(r&m.slabMask)<<(m.unitShift&31):]
}

func (m *memory) page(p page) []byte { return m.block(ref(p)) }
func (m *memory) pageOf(r ref) page  { return page(r &^ m.pageMask) }
