package kura

import "slices"

// A claim follows one key while an operation that has read it lets go of the
// shard's lock, to run user code or to find room in other shards.
//
// Compute's claims are exclusive: operations whose result depends on the key's
// value wait for them. A plain Set does not, nor does an eviction or Clear. They
// break the claim, and the Compute counts as having happened just before them:
// the old value is reported as Replaced, and the new one, which is never seen,
// with their cause.
type claim[K comparable] struct {
	key    K
	hash   uint32
	broken RemovalCause  // 0 while it holds
	done   chan struct{} // closed when it ends; nil unless exclusive
}

func (s *shard[K, V]) claim(hash uint32, key K, exclusive bool) *claim[K] {
	cl := &claim[K]{key: key, hash: hash}
	if exclusive {
		cl.done = make(chan struct{})
	}
	s.claims = append(s.claims, cl)
	return cl
}

func (s *shard[K, V]) endClaim(cl *claim[K]) {
	if i := slices.Index(s.claims, cl); i >= 0 {
		s.claims = slices.Delete(s.claims, i, i+1)
		if cl.done != nil {
			close(cl.done)
		}
	}
}

func (s *shard[K, V]) breakClaims(key K, cause RemovalCause) {
	for i := len(s.claims) - 1; i >= 0; i-- {
		if cl := s.claims[i]; cl.key == key {
			cl.broken = cause
			s.endClaim(cl)
		}
	}
}

// computing returns the key's exclusive claim, or nil.
func (s *shard[K, V]) computing(key K) *claim[K] {
	for _, cl := range s.claims {
		if cl.done != nil && cl.key == key {
			return cl
		}
	}
	return nil
}

// lockKey locks s for an operation that depends on the key's value.
func (c *Cache[K, V]) lockKey(s *shard[K, V], key K) {
	c.lock(s)
	s.awaitCompute(key)
}

// awaitCompute returns when no Compute is part-way through the key. The shard is
// locked when it is called and when it returns.
func (s *shard[K, V]) awaitCompute(key K) {
	for cl := s.computing(key); cl != nil; cl = s.computing(key) {
		s.mu.Unlock()
		<-cl.done
		s.mu.Lock()
	}
}

// unlocked runs user code in the middle of an operation that holds s's lock and
// has removed nothing yet. It takes the lock again even if fn panics.
func (s *shard[K, V]) unlocked(fn func()) {
	s.mu.Unlock()
	defer s.mu.Lock()
	fn()
}
