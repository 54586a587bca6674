package middleware

import (
	"log/slog"
	"net/url"
	"slices"
	"strings"

	"github.com/kura-cache/kura/internal/glob"
)

// Purge describes the responses to invalidate: all that any of its fields selects.
// It is plain data, so that it can be sent to other replicas.
//
// A purge wins over a response that is still being made. That response is not
// stored, and no request that starts after the purge returns gets it.
type Purge struct {
	All     bool     // as for [Cache.Clear]
	Pattern string   // as for [Cache.Invalidate]
	Tags    []string // as for [Cache.InvalidateTags]
	// URLs are absolute, as in "https://example.com/users?page=2". Each selects
	// every variant, under either scheme. It also selects the other queries of its
	// path among responses stored while a key generator was set.
	URLs []string
	// Soft marks the responses stale instead of removing them. They can then be
	// revalidated, and served within their stale windows.
	Soft bool
}

// Invalidate removes the responses whose path matches pattern, with every host,
// query and variant and under any key generator, and returns how many.
//
// In a pattern, * matches anything but "/", ** anything, ? one character, [abc],
// [a-z] and [^abc] one of a set, and \ escapes. A final "/*" takes that path and
// all below it. Paths are matched with their percent-escapes decoded. A malformed
// pattern is logged through log/slog and removes nothing.
//
// The time taken is in proportion to the responses whose paths start with the
// pattern's text up to its first wildcard.
func (c *Cache) Invalidate(pattern string) int { return c.Purge(Purge{Pattern: pattern}) }

// InvalidateTags removes the responses that have any of tags in Cache-Tag or
// Surrogate-Key, and returns how many. Tags match whole, and in the same letter case.
func (c *Cache) InvalidateTags(tags ...string) int { return c.Purge(Purge{Tags: tags}) }

// Clear removes every response.
func (c *Cache) Clear() { c.Purge(Purge{All: true}) }

// Purge carries out p, passes it to the [Cache.OnPurge] hook, and returns the
// number of responses that it removed or marked stale.
func (c *Cache) Purge(p Purge) int {
	n := c.Apply(p)
	c.announce(p)
	return n
}

// Apply is [Cache.Purge] on this cache alone: it does not call the OnPurge hook.
func (c *Cache) Apply(p Purge) int {
	sel := selection{all: p.All, tags: p.Tags, soft: p.Soft}
	var err error
	if sel.paths, err = compilePattern(p.Pattern); err != nil {
		slog.Warn("kura/middleware: ignoring a malformed purge pattern", "error", err)
	}
	for _, text := range p.URLs {
		if u, err := url.ParseRequestURI(text); err == nil && u.IsAbs() {
			sel.addURL(u)
		} else {
			// The URL is left out, since its query may hold a secret.
			slog.Warn("kura/middleware: ignoring a purge URL that is malformed or not absolute")
		}
	}
	return c.store.purge(sel)
}

func (c *Cache) announce(p Purge) {
	if hook := c.settings.Load().onPurge; hook != nil {
		p.Tags, p.URLs = slices.Clone(p.Tags), slices.Clone(p.URLs)
		hook(p)
	}
}

// InvalidateByFunc removes the responses whose key satisfies match, and returns
// how many. It visits every key, some more than once, outside all locks. A
// function cannot be sent to other replicas, so the OnPurge hook is not called.
func (c *Cache) InvalidateByFunc(match func(key string) bool) int {
	if match == nil {
		return 0
	}
	return c.store.purgeKeys(match)
}

// A selection is a Purge made ready for the store.
type selection struct {
	all     bool
	paths   []pathPattern
	targets []target
	tags    []string
	soft    bool
}

func (sel *selection) addURL(u *url.URL) {
	sel.targets = append(sel.targets, newTarget(u.Host, u, true), newTarget(u.Host, u, false))
}

// covers reports whether the selection takes a target whatever its tags.
func (sel *selection) covers(t target) bool {
	return sel.all || slices.Contains(sel.targets, t) ||
		slices.ContainsFunc(sel.paths, func(p pathPattern) bool { return p.Match(t.path()) })
}

// A pathPattern is a pattern and the prefix of all the target names that it can match.
type pathPattern struct {
	*glob.Pattern
	namePrefix string
}

// compilePattern returns the patterns that together mean what Invalidate documents.
func compilePattern(pattern string) ([]pathPattern, error) {
	if pattern == "" {
		return nil, nil
	}
	// Compiled as it was given first, so that an error quotes the caller's text.
	if _, err := glob.Compile(pattern); err != nil {
		return nil, err
	}
	texts := []string{pattern}
	if parent, found := strings.CutSuffix(pattern, "/*"); found {
		texts = []string{pattern + "*"}
		// An odd backslash at the end of the parent was escaping the slash.
		escapes := len(parent) - len(strings.TrimRight(parent, `\`))
		if parent = parent[:len(parent)-escapes%2]; parent != "" {
			texts = append(texts, parent)
		}
	}
	var patterns []pathPattern
	for _, text := range texts {
		compiled, err := glob.Compile(text)
		if err != nil {
			return nil, err
		}
		prefix := compiled.Prefix()
		if !hasWildcard(text) {
			prefix += endOfPath // or "/items/1" would walk all of "/items/1000"
		}
		patterns = append(patterns, pathPattern{compiled, prefix})
	}
	return patterns, nil
}

func hasWildcard(pattern string) bool {
	for i := 0; i < len(pattern); i++ {
		switch pattern[i] {
		case '\\':
			i++
		case '*', '?', '[':
			return true
		}
	}
	return false
}

func anyPath(string) bool { return true }

func (s *store) purge(sel selection) int {
	s.mu.Lock()
	defer s.unlock()
	if sel.all || len(sel.paths)+len(sel.targets) > 0 {
		s.fills.overtake(func(f *fill) bool { return sel.covers(f.target) })
	}
	s.fills.overtakeTags(sel.tags)

	var found []*entry
	if sel.all {
		found = s.byTarget.appendMatching(found, "", anyPath)
	}
	for _, p := range sel.paths {
		found = s.byTarget.appendMatching(found, p.namePrefix, p.Match)
	}
	for _, t := range sel.targets {
		found = s.byTarget.appendNamed(found, t.name)
	}
	for _, tag := range sel.tags {
		found = s.byTag.appendNamed(found, tag)
	}
	if sel.soft {
		return s.markStale(found)
	}
	n := s.removePurged(found)
	if sel.all {
		s.entries.Clear() // gives the table's memory back
	}
	return n
}

func (s *store) removePurged(entries []*entry) (n int) {
	for _, e := range entries {
		e.purged.Store(true)
		if s.remove(e) {
			n++
		}
	}
	return n
}

// markStale ends the entries' lifetimes now, and returns how many were fresh.
func (s *store) markStale(entries []*entry) (n int) {
	now := s.now()
	for _, e := range entries {
		if e.left(now) > 0 {
			e.staleAt.Store(int64(now))
			n++
		}
	}
	return n
}

// purgeKeys removes the entries whose keys match, calling match outside mu. The
// fills go first: one that ends before it is overtaken is then among the entries.
func (s *store) purgeKeys(match func(key string) bool) int {
	s.mu.Lock()
	fills := slices.Clone(s.fills.active)
	s.unlock()
	keys := make(map[string]bool)
	for _, f := range fills {
		keys[f.key] = match(f.key)
	}

	s.mu.Lock()
	s.fills.overtake(func(f *fill) bool { return keys[f.key] })
	entries := s.byTarget.appendMatching(nil, "", anyPath)
	s.unlock()
	entries = slices.DeleteFunc(entries, func(e *entry) bool { return !match(e.key) })

	s.mu.Lock()
	defer s.unlock()
	for i, e := range entries {
		// A revalidation may have put the same body under a new entry meanwhile.
		if current, found := s.entries.Peek(e.slot); found {
			entries[i] = current
		}
	}
	return s.removePurged(entries)
}
