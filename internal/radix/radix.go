// Package radix is an ordered map from strings to values, for finding keys by prefix.
//
// The tree branches on half a byte at a time, and only where keys differ. A fork
// records that position and none of the text before it, so the only strings in
// the tree are the keys themselves: they share their bytes with the caller's, and
// a deleted key leaves nothing behind. The price is that a descent skips text
// unseen, and must be confirmed against the key at which it ends.
//
// Nothing recurses, so keys that make the tree deep cannot overflow the stack.
package radix

import (
	"iter"
	"math"
	"math/bits"
	"slices"
	"strings"
)

// A Tree maps strings to values. The zero value is empty and ready for use. It is
// not synchronised, though any number of goroutines may read one that none writes.
type Tree[V any] struct {
	root    [1]node[V] // meaningless while size is 0; an array so that seek can slice it
	size    int
	changes uint // counts insertions and deletions, so that From can notice them
}

// A node is a leaf, with a key and a value, unless it has a fork.
type node[V any] struct {
	value V // first, because a final field of size zero would be padded
	key   string
	fork  *fork[V]
}

// A fork divides keys that agree before pos by their symbol at pos.
type fork[V any] struct {
	pos      int       // in half bytes
	symbols  symbol    // the union of the children's symbols
	children []node[V] // at least two, in order of symbol
}

// A symbol is one bit: the lowest for the end of a key, and one of the next 16
// for a half byte. Symbols therefore order keys as their bytes do.
type symbol uint32

func symbolAt(key string, pos int) symbol {
	switch {
	case pos/2 >= len(key):
		return 1
	case pos%2 == 0:
		return 2 << (key[pos/2] >> 4)
	}
	return 2 << (key[pos/2] & 0xf)
}

// nowhere is the position at which equal keys differ.
const nowhere = math.MaxInt

// mismatch returns the first position at which a and b have different symbols.
func mismatch(a, b string) int {
	if a == b {
		return nowhere
	}
	i := 0
	for i < len(a) && i < len(b) && a[i] == b[i] {
		i++
	}
	if symbolAt(a, 2*i) != symbolAt(b, 2*i) {
		return 2 * i
	}
	return 2*i + 1
}

// search returns the index that the child for key has, or would have.
func (f *fork[V]) search(key string) (i int, found bool) {
	s := symbolAt(key, f.pos)
	return bits.OnesCount32(uint32(f.symbols & (s - 1))), f.symbols&s != 0
}

// nearest returns a leaf that agrees with key for as long as any does. The tree
// must not be empty.
func (t *Tree[V]) nearest(key string) *node[V] {
	n := &t.root[0]
	for n.fork != nil {
		i, found := n.fork.search(key)
		if !found {
			i = 0 // the children all part from key at the same place
		}
		n = &n.fork.children[i]
	}
	return n
}

// Len returns the number of keys.
func (t *Tree[V]) Len() int { return t.size }

// Get returns the value of key, and whether it is present.
func (t *Tree[V]) Get(key string) (value V, ok bool) {
	if n := t.nearest(key); t.size > 0 && n.key == key {
		return n.value, true
	}
	return value, false
}

// Put sets the value of key. The tree keeps this string in place of an equal one.
func (t *Tree[V]) Put(key string, value V) {
	leaf := node[V]{key: key, value: value}
	near := t.nearest(key)
	pos := mismatch(key, near.key)
	switch {
	case t.size == 0:
		t.root[0] = leaf
	case pos == nowhere:
		*near = leaf
		return
	default:
		t.insert(leaf, pos, symbolAt(near.key, pos))
	}
	t.size++
	t.changes++
}

// insert adds a leaf that parts at pos from its nearest, which has the symbol other there.
func (t *Tree[V]) insert(leaf node[V], pos int, other symbol) {
	n := &t.root[0]
	for n.fork != nil && n.fork.pos < pos {
		i, _ := n.fork.search(leaf.key)
		n = &n.fork.children[i]
	}
	if n.fork == nil || n.fork.pos > pos {
		children := append(make([]node[V], 0, 2), *n)
		*n = node[V]{fork: &fork[V]{pos: pos, symbols: other, children: children}}
	}
	f := n.fork
	i, _ := f.search(leaf.key)
	f.children = slices.Insert(f.children, i, leaf)
	f.symbols |= symbolAt(leaf.key, pos)
}

// Delete removes key, and reports whether it was present.
func (t *Tree[V]) Delete(key string) bool {
	var (
		n      = &t.root[0]
		parent *node[V]
		i      int // of n in parent
		found  = t.size > 0
	)
	for found && n.fork != nil {
		if i, found = n.fork.search(key); found {
			parent, n = n, &n.fork.children[i]
		}
	}
	if !found || n.key != key {
		return false
	}
	switch {
	case parent == nil:
		t.root[0] = node[V]{}
	case len(parent.fork.children) == 2:
		*parent = parent.fork.children[1-i]
	default:
		f := parent.fork
		f.symbols &^= symbolAt(key, f.pos)
		f.children = slices.Delete(f.children, i, i+1)
		if 3*len(f.children) <= cap(f.children) {
			f.children = slices.Clone(f.children)
		}
	}
	t.size--
	t.changes++
	return true
}

// From yields, in byte order, the keys that begin with prefix and are not less
// than start. The loop's body may change the tree: the iteration carries on from
// the least key that is then above the last one yielded.
func (t *Tree[V]) From(prefix, start string) iter.Seq2[string, V] {
	return func(yield func(string, V) bool) {
		pending := t.seek(make([][]node[V], 0, 16), max(prefix, start))
		for len(pending) > 0 {
			top := len(pending) - 1
			if len(pending[top]) == 0 {
				pending = pending[:top]
				continue
			}
			n := pending[top][0]
			pending[top] = pending[top][1:]
			if n.fork != nil {
				pending = append(pending, n.fork.children)
				continue
			}
			changes := t.changes
			if !strings.HasPrefix(n.key, prefix) || !yield(n.key, n.value) {
				return
			}
			if t.changes != changes {
				pending = t.seek(pending[:0], n.key+"\x00")
			}
		}
	}
}

// seek pushes on to a stack the runs of nodes that hold the keys from start
// upwards, with the lowest run on top.
func (t *Tree[V]) seek(pending [][]node[V], start string) [][]node[V] {
	if t.size == 0 {
		return pending
	}
	near := t.nearest(start).key
	pos := mismatch(start, near)
	run := t.root[:] // the node reached, and its later siblings
	for f := run[0].fork; f != nil && f.pos <= pos; f = run[0].fork {
		i, found := f.search(start)
		pending, run = append(pending, run[1:]), f.children[i:]
		if !found {
			return append(pending, run)
		}
	}
	// Every key under run[0] is on the same side of start as near is.
	if near < start {
		run = run[1:]
	}
	return append(pending, run)
}
