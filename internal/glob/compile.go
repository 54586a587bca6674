// Package glob matches text against wildcard patterns.
//
// In a pattern, * matches any run of characters without a slash, ** any run at
// all, and ? one character other than a slash. [abc] and [a-z] match one
// character of a set, and [^abc] one that is outside it. A backslash makes the
// next character stand for itself, inside a set too. A pattern must match the
// whole text.
//
// A character is a UTF-8 encoded rune. A byte that is not part of one counts as
// a character of its own, equal only to the same byte, so binary text is
// matched as exactly as any other.
package glob

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// MaxLength is the length in bytes of the longest pattern that Compile accepts.
const MaxLength = 8192

// Compile parses a pattern. The error for a malformed one gives the position of
// the fault, in bytes counted from 0.
func Compile(pattern string) (*Pattern, error) {
	if len(pattern) > MaxLength {
		return nil, fmt.Errorf("bad pattern: its %d bytes are over the limit of %d", len(pattern), MaxLength)
	}
	var (
		p       = parser{pattern: pattern}
		terms   []term
		prefix  strings.Builder
		head    int    // how much of prefix has no terms
		literal = true // no wildcard so far
	)
	for p.pos < len(pattern) {
		t, err := p.term()
		if err != nil {
			return nil, err
		}
		literal = literal && t.kind == exact
		if literal && t.char >= rawByte {
			prefix.WriteByte(byte(t.char - rawByte))
		} else if literal {
			prefix.WriteRune(t.char)
			if len(terms) == 0 {
				head = prefix.Len()
				continue
			}
		}
		terms = append(terms, t)
	}
	return &Pattern{prefix: prefix.String(), head: head, terms: terms}, nil
}

// rawByte is added to a byte that is not valid UTF-8, to tell it from every rune.
const rawByte = utf8.MaxRune + 1

// cutChar splits the first character from s, which must not be empty.
func cutChar(s string) (char rune, rest string) {
	char, size := utf8.DecodeRuneInString(s)
	if char == utf8.RuneError && size == 1 {
		char = rawByte + rune(s[0])
	}
	return char, s[size:]
}

type parser struct {
	pattern string
	pos     int
}

func (p *parser) term() (term, error) {
	switch {
	case p.accept("**"):
		for p.accept("*") {
			// Further stars add nothing, and Match relies on no star following another.
		}
		return term{kind: doubleStar}, nil
	case p.accept("*"):
		return term{kind: star}, nil
	case p.accept("?"):
		return term{kind: outside, set: []span{{'/', '/'}}}, nil
	case p.accept("["):
		return p.set()
	}
	char, err := p.char()
	return term{kind: exact, char: char}, err
}

// set parses what follows an opening bracket.
func (p *parser) set() (term, error) {
	open := p.pos - 1
	t := term{kind: inside}
	if p.accept("^") {
		t.kind = outside
	}
	for !p.accept("]") {
		if p.pos == len(p.pattern) {
			return t, p.errorAt(open, `"[" is never closed`)
		}
		s, err := p.span()
		if err != nil {
			return t, err
		}
		t.set = append(t.set, s)
	}
	if len(t.set) == 0 {
		return t, p.errorAt(open, "the set is empty")
	}
	return t, nil
}

// span parses one character of a set, or a range of them. A hyphen that does not
// lie between two characters stands for itself.
func (p *parser) span() (span, error) {
	start := p.pos
	lo, err := p.char()
	rest := p.pattern[p.pos:]
	if err != nil || len(rest) < 2 || rest[0] != '-' || rest[1] == ']' {
		return span{lo, lo}, err
	}
	p.pos++
	hi, err := p.char()
	if err == nil && hi < lo {
		err = p.errorAt(start, "the range runs backwards")
	}
	return span{lo, hi}, err
}

// char parses one character, which may be escaped.
func (p *parser) char() (rune, error) {
	if p.accept(`\`) && p.pos == len(p.pattern) {
		return 0, p.errorAt(p.pos-1, "the backslash has nothing to escape")
	}
	char, rest := cutChar(p.pattern[p.pos:])
	p.pos = len(p.pattern) - len(rest)
	return char, nil
}

// accept steps over s if it comes next.
func (p *parser) accept(s string) bool {
	found := strings.HasPrefix(p.pattern[p.pos:], s)
	if found {
		p.pos += len(s)
	}
	return found
}

func (p *parser) errorAt(pos int, fault string) error {
	return fmt.Errorf("bad pattern %q at position %d: %s", p.pattern, pos, fault)
}
