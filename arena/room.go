package arena

const (
	// A write may empty 1/ownShare of its shard. A larger one takes its pages
	// from all the shards alike.
	ownShare = 8

	// Every visitEvery evictions a shard visits a peer, and takes a page from
	// it if the peer has more entries by 1/imbalance. Entries are the measure
	// rather than bytes because keys spread evenly and large values do not.
	visitEvery = 16
	imbalance  = 8
)

// makeRoom puts the pages that p needs into s.spare. It turns to expired
// entries first, then the pool, then holes of other classes, and evicts last.
// If the shard is too small to supply the pages, it returns how many they are.
func (s *shard) makeRoom(p *plan) (short int) {
	for {
		pages := s.pagesFor(p) + s.indexPagesFor()
		missing := pages - len(s.spare)
		if missing <= 0 {
			return 0
		}
		if s.sweepIfDue() || s.takePages(missing) || s.compactAny() {
			continue
		}
		if s.size == 0 || missing > 1+s.pages/ownShare {
			return pages
		}
		// After a visit that gains a page, the next turn is the same peer's.
		if s.turn%visitEvery != 0 || !s.visitPeer() {
			s.turn++
			s.evict()
		}
	}
}

func (s *shard) takePages(n int) (ok bool) {
	if s.spare, ok = s.pool.take(s.spare, n); ok {
		s.memory = s.pool.memory()
	}
	return ok
}

// visitPeer has a fuller shard give up a page, and reports whether one did.
func (s *shard) visitPeer() bool {
	peer := &s.peers[s.turn/visitEvery%uint(len(s.peers))]
	// Waiting while holding a lock could deadlock with the peer's own visit.
	if peer == s || !peer.mu.TryLock() {
		return false
	}
	defer peer.mu.Unlock()
	if peer.size <= s.size+s.size/imbalance+1 {
		return false
	}
	s.spare = peer.surrender(s.spare)
	s.memory = s.pool.memory()
	return true
}

// surrender appends a page to dst, unless the shard has no blocks. The page does
// not pass through the pool, where another writer would be likely to take it.
func (s *shard) surrender(dst []page) []page {
	for !s.compactAny() {
		if s.sweepIfDue() {
			continue
		}
		if s.size == 0 {
			break
		}
		s.evict()
	}
	dst, s.spare = append(dst, s.spare...), s.spare[:0]
	s.tidy()
	return dst
}

// setWithHelp stores an item whose shard is short of pages, by collecting them
// from every shard in turn while holding no other shard's lock.
func (c *Cache) setWithHelp(s *shard, it *item, short int) (err error) {
	// Several writers, each with part of what it needs, could hold every page.
	c.collecting.Lock()
	defer c.collecting.Unlock()
	for short > 0 {
		short, err = s.set(it, c.collect(short))
	}
	return err
}

// collect returns n pages, valid until the next call.
func (c *Cache) collect(n int) []page {
	c.collected = c.collected[:0]
	for len(c.collected) < n {
		var ok bool
		if c.collected, ok = c.pool.take(c.collected, 1); ok {
			continue
		}
		c.donor = (c.donor + 1) % len(c.shards)
		donor := &c.shards[c.donor]
		donor.mu.Lock()
		c.collected = donor.surrender(c.collected)
		donor.mu.Unlock()
	}
	return c.collected
}
