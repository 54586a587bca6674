// Package prefetch asks the processor for memory that is about to be written.
//
// A write to a cache touches several lines that another core may own, and each
// atomic operation waits for its line before the next can begin. Asking for them
// all at the start makes those waits overlap. Go has no way to say this but an
// instruction in assembly, and on other architectures the request is left out.
package prefetch

import "unsafe"

// Line starts fetching the cache line that p points into, and does not wait. It
// neither reads nor writes *p, so p may be nil or guarded by a lock that the
// caller does not hold.
func Line[T any](p *T) {
	line(unsafe.Pointer(p))
}
