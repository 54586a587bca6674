package middleware

import (
	"hash/maphash"
	"sync"
	"time"
)

const (
	passTTL   = 10 * time.Second // how long a slot is remembered as not worth waiting for
	maxPasses = 8192             // slots in one generation
)

var passSeed = maphash.MakeSeed()

// A pass names a slot whose last response could not be shared. Requests with and
// without credentials are remembered apart, since often only the former are refused.
type pass struct {
	slot        string
	credentials bool
}

// passList remembers passes briefly, so that their requests run in parallel rather
// than queue behind one another. It keeps hashes: a collision costs only some
// collapsing. Two generations bound its size.
type passList struct {
	mu            sync.Mutex
	newer, former map[uint64]time.Duration // when each lapses
}

func (l *passList) has(p pass, now time.Duration) bool {
	hash := maphash.Comparable(passSeed, p)
	l.mu.Lock()
	defer l.mu.Unlock()
	return now < l.newer[hash] || now < l.former[hash]
}

func (l *passList) add(p pass, now time.Duration) {
	hash := maphash.Comparable(passSeed, p)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.newer == nil || len(l.newer) >= maxPasses {
		l.newer, l.former = make(map[uint64]time.Duration), l.newer
	}
	l.newer[hash] = now + passTTL
}

// addRefused records a request whose response was refused. What is refused without
// credentials will be refused with them too.
func (l *passList) addRefused(p pass, now time.Duration) {
	l.add(p, now)
	if !p.credentials {
		l.add(pass{p.slot, true}, now)
	}
}

func (l *passList) remove(p pass) {
	hash := maphash.Comparable(passSeed, p)
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.newer, hash)
	delete(l.former, hash)
}
