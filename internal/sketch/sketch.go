// Package sketch estimates how often hashes were seen lately, in a few bits for
// each.
//
// It is a Count-Min Sketch of 4-bit counters behind a doorkeeper: a Bloom filter
// that takes a hash's first addition, so that the many hashes seen only once do
// not raise the counters (Einziger, Friedman and Manes, "TinyLFU"). A hash's
// counters and doorkeeper bits share one cache line.
package sketch

import "github.com/kura-cache/kura/internal/prefetch"

const (
	counterWords     = 6
	countersPerBlock = counterWords * 16
	maxCount         = 15
)

type block struct {
	counters   [counterWords]uint64
	doorkeeper [2]uint64
}

// A Sketch is not safe for concurrent use, except by Estimate alone.
type Sketch struct {
	blocks    []block
	additions int64
	period    int64
}

// New returns a sketch of at least the given number of counters, which halves
// its counts when period additions have built up.
func New(counters, period int64) Sketch {
	n := max(1, (counters+countersPerBlock-1)/countersPerBlock)
	return Sketch{blocks: make([]block, n), period: period}
}

// A probe is where one hash lives in its block.
type probe struct {
	block    *block
	door     *uint64
	doorBits uint64
	bits     uint32 // a byte for each of the four counters
}

func (s *Sketch) probe(hash uint32) probe {
	x := uint64(hash) * 0x9e3779b97f4a7c15
	b := &s.blocks[(x>>32)*uint64(len(s.blocks))>>32]
	x = (x ^ x>>29) * 0xbf58476d1ce4e5b9
	return probe{
		block:    b,
		door:     &b.doorkeeper[x>>13&1],
		doorBits: 1<<(x>>14&63) | 1<<(x>>20&63) | 1<<(x>>26&63),
		bits:     uint32(x >> 32),
	}
}

// counter returns the word and the shift of the counter that a byte selects.
func (b *block) counter(selector uint32) (*uint64, uint32) {
	n := (selector & 0xff) * countersPerBlock >> 8
	return &b.counters[n/16], n % 16 * 4
}

func (b *block) count(selector uint32) uint64 {
	word, shift := b.counter(selector)
	return *word >> shift & maxCount
}

func (b *block) lowest(bits uint32) uint64 {
	return min(b.count(bits), b.count(bits>>8), b.count(bits>>16), b.count(bits>>24))
}

// Prefetch asks for the line that holds the hash's counts.
func (s *Sketch) Prefetch(hash uint32) {
	prefetch.Line(s.probe(hash).block)
}

// Estimate returns about how often the hash was added, from 0 to 16.
func (s *Sketch) Estimate(hash uint32) int {
	p := s.probe(hash)
	n := int(p.block.lowest(p.bits))
	if *p.door&p.doorBits == p.doorBits {
		n++
	}
	return n
}

// Add counts one sighting of the hash.
func (s *Sketch) Add(hash uint32) {
	p := s.probe(hash)
	if *p.door&p.doorBits != p.doorBits {
		*p.door |= p.doorBits
	} else if lowest := p.block.lowest(p.bits); lowest < maxCount {
		// Raising only the lowest counters keeps the others from drifting up.
		for i := range 4 {
			if word, shift := p.block.counter(p.bits >> (8 * i)); *word>>shift&maxCount == lowest {
				*word += 1 << shift
			}
		}
	}
	if s.additions++; s.additions >= s.period {
		s.Halve()
	}
}

// Halve halves every count and clears the doorkeeper.
func (s *Sketch) Halve() {
	for i := range s.blocks {
		for j, word := range &s.blocks[i].counters {
			s.blocks[i].counters[j] = word >> 1 & 0x7777777777777777
		}
	}
	s.additions /= 2
	s.ClearDoorkeeper()
}

// ClearDoorkeeper forgets the hashes that were seen only once.
func (s *Sketch) ClearDoorkeeper() {
	for i := range s.blocks {
		s.blocks[i].doorkeeper = [2]uint64{}
	}
}
