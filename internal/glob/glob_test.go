package glob_test

import (
	"fmt"
	"math/rand/v2"
	"path"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura/internal/glob"
)

func Example() {
	p, err := glob.Compile("/users/*/posts/**")
	if err != nil {
		panic(err)
	}
	fmt.Println(p.Prefix())
	fmt.Println(p.Match("/users/7/posts/2024/1"), p.Match("/users/7/8/posts/1"))
	// Output:
	// /users/
	// true false
}

var matchCases = []struct {
	pattern, prefix string
	hits, misses    []string
}{
	{"", "", []string{""}, []string{"a"}},
	{"abc", "abc", []string{"abc"}, []string{"", "ab", "abcd", "ABC"}},
	{"a*", "a", []string{"a", "abc", "a\n"}, []string{"a/", "ba"}},
	{"a**", "a", []string{"a", "a/b/c"}, []string{"b/a"}},
	{"a***b", "a", []string{"ab", "a/x/b"}, []string{"a/x/"}},
	{"/a/**/z", "/a/", []string{"/a//z", "/a/b/c/z"}, []string{"/a/z"}},
	{"**a*b", "", []string{"a/ab", "x/axb"}, []string{"a/b"}},
	{"*[^x]*b", "", []string{"a/b"}, []string{"a//b"}},
	{"?", "", []string{"a", "é", "世", "\xff"}, []string{"", "/", "ab"}},
	{"[abc]", "", []string{"a", "c"}, []string{"d", "", "ab"}},
	{"[a-cα-γ]", "", []string{"b", "β"}, []string{"d", "δ", "-"}},
	{"[^a-c]", "", []string{"d", "/", "世"}, []string{"b", ""}},
	{"[-a][a-]", "", []string{"--", "aa"}, []string{"ab"}},
	{`[\]\^a\-z]`, "", []string{"]", "^", "-", "z"}, []string{"b", `\`}},
	{"[!*]", "", []string{"!", "*"}, []string{"a"}},
	{`a\*\\\[]?`, `a*\[]`, []string{`a*\[]x`}, []string{`ab\[]x`}},
	{"\xff*", "\xff", []string{"\xff", "\xffa"}, []string{"\xfe", "\ufffd"}},
	{"*\ufffd", "", []string{"\ufffd"}, []string{"\xff"}},
	{"\xe4*", "\xe4", []string{"\xe4a"}, []string{"世"}},
	{"a\xffb[\x80-\xfe]", "a\xffb", []string{"a\xffb\x90"}, []string{"a\xffb\xff", "a\xffbé"}},
}

func TestMatch(t *testing.T) {
	for _, c := range matchCases {
		p, err := glob.Compile(c.pattern)
		require.NoError(t, err)
		assert.Equal(t, c.prefix, p.Prefix(), "prefix of %q", c.pattern)
		for _, s := range c.hits {
			assert.True(t, p.Match(s), "%q on %q", c.pattern, s)
		}
		for _, s := range c.misses {
			assert.False(t, p.Match(s), "%q on %q", c.pattern, s)
		}
	}
}

func TestErrorsNameThePosition(t *testing.T) {
	for pattern, want := range map[string]string{
		"ab[cd":   `position 2: "[" is never closed`,
		"[a-":     `position 0: "[" is never closed`,
		"é[^":     `position 2: "[" is never closed`,
		"a[]":     "position 1: the set is empty",
		"[^]a]":   "position 0: the set is empty",
		"x[abz-a": "position 4: the range runs backwards",
		`abc\`:    "position 3: the backslash has nothing to escape",
		`[a-\`:    "position 3: the backslash has nothing to escape",
	} {
		_, err := glob.Compile(pattern)
		assert.ErrorContains(t, err, want, pattern)
	}
}

func TestLengthLimit(t *testing.T) {
	longest := strings.Repeat("?", glob.MaxLength)
	p, err := glob.Compile(longest)
	require.NoError(t, err)
	assert.True(t, p.Match(longest))

	_, err = glob.Compile(longest + "?")
	assert.EqualError(t, err, "bad pattern: its 8193 bytes are over the limit of 8192")
}

// A matcher that backtracks would not finish any of these.
func TestManyStarsDoNotExplode(t *testing.T) {
	text := strings.Repeat("a", 2000)
	for _, unit := range []string{"*a", "**a", "*a**a", "*?", "*[^b]"} {
		p, err := glob.Compile(strings.Repeat(unit, 100) + "b")
		require.NoError(t, err)
		assert.False(t, p.Match(text), unit)
		assert.True(t, p.Match(text+"b"), unit)
	}
}

func TestMatchDoesNotAllocate(t *testing.T) {
	p, err := glob.Compile("/api/*/users/**/[a-z]*.json")
	require.NoError(t, err)
	assert.Zero(t, testing.AllocsPerRun(10, func() { p.Match("/api/v1/users/1/2/photo.json") }))
}

func TestAgreesWithReference(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	join := func(parts ...string) string {
		var b strings.Builder
		for range rng.IntN(7) {
			b.WriteString(parts[rng.IntN(len(parts))])
		}
		return b.String()
	}
	matches := 0
	for range 50_000 {
		pattern := join("a", "b", "/", "é", "\xc3", "*", "*", "**", "?", "[^a]", "[/-a]", `\`)
		if checkAgainstReference(t, pattern, join("a", "a", "b", "/", "é", "\xc3", "\xa9")) {
			matches++
		}
	}
	assert.Greater(t, matches, 2000)
}

func FuzzMatch(f *testing.F) {
	for _, c := range matchCases {
		f.Add(c.pattern, c.hits[0])
		f.Add(c.pattern, c.misses[0])
	}
	f.Fuzz(func(t *testing.T, pattern, s string) {
		if len(pattern) <= 200 && len(s) <= 200 {
			checkAgainstReference(t, pattern, s)
		}
	})
}

// checkAgainstReference reports whether the pattern matches s.
func checkAgainstReference(t *testing.T, pattern, s string) bool {
	p, err := glob.Compile(pattern)
	if err != nil {
		require.ErrorContains(t, err, "at position")
		return false
	}
	got := p.Match(s)
	want := reference{}.match(chars(pattern), chars(s))
	if got != want || want && !strings.HasPrefix(s, p.Prefix()) {
		t.Fatalf("%q with prefix %q on %q: got %v, want %v", pattern, p.Prefix(), s, got, want)
	}
	// path.Match has no **, and backtracks too little once a set can take a slash.
	if !strings.Contains(pattern, "**") && !strings.Contains(pattern, "[") && isASCII(pattern+s) {
		if std, _ := path.Match(pattern, s); std != got {
			t.Fatalf("%q on %q: got %v, path.Match gives %v", pattern, s, got, std)
		}
	}
	return got
}

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r >= utf8.RuneSelf })
}

func chars(s string) []rune {
	var out []rune
	for i, r := range s {
		if r == utf8.RuneError && !strings.HasPrefix(s[i:], "\ufffd") {
			r = 1<<24 | rune(s[i])
		}
		out = append(out, r)
	}
	return out
}

// reference interprets a well-formed pattern by plain recursion. It remembers the
// lengths at which it has been, since a second visit means that the first failed.
type reference map[[2]int]bool

func (seen reference) match(p, s []rune) bool {
	at := [2]int{len(p), len(s)}
	if seen[at] {
		return false
	}
	seen[at] = true
	switch {
	case len(p) == 0:
		return len(s) == 0
	case len(p) > 1 && p[0] == '*' && p[1] == '*':
		return seen.match(p[2:], s) || len(s) > 0 && seen.match(p, s[1:])
	case p[0] == '*':
		return seen.match(p[1:], s) || len(s) > 0 && s[0] != '/' && seen.match(p, s[1:])
	case len(s) == 0:
		return false
	case p[0] == '?':
		return s[0] != '/' && seen.match(p[1:], s[1:])
	case p[0] == '[':
		ok, rest := inSet(p[1:], s[0])
		return ok && seen.match(rest, s[1:])
	}
	char, rest := unescape(p)
	return s[0] == char && seen.match(rest, s[1:])
}

func inSet(p []rune, char rune) (ok bool, rest []rune) {
	negated := p[0] == '^'
	if negated {
		p = p[1:]
	}
	for p[0] != ']' {
		var lo, hi rune
		lo, p = unescape(p)
		if hi = lo; p[0] == '-' && p[1] != ']' {
			hi, p = unescape(p[1:])
		}
		ok = ok || lo <= char && char <= hi
	}
	return ok != negated, p[1:]
}

func unescape(p []rune) (char rune, rest []rune) {
	if p[0] == '\\' {
		p = p[1:]
	}
	return p[0], p[1:]
}
