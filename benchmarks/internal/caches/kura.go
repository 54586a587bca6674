package caches

import "github.com/kura-cache/kura"

var kuraKinds = []Kind{
	kuraKind(Kura, kura.AdmissionLFU),
	kuraKind(KuraLRU, kura.LRU),
	kuraKind("kura-lfu", kura.LFU),
	kuraKind("kura-fifo", kura.FIFO),
}

func kuraKind(name string, policy kura.EvictionPolicy) Kind {
	return Kind{
		Name:        name,
		openStrings: func(o Options) (Cache[string], error) { return openKura[string](policy, o) },
		openInts:    func(o Options) (Cache[uint64], error) { return openKura[uint64](policy, o) },
	}
}

type kuraCache[K Key] struct {
	unqueued
	cache *kura.Cache[K, uint64]
}

func openKura[K Key](policy kura.EvictionPolicy, o Options) (Cache[K], error) {
	cfg := kura.Config{MaxSize: int64(o.Capacity), DefaultTTL: o.TTL, StatsEnabled: o.Stats, EvictionPolicy: policy}
	if o.Replay && policy != kura.AdmissionLFU {
		cfg.ShardCount = 1
	}
	cache, err := kura.New[K, uint64](cfg)
	return &kuraCache[K]{cache: cache}, err
}

func (c *kuraCache[K]) Get(key K) bool {
	_, ok := c.cache.Get(key)
	return ok
}

func (c *kuraCache[K]) Set(key K, value uint64) { _ = c.cache.Set(key, value, kura.DefaultExpiration) }
func (c *kuraCache[K]) Close()                  { _ = c.cache.Close() }
