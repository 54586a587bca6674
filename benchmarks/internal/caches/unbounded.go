package caches

import (
	"time"

	gocache "github.com/patrickmn/go-cache"
	"github.com/puzpuzpuz/xsync/v4"
)

var unboundedRivals = []Kind{
	{
		Name: "go-cache", Module: "github.com/patrickmn/go-cache",
		Caveat:      "has no capacity and no statistics, so it keeps every key",
		Unbounded:   true,
		openStrings: openGoCache,
	},
	{
		Name: Ceiling, Module: "github.com/puzpuzpuz/xsync/v4",
		Caveat:      "is a concurrent map with no capacity, TTL or statistics: a ceiling, not a rival",
		Unbounded:   true,
		openStrings: openXsync[string], openInts: openXsync[uint64],
	},
}

type goCache struct {
	unqueued
	cache *gocache.Cache
}

func openGoCache(o Options) (Cache[string], error) {
	const cleanupInterval = 10 * time.Minute
	return &goCache{cache: gocache.New(o.TTL, cleanupInterval)}, nil
}

func (c *goCache) Get(key string) bool {
	_, ok := c.cache.Get(key)
	return ok
}

func (c *goCache) Set(key string, value uint64) { c.cache.SetDefault(key, value) }
func (c *goCache) Close()                       { c.cache.Flush() }

type xsyncMap[K Key] struct {
	unqueued
	entries *xsync.Map[K, uint64]
}

func openXsync[K Key](o Options) (Cache[K], error) {
	return &xsyncMap[K]{entries: xsync.NewMap[K, uint64](xsync.WithPresize(o.Capacity))}, nil
}

func (c *xsyncMap[K]) Get(key K) bool {
	_, ok := c.entries.Load(key)
	return ok
}

func (c *xsyncMap[K]) Set(key K, value uint64) { c.entries.Store(key, value) }
func (c *xsyncMap[K]) Close()                  {}
