// Package ghost keeps a small record for each of the most recently stamped
// hashes, in eight bytes and with no pointers.
//
// It is lossy: a record may be dropped early, and about one lookup in 8,000
// finds the record of another hash.
package ghost

import "github.com/kura-cache/kura/internal/prefetch"

const ways = 4

// A Record is what is kept for a hash.
type Record struct {
	Stamp uint32 // a wrapping time; the oldest record is the first to go
	Mark  uint16
	Flag  bool
}

// A slot holds a record. The low bit of tag is the record's flag, and the rest a
// fingerprint that is 0 only in an empty slot.
type slot struct {
	stamp     uint32
	mark, tag uint16
}

// A Table is not safe for concurrent use.
type Table struct {
	buckets [][ways]slot
}

// New returns a table with room for at least n records.
func New(n int) Table {
	return Table{buckets: make([][ways]slot, max(1, (n+ways-1)/ways))}
}

func (t *Table) probe(hash uint32) (bucket *[ways]slot, fingerprint uint16) {
	x := uint64(hash) * 0xd6e8feb86659fd93
	return &t.buckets[(x>>32)*uint64(len(t.buckets))>>32], max(2, uint16(x>>16)&^1)
}

// Prefetch asks for the line that would hold the hash's record.
func (t *Table) Prefetch(hash uint32) {
	bucket, _ := t.probe(hash)
	prefetch.Line(bucket)
}

// Put adds a record for a hash that has none, at time now.
func (t *Table) Put(hash uint32, r Record, now uint32) {
	bucket, tag := t.probe(hash)
	if r.Flag {
		tag |= 1
	}
	oldest := &bucket[0]
	for i := range bucket {
		s := &bucket[i]
		if s.tag == 0 {
			oldest = s
			break
		}
		if now-s.stamp > now-oldest.stamp {
			oldest = s
		}
	}
	*oldest = slot{stamp: r.Stamp, mark: r.Mark, tag: tag}
}

// Take removes and returns the hash's record.
func (t *Table) Take(hash uint32) (Record, bool) {
	bucket, fingerprint := t.probe(hash)
	for i, s := range bucket {
		if s.tag&^1 == fingerprint {
			bucket[i] = slot{}
			return Record{Stamp: s.stamp, Mark: s.mark, Flag: s.tag&1 != 0}, true
		}
	}
	return Record{}, false
}
