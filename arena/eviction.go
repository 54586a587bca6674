package arena

// Eviction follows S3-FIFO (Yang and others, 2023). A new entry starts in the
// window. When it reaches the end, it moves to main if it has been used, and is
// evicted if not. Main gives an entry another lap for each use, up to three. A
// key that returns while its ghost is still in the index may go straight to main.
// A scan therefore passes through the window and leaves main alone, and a hit
// only raises a count in the entry's own header.
//
// Unlike S3-FIFO's, the window adapts. At a fixed size, it would evict every
// entry that is written well before its first read.

const (
	// The window's part of a shard's bytes stays within these bounds.
	minWindow = 0.05
	maxWindow = 0.9
	// maxLaps is how many of main's entries one eviction gives another lap
	// before it looks for an unused entry in the window instead.
	maxLaps = 64
)

type queue struct {
	list
	bytes int64
}

func (s *shard) queueOf(head block) *queue {
	if head.is(inMain) {
		return &s.main
	}
	return &s.window
}

// used returns f with one more use counted.
func (f flags) used() flags {
	if f&usesMask == usesMask {
		return f
	}
	return f + 1
}

// admit returns the standing of a key that is not in the cache.
func (s *shard) admit(hash uint32) flags {
	if s.size == 0 || !s.bucketOf(hash).takeGhost(hash) {
		return 0
	}
	if s.mainIsBusy() {
		s.lap(s.main.oldest)
		return 0
	}
	return inMain
}

// mainIsBusy reports whether main's next victim has been used. Main then yields
// to no returning key: a loop over more keys than fit would otherwise evict
// each of them just before its turn.
func (s *shard) mainIsBusy() bool {
	return s.main.oldest != 0 && s.block(s.main.oldest).is(usesMask)
}

// adapt learns from a miss. If the key is the last that a queue evicted from
// its bucket, that queue was slightly too small, and grows by one entry.
func (s *shard) adapt(hash uint32) {
	if s.size == 0 {
		return
	}
	switch b := s.bucketOf(hash); {
	case b.isGhost(windowGhostsAt, hash) && s.main.oldest != 0 && !s.mainIsBusy():
		s.extraWindow = min(s.extraWindow+1/float64(s.size), maxWindow-minWindow)
	case b.isGhost(mainGhostAt, hash):
		s.extraWindow = max(s.extraWindow-1/float64(s.size), 0)
	}
}

// evict removes the entry least worth keeping. The shard is not empty.
func (s *shard) evict() {
	r := s.victim()
	b := s.block(r)
	s.counts.evictions++
	if b.is(inMain) {
		s.bucketOf(b.hash()).setMainGhost(b.hash())
	} else {
		s.counts.rejections++
		s.bucketOf(b.hash()).addWindowGhost(b.hash())
	}
	s.remove(r)
}

func (s *shard) victim() ref {
	for laps := 0; ; {
		if float64(s.window.bytes) > (minWindow+s.extraWindow)*float64(s.window.bytes+s.main.bytes) {
			r := s.window.oldest
			if !s.block(r).is(usesMask) {
				return r
			}
			s.promote(r)
			continue
		}
		r := s.main.oldest
		if !s.block(r).is(usesMask) {
			return r
		}
		s.lap(r)
		if laps++; laps >= maxLaps && s.window.oldest != 0 && !s.block(s.window.oldest).is(usesMask) {
			return s.window.oldest
		}
	}
}

// promote moves an entry from the window to main, where it must be used anew.
func (s *shard) promote(r ref) {
	head := s.block(r)
	size := int64(s.sizeOf(head))
	for piece := head.nextPiece(); piece != 0; piece = s.block(piece).nextPiece() {
		size += int64(s.sizeOf(s.block(piece)))
	}
	s.window.remove(&s.memory, head)
	s.window.bytes -= size
	head.setFlags(head.flags()&^usesMask | inMain)
	s.main.push(&s.memory, r)
	s.main.bytes += size
}

// lap sends an entry to the back of main, at the price of one use.
func (s *shard) lap(r ref) {
	b := s.block(r)
	b.setFlags(b.flags() - 1)
	s.main.remove(&s.memory, b)
	s.main.push(&s.memory, r)
}
