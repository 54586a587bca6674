package stress

import (
	"bytes"
	"fmt"
	"iter"
	"runtime"
	"slices"
	"time"

	"github.com/kura-cache/kura"
)

// scan checks that a key that is present throughout is returned.
func (w *worker) scan() {
	v := w.newValue(w.own)
	w.wrote("Set", w.cache.Set(w.own, v, time.Hour))
	call, keys := w.chooseScan()
	seen := slices.Contains(slices.Collect(keys), w.own)
	if got, _ := w.cache.Peek(w.own); got == v && !seen {
		w.add("%s left out %s, which was present throughout", call, w.own)
	}
}

func (w *worker) chooseScan() (call string, keys iter.Seq[string]) {
	type iterator = *kura.Iterator[string, *value]
	var page func(kura.Cursor) iterator
	switch w.random.IntN(5) {
	case 0:
		return "Keys", slices.Values(w.cache.Keys())
	case 1:
		return "All", func(yield func(string) bool) {
			for key, v := range w.cache.All() {
				if w.read("All", key, v, true); !yield(key) {
					return
				}
			}
		}
	case 2:
		call, page = "Scan", func(at kura.Cursor) iterator { return w.cache.Scan(at, 32) }
	case 3:
		call, page = "ScanPrefix", func(at kura.Cursor) iterator { return kura.ScanPrefix(w.cache, "own/", at, 8) }
	default:
		call, page = "ScanMatch", func(at kura.Cursor) iterator { return kura.ScanMatch(w.cache, "o?n/[0-9]*", at, 8) }
	}
	return call, func(yield func(string) bool) {
		for it := page(kura.Cursor{}); ; it = page(it.Cursor()) {
			for it.Next() {
				if w.read(call, it.Key(), it.Value(), true); !yield(it.Key()) {
					return
				}
			}
			if !w.ok(call, it.Err()) || it.Cursor() == (kura.Cursor{}) {
				return
			}
			runtime.Gosched()
		}
	}
}

func (w *worker) deleteInBulk() {
	group := w.random.IntN(mixKeyGroups)
	if w.oneIn(2) {
		kura.DeletePrefix(w.cache, fmt.Sprintf("shared/%d/", group))
		return
	}
	w.cache.DeleteFunc(func(key string, v *value) bool {
		w.read("DeleteFunc", key, v, true)
		n := keyNumber(key)
		return n < mixSharedKeys && n%mixKeyGroups == group
	})
}

func (w *worker) maintain() {
	w.cache.TriggerCleanup()
	if w.extras { // the other shapes check the statistics at the end
		w.cache.ResetStats()
	}
}

// snapshot saves the busy cache and restores it into a smaller one.
func (w *worker) snapshot() {
	var file bytes.Buffer
	w.ok("SaveTo", w.cache.SaveTo(&file))
	const maxSize = mixMaxSize / 8
	restored, err := kura.New(kura.Config{MaxSize: maxSize, EvictionPolicy: w.config.EvictionPolicy}, valueOptions()...)
	if !w.ok("New", err) {
		return
	}
	defer restored.Close()
	w.ok("LoadFrom", restored.LoadFrom(&file))
	if restored.Size() > maxSize {
		w.add("LoadFrom left %d entries in a cache for %d", restored.Size(), maxSize)
	}
	for key, v := range restored.All() {
		w.checkPayload("LoadFrom", key, v)
	}
}
