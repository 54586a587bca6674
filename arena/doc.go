// Package arena is a cache of string keys and byte values that the garbage
// collector does not have to look at. It suits caches of many gigabytes, where
// a [kura.Cache] would add millions of pointers to every collection.
//
// Keys, values and the index all live in large slabs that hold no pointers.
// Slabs are allocated as the cache fills, up to [Config.MaxBytes]. Values are
// copied in and out, so the caller's slices are never shared with the cache.
//
// The methods, the ttl arguments, the errors and the statistics are those of
// package kura. The cache runs no goroutine.
package arena

// How the parts fit together, from the bottom up:
//
//   - pool.go cuts slabs into pages. All shards draw on one pool, so the limit
//     is the whole cache's and an entry may be larger than a shard's share.
//   - layout.go chooses the sizes of pages and blocks.
//   - blocks.go cuts a page into blocks of one size class, and keeps each class
//     dense so that free space flows back to the pool as whole pages.
//   - entry.go stores an entry in one block, or in a chain of them.
//   - index.go and bucket.go find entries, eviction.go orders them and expiry.go
//     finds those that have expired.
//   - shard.go keeps these in step under one lock, and room.go decides what
//     gives way when the pool is empty.
//
// An append-only log would be simpler, but it can reuse the space of a deleted
// entry only by copying everything written before it.
