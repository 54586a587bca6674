package arena

// The index is a linear hash table (Litwin, 1980). It grows and shrinks a
// bucket at a time, so no write waits for a rehash, and it lives in pages from
// the pool, so it counts towards MaxBytes and leaves no garbage.
type index struct {
	directory []page
	buckets   uint32
	mask      uint32 // the smallest 2ⁿ-1 that covers every bucket
}

// The mean number of entries in a bucket stays within these bounds.
const (
	minLoad = 4
	maxLoad = 6
)

func (s *shard) bucketAt(i uint32) *bucket {
	shift := (s.layout.pageShift - bucketShift) & 31
	return (*bucket)(s.page(s.index.directory[i>>shift])[i&(1<<shift-1)*bucketSize:])
}

func (s *shard) bucketOf(hash uint32) *bucket {
	i := hash & s.index.mask
	if i >= s.index.buckets { // that bucket has not been split off yet
		i &= s.index.mask >> 1
	}
	return s.bucketAt(i)
}

// find returns the entry for key, expired or not, or 0 and nil.
func (s *shard) find(key string, hash uint32) (ref, block) {
	if s.size() == 0 {
		return 0, nil
	}
	b, tag := s.bucketOf(hash), tagOf(hash)
	for i := b.match(tag, 0); i >= 0; i = b.match(tag, i+1) {
		r := b.slot(i).get()
		if head := s.block(r); s.holds(head, key) {
			return r, head
		}
	}
	for r := b.overflow().get(); r != 0; r = s.block(r).chain().get() {
		if head := s.block(r); head.hash() == hash && s.holds(head, key) {
			return r, head
		}
	}
	return 0, nil
}

// indexPagesFor returns how many more pages the index needs for another entry.
func (s *shard) indexPagesFor() int {
	if s.size() >= maxLoad*len(s.index.directory)<<(s.layout.pageShift-bucketShift) {
		return 1
	}
	return 0
}

// growIndex makes room for another entry, by splitting a bucket if need be.
func (s *shard) growIndex() {
	x := &s.index
	if s.size() < maxLoad*int(x.buckets) {
		return
	}
	if s.indexPagesFor() > 0 {
		x.directory = append(x.directory, s.usePage())
	}
	i := x.buckets
	x.buckets++
	if i == 0 {
		*s.bucketAt(0) = bucket{}
		return
	}
	if i > x.mask {
		x.mask = x.mask<<1 | 1
	}
	split := s.bucketAt(i & (x.mask >> 1))
	old := *split
	// A ghost does not tell which half it belongs to, so both keep it.
	clear(split[:ghostsAt])
	*s.bucketAt(i) = *split
	s.redistribute(&old)
}

// shrinkIndex merges buckets while there are too many for the entries.
func (s *shard) shrinkIndex() {
	x := &s.index
	for x.buckets > 1 && s.size() < minLoad*int(x.buckets-1) {
		x.buckets--
		i := x.buckets
		if i == x.mask>>1+1 {
			x.mask >>= 1
		}
		s.redistribute(s.bucketAt(i))
		if last := len(x.directory) - 1; int(i) == last<<(s.layout.pageShift-bucketShift) {
			s.releasePage(x.directory[last])
			x.directory = x.directory[:last]
		}
	}
}

// redistribute adds the entries of a bucket that has left the index to the
// buckets where they now belong.
func (s *shard) redistribute(old *bucket) {
	// Loading all the hashes before using any lets the cache misses overlap.
	var hashes [slots]uint32
	for i, tag := range old.tags() {
		if tag != 0 {
			hashes[i] = s.block(old.slot(i).get()).hash()
		}
	}
	for i, tag := range old.tags() {
		if tag != 0 {
			s.bucketOf(hashes[i]).add(&s.memory, old.slot(i).get(), hashes[i])
		}
	}
	for r := old.overflow().get(); r != 0; {
		head := s.block(r)
		next := head.chain().get()
		s.bucketOf(head.hash()).add(&s.memory, r, head.hash())
		r = next
	}
}
