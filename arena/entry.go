package arena

import (
	"encoding/binary"
	"math/bits"
	"slices"
)

// A block is a hole, the head of an entry, or a later piece of one:
//
//	hole   prev next flags class
//	head   prev next flags class chain hash [deadline] [piece] lengths bytes...
//	piece  prev next flags class bytes...
//
// prev and next link a hole to its class's other holes, a head to its queue,
// and a piece to the blocks before and after it. chain is the next head in a
// bucket's overflow. lengths are the key's and the value's, as varints. The key and
// then the value follow, and run on through the pieces.
type block []byte

const (
	prevAt      = 0
	nextAt      = 4
	flagsAt     = 8
	classAt     = 9
	pieceHeader = 10
	chainAt     = 10
	hashAt      = 14
	deadlineAt  = 18

	deadlineSize = 8
)

type flags uint8

const (
	usesMask    flags = 0b11 // a count of recent uses
	inMain      flags = 1 << 2
	hasDeadline flags = 1 << 3
	hasPieces   flags = 1 << 4
	isHead      flags = 1 << 5
	isPiece     flags = 1 << 6

	// standing is what eviction knows of a key, and outlasts an overwrite.
	standing = usesMask | inMain
)

var le = binary.LittleEndian

// A link is a place in a slab where a ref is stored.
type link []byte

func (l link) get() ref  { return ref(le.Uint32(l)) }
func (l link) set(r ref) { le.PutUint32(l, uint32(r)) }

func (b block) prev() link       { return link(b[prevAt : prevAt+refSize]) }
func (b block) next() link       { return link(b[nextAt : nextAt+refSize]) }
func (b block) chain() link      { return link(b[chainAt : chainAt+refSize]) }
func (b block) hash() uint32     { return le.Uint32(b[hashAt:]) }
func (b block) class() class     { return class(b[classAt]) }
func (b block) flags() flags     { return flags(b[flagsAt]) }
func (b block) setFlags(f flags) { b[flagsAt] = byte(f) }
func (b block) is(f flags) bool  { return b.flags()&f != 0 }
func (b block) isHole() bool     { return b.flags() == 0 }

func (b block) deadline() instant {
	if !b.is(hasDeadline) {
		return never
	}
	return instant(le.Uint64(b[deadlineAt:]))
}

// pieceLink returns where a piece, or a head that has pieces, names the next.
func (b block) pieceLink() link {
	switch {
	case b.is(isPiece):
		return b.next()
	case b.is(hasDeadline):
		return link(b[deadlineAt+deadlineSize:])
	default:
		return link(b[deadlineAt:])
	}
}

// nextPiece returns the block that follows b in its entry, if any.
func (b block) nextPiece() ref {
	if !b.is(isPiece | hasPieces) {
		return 0
	}
	return b.pieceLink().get()
}

// lengthsAt returns the offset of a head's lengths.
func (b block) lengthsAt() int {
	at := deadlineAt
	if b.is(hasDeadline) {
		at += deadlineSize
	}
	if b.is(hasPieces) {
		at += refSize
	}
	return at
}

// lengths returns those of a head's key and value, and the offset of the key.
func (b block) lengths() (key, value, at int) {
	at = b.lengthsAt()
	k, n := binary.Uvarint(b[at:])
	v, m := binary.Uvarint(b[at+n:])
	return int(k), int(v), at + n + m
}

// An item is an entry on its way into the cache.
type item struct {
	key      string
	value    []byte
	hash     uint32
	deadline instant
	standing flags

	keepDeadline bool // an entry that is present passes its deadline on
}

// size returns the bytes that it would take in a single block.
func (it *item) size() int {
	n := deadlineAt + varintSize(len(it.key)) + varintSize(len(it.value)) + len(it.key) + len(it.value)
	if it.deadline != never {
		n += deadlineSize
	}
	return n
}

func varintSize(n int) int { return (bits.Len(uint(n)|1) + 6) / 7 }

// headFlags returns the flags of the head that holds it.
func (it *item) headFlags(split bool) flags {
	f := isHead | it.standing
	if it.deadline != never {
		f |= hasDeadline
	}
	if split {
		f |= hasPieces
	}
	return f
}

// write copies it into the entry at head, whose flags and pieces are in place.
func (s *shard) write(head block, it *item) {
	le.PutUint32(head[hashAt:], it.hash)
	if it.deadline != never {
		le.PutUint64(head[deadlineAt:], uint64(it.deadline))
	}
	at := head.lengthsAt()
	at += binary.PutUvarint(head[at:], uint64(len(it.key)))
	at += binary.PutUvarint(head[at:], uint64(len(it.value)))
	c := s.cursor(head, at)
	for key := it.key; len(key) > 0; {
		key = key[copy(c.advance(s, len(key)), key):]
	}
	for value := it.value; len(value) > 0; {
		value = value[copy(c.advance(s, len(value)), value):]
	}
}

// holds reports whether the entry at head has this key.
func (s *shard) holds(head block, key string) bool {
	keyLen, _, at := head.lengths()
	if keyLen != len(key) {
		return false
	}
	if !head.is(hasPieces) {
		return string(head[at:at+keyLen]) == key
	}
	for c := s.cursor(head, at); len(key) > 0; {
		part := c.advance(s, len(key))
		if string(part) != key[:len(part)] {
			return false
		}
		key = key[len(part):]
	}
	return true
}

// appendValue appends the value of the entry at head to dst.
func (s *shard) appendValue(dst []byte, head block) []byte {
	keyLen, valueLen, at := head.lengths()
	if !head.is(hasPieces) {
		return append(dst, head[at+keyLen:][:valueLen]...)
	}
	c := s.cursor(head, at)
	for keyLen > 0 {
		keyLen -= len(c.advance(s, keyLen))
	}
	dst = slices.Grow(dst, valueLen)
	for valueLen > 0 {
		part := c.advance(s, valueLen)
		dst = append(dst, part...)
		valueLen -= len(part)
	}
	return dst
}

// A cursor walks the bytes of an entry from block to block.
type cursor struct {
	rest []byte // of the present block
	next ref
}

func (s *shard) cursor(b block, at int) cursor {
	return cursor{rest: b[at:s.sizeOf(b)], next: b.nextPiece()}
}

// advance returns the next n bytes, or as many of them as are in one block.
func (c *cursor) advance(s *shard, n int) []byte {
	if len(c.rest) == 0 {
		*c = s.cursor(s.block(c.next), pieceHeader)
	}
	part := c.rest[:min(n, len(c.rest))]
	c.rest = c.rest[len(part):]
	return part
}
