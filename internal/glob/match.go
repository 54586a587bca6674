package glob

import "strings"

// A Pattern is a compiled pattern. It is safe for concurrent use.
type Pattern struct {
	prefix string

	// The first head bytes of prefix are valid UTF-8, so comparing them as bytes
	// is comparing them as characters. The terms match what follows.
	head  int
	terms []term
}

// A term matches one character or, if it is a star, a run of them.
type term struct {
	kind kind
	char rune   // for exact
	set  []span // for inside and outside
}

type kind uint8

const (
	exact kind = iota
	inside
	outside
	star
	doubleStar
)

// A span is the characters from lo to hi inclusive.
type span struct{ lo, hi rune }

// Prefix returns the literal text before the first wildcard, with its escapes
// removed. Every match begins with it.
func (p *Pattern) Prefix() string { return p.prefix }

// Match reports whether the pattern matches the whole of s.
//
// It reads s once and keeps the list of terms that could come next. As it never
// backtracks, the worst case is the length of s times the length of the pattern.
func (p *Pattern) Match(s string) bool {
	if !strings.HasPrefix(s, p.prefix) {
		return false
	}
	var a, b [16]int // keeps the lists of an ordinary pattern off the heap
	live, next := p.reach(a[:0], 0), b[:0]
	for s = s[p.head:]; s != "" && len(live) > 0; live, next = next, live[:0] {
		var char rune
		char, s = cutChar(s)
		for _, i := range live {
			if i == len(p.terms) || !p.terms[i].takes(char) {
				continue
			}
			if p.terms[i].kind < star {
				i++
			}
			next = p.reach(next, i)
		}
	}
	return len(live) > 0 && live[len(live)-1] == len(p.terms)
}

// reach adds term i to an ascending list, and the one after it too if term i may
// match nothing. The index past the last term stands for the pattern's end.
func (p *Pattern) reach(live []int, i int) []int {
	if len(live) > 0 && live[len(live)-1] >= i {
		return live
	}
	if i == len(p.terms) || p.terms[i].kind < star {
		return append(live, i)
	}
	if p.terms[i].kind == doubleStar {
		// Whatever an earlier term would go on to take, this one can take instead.
		live = live[:0]
	}
	return append(live, i, i+1)
}

func (t *term) takes(char rune) bool {
	switch t.kind {
	case exact:
		return char == t.char
	case star:
		return char != '/'
	case doubleStar:
		return true
	}
	for _, s := range t.set {
		if s.lo <= char && char <= s.hi {
			return t.kind == inside
		}
	}
	return t.kind == outside
}
