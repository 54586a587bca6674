package kura

import "iter"

// An Iterator is one page of a scan: a copy of some entries, taken during the call
// that returned it. It holds no lock and needs no closing, and the cache may be
// used while it is read. It is not safe for concurrent use.
//
// Next steps through the page. All, Keys, Values, Count and ForEach each cover the
// whole page, however far Next has gone.
type Iterator[K comparable, V any] struct {
	page    []pair[K, V]
	visited int        // how many entries Next has reached
	current pair[K, V] // zero before the first and after the last
	cursor  Cursor
	err     error
}

type pair[K comparable, V any] struct {
	key   K
	value V
}

// Next moves to the page's next entry, and reports whether there is one.
func (it *Iterator[K, V]) Next() bool {
	if it.visited == len(it.page) {
		it.current = pair[K, V]{}
		return false
	}
	it.current = it.page[it.visited]
	it.visited++
	return true
}

// Key returns the key of the entry that Next moved to.
func (it *Iterator[K, V]) Key() K { return it.current.key }

// Value returns the value of the entry that Next moved to.
func (it *Iterator[K, V]) Value() V { return it.current.value }

// Cursor returns where the next page begins, or the zero Cursor if there is none.
func (it *Iterator[K, V]) Cursor() Cursor { return it.cursor }

// Err returns what was wrong with the scan's arguments, or nil. After an error the
// page is empty and the cursor is zero.
func (it *Iterator[K, V]) Err() error { return it.err }

// All yields the page's entries.
func (it *Iterator[K, V]) All() iter.Seq2[K, V] { return it.ForEach }

// ForEach calls fn for each of the page's entries, until it returns false.
func (it *Iterator[K, V]) ForEach(fn func(K, V) bool) {
	for _, p := range it.page {
		if !fn(p.key, p.value) {
			return
		}
	}
}

// Keys returns the page's keys.
func (it *Iterator[K, V]) Keys() []K {
	keys := make([]K, len(it.page))
	for i, p := range it.page {
		keys[i] = p.key
	}
	return keys
}

// Values returns the page's values, in the order of its keys.
func (it *Iterator[K, V]) Values() []V {
	values := make([]V, len(it.page))
	for i, p := range it.page {
		values[i] = p.value
	}
	return values
}

// Count returns the number of entries in the page.
func (it *Iterator[K, V]) Count() int { return len(it.page) }
