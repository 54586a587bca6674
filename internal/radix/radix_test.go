package radix

import (
	"fmt"
	"maps"
	"math/bits"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"unsafe"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func Example() {
	var ages Tree[int]
	ages.Put("user:bo", 31)
	ages.Put("user:al", 27)
	ages.Put("team:red", 4)
	for key, age := range ages.From("user:", "") {
		fmt.Println(key, age)
	}
	// Output:
	// user:al 27
	// user:bo 31
}

func keysFrom[V any](t *Tree[V], prefix, start string) []string {
	var keys []string
	for key := range t.From(prefix, start) {
		keys = append(keys, key)
	}
	return keys
}

// compact reports whether every fork under n divides keys and wastes little room.
func compact[V any](n node[V], above int) bool {
	f := n.fork
	if f == nil {
		return true
	}
	count := len(f.children)
	return n.key == "" && f.pos > above && count >= 2 && cap(f.children) < 3*count &&
		bits.OnesCount32(uint32(f.symbols)) == count &&
		!slices.ContainsFunc(f.children, func(child node[V]) bool { return !compact(child, f.pos) })
}

func TestAgreesWithAMap(t *testing.T) {
	for seed, alphabet := range []string{"ab", "\x00\x01\x10\xff", "0123456789:abcdef"} {
		rng := rand.New(rand.NewPCG(uint64(seed), 0))
		randomKey := func() string {
			key := make([]byte, rng.IntN(6-seed))
			for i := range key {
				key[i] = alphabet[rng.IntN(len(alphabet))]
			}
			return string(key)
		}
		var tree Tree[int]
		model := map[string]int{}
		for step := range 4000 {
			key := randomKey()
			want, present := model[key]
			got, ok := tree.Get(key)
			require.Equal(t, present, ok)
			require.Equal(t, want, got)

			if shrinking := step/500%2 == 1; shrinking == (rng.IntN(10) == 0) {
				tree.Put(key, step)
				model[key] = step
			} else {
				require.Equal(t, present, tree.Delete(key))
				delete(model, key)
			}
			require.Equal(t, len(model), tree.Len())
			require.True(t, compact(tree.root[0], -1))

			prefix, start := randomKey(), randomKey()
			prefix = prefix[:len(prefix)/2]
			var keys []string
			for k := range maps.Keys(model) {
				if k >= start && strings.HasPrefix(k, prefix) {
					keys = append(keys, k)
				}
			}
			slices.Sort(keys)
			require.Equal(t, keys, keysFrom(&tree, prefix, start), "prefix %q, start %q", prefix, start)
		}
		for key, value := range tree.From("", "") {
			require.Equal(t, model[key], value)
			require.True(t, tree.Delete(key))
			require.True(t, compact(tree.root[0], -1))
		}
		assert.Zero(t, tree.Len())
		assert.Zero(t, tree.root[0])
	}
}

func TestLoopBodyMayWriteAndStop(t *testing.T) {
	var tree Tree[struct{}]
	for _, key := range []string{"b", "d", "f", "h"} {
		tree.Put(key, struct{}{})
	}
	var seen []string
	for key := range tree.From("", "") {
		if seen = append(seen, key); key == "f" {
			break
		}
		tree.Put("a", struct{}{})
		tree.Put("c", struct{}{})
		tree.Delete("d")
	}
	assert.Equal(t, []string{"b", "c", "f"}, seen)
}

func TestKeysThatNestDeeply(t *testing.T) {
	const depth = 3000
	text := strings.Repeat("a", depth)
	var tree Tree[int]
	for n := range depth {
		tree.Put(text[:depth-n], n)
	}
	assert.Len(t, keysFrom(&tree, text[:1000], ""), depth-999)
	for n := range depth {
		require.True(t, tree.Delete(text[:n+1]))
	}
}

func TestDeletedKeyCanBeCollected(t *testing.T) {
	var tree Tree[int]
	key := strings.Repeat("shared/", 100)
	// The address of the string's bytes is taken only to see them go.
	bytes := weak.Make(unsafe.StringData(key))
	tree.Put(key, 0)
	for _, other := range []string{"shared/a", "shared/b", "shared/shared/a"} {
		tree.Put(other, 0)
	}
	tree.Delete(key)
	runtime.GC()
	assert.Nil(t, bytes.Value())
	assert.Equal(t, 3, tree.Len())
}
