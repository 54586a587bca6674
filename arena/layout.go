package arena

import "slices"

// Sizes, as powers of two.
const (
	minUnitShift  = 3  // 8 bytes
	minPageShift  = 8  // 256 bytes
	maxPageShift  = 14 // 16 KiB
	maxSlabShift  = 20 // 1 MiB
	slabsPerCache = 6  // 64 slabs, so that a small cache also grows in steps
)

const (
	minBlock   = 24
	maxClasses = 64 // a set of classes is one word

	// Neighbouring classes differ by about 1/classStep, and an entry is split
	// rather than leave much more than that of a block unused.
	classStep = 14
	// splitGain is the least number of bytes that is worth another block.
	splitGain = 32
	// maxRuns bounds a plan: each block leaves less than half of what it was
	// given, and small remainders are not split.
	maxRuns = 8
)

// A class is a block size, as an index into layout.classes.
type class uint8

type classSize struct {
	size    int // bytes in a block
	perPage int // blocks in a page
}

// A layout holds the sizes that follow from a cache's limit. It never changes.
type layout struct {
	unitShift uint8 // blocks start at multiples of the unit, which is what a ref counts
	pageShift uint8
	slabShift uint8
	pages     int
	classes   []classSize // ascending; the last fills a page
	fitting   []class     // by size in units, the smallest class that is large enough
}

func newLayout(limit int64, shards int) *layout {
	l := &layout{unitShift: max(log2Ceil(limit), 32+minUnitShift) - 32}
	// Small pages waste their tails and large ones are left partly filled. The
	// sum is least near the square root of eight times a shard's share.
	l.pageShift = min(max(log2Floor(8*limit/int64(shards))/2, minPageShift), maxPageShift)
	l.slabShift = min(max(log2Floor(limit)-slabsPerCache, l.pageShift), maxSlabShift)
	l.pages = int(limit >> l.pageShift)

	unit := l.unit()
	usable := 1<<l.pageShift - unit // the first unit is the page's header
	for size := minBlock; size <= usable; size += max(size/classStep&^(unit-1), unit) {
		size = (size + unit - 1) &^ (unit - 1)
		perPage := usable / size
		size = usable / perPage &^ (unit - 1) // as large as it can be for that many
		l.classes = append(l.classes, classSize{size: size, perPage: perPage})
	}
	for c, cs := range l.classes {
		l.fitting = append(l.fitting, slices.Repeat([]class{class(c)}, cs.size/unit+1-len(l.fitting))...)
	}
	return l
}

func (l *layout) unit() int { return 1 << l.unitShift }

// fit returns the class of a block that holds n bytes without much waste. If
// there is none it returns false, with the largest class that n bytes fill.
func (l *layout) fit(n int) (class, bool) {
	units := (n + l.unit() - 1) >> l.unitShift
	if units >= len(l.fitting) {
		return class(len(l.classes) - 1), false
	}
	c := l.fitting[units]
	if l.classes[c].size-n > n/classStep+splitGain+l.unit() {
		return c - 1, false
	}
	return c, true
}

// A plan lists the blocks that an entry needs, largest first.
type plan struct {
	runs  [maxRuns]run
	n     int
	split bool // there is more than one block
}

// A run is a number of blocks of one class.
type run struct {
	class  class
	blocks uint32
}

// plan fills p for an entry that would take n bytes in a single block.
func (l *layout) plan(p *plan, n int) {
	c, fits := l.fit(n)
	p.add(c)
	if fits {
		return
	}
	p.split = true
	for n += refSize; !fits; p.add(c) {
		n += pieceHeader - l.classes[c].size
		c, fits = l.fit(n)
	}
}

func (p *plan) add(c class) {
	if p.n == 0 || p.runs[p.n-1].class != c {
		p.runs[p.n].class = c
		p.n++
	}
	p.runs[p.n-1].blocks++
}
