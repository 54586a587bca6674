package stress

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/kura-cache/kura"
)

var heapPart = part{
	name:   "heap",
	title:  "live heap while keys that never repeat pass through a full cache",
	header: fmt.Sprintf("%-12s %8s %9s  %-41s %10s %11s", "policy", "limit", "keys", "KiB after each round", "levels off", "after Clear"),
	steps: func(opts Options) []step {
		var steps []step
		for _, policy := range opts.Policies {
			steps = append(steps, func(f *faults) string { return runHeap(f, policy, pick(opts, 12_000, 250_000)) })
		}
		return steps
	},
}

const (
	heapMaxSize = 2000
	heapRounds  = 6
	heapWriters = 4
	// heapNoise is how far the runtime's own heap may move between two readings.
	heapNoise = 128 * kib
)

func runHeap(f *faults, policy kura.EvictionPolicy, keysPerRound int) string {
	base := liveHeap()
	c, err := kura.New[string, []byte](kura.Config{
		MaxSize: heapMaxSize, ShardCount: 4, EvictionPolicy: policy,
		DefaultTTL: time.Hour, NotFoundTTL: time.Hour, WriteBuffer: 8, StatsEnabled: true,
	})
	if !f.ok("New", err) {
		return policy.String()
	}
	defer c.Close()

	var (
		samples []int64
		cells   string
	)
	for round := range heapRounds {
		var wg sync.WaitGroup
		for writer := range heapWriters {
			wg.Go(func() {
				for i := range keysPerRound / heapWriters {
					churn(f, c, "key/"+strconv.Itoa(round*keysPerRound+i*heapWriters+writer), i)
				}
			})
		}
		wg.Wait()
		c.Wait()
		kura.ScanPrefix(c, "key/1", kura.Cursor{}, 1).Count() // the prefix index must not grow either
		samples = append(samples, liveHeap()-base)
		cells += fmt.Sprintf("%6d ", samples[round]/kib)
	}
	level := levelsOff(samples)
	if !level {
		f.add("the heap keeps growing")
	}
	c.Clear()
	cleared := liveHeap() - base
	if full := samples[heapRounds-1]; cleared > full/4+heapNoise {
		f.add("Clear kept %d of %d KiB", cleared/kib, full/kib)
	}
	return fmt.Sprintf("%-12v %8d %9d  %s%10t %7d KiB", policy, heapMaxSize, heapRounds*keysPerRound, cells, level, cleared/kib)
}

// churn brings a key in by the i-th of the ways that leave something to clean up.
func churn(f *faults, c *kura.Cache[string, []byte], key string, i int) {
	data := make([]byte, 64)
	switch i % 8 {
	case 0:
		f.ok("SetAsync", c.SetAsync(key, data, time.Hour))
	case 1:
		f.ok("SetWithCallback", c.SetWithCallback(key, data, time.Hour, func(string, []byte) {}))
	case 2:
		_, err := c.GetOrLoad(context.Background(), key, func(context.Context, string) ([]byte, error) { return data, nil })
		f.ok("GetOrLoad", err)
	case 3:
		_, err := c.GetOrLoad(context.Background(), key, func(context.Context, string) ([]byte, error) { return nil, kura.ErrNotFound })
		if err == nil {
			f.add("GetOrLoad hid its loader's ErrNotFound")
		}
	case 4:
		f.ok("Set", c.Set(key, data, time.Hour))
		c.Touch(key, 2*time.Hour)
		c.Delete(key)
	default:
		f.ok("Set", c.Set(key, data, time.Hour))
		f.ok("Set", c.Set(key, data, 2*time.Hour))
	}
}

// levelsOff reports whether the last sample is within a quarter of the highest
// in the first half.
func levelsOff(samples []int64) bool {
	early := slices.Max(samples[:len(samples)/2])
	return samples[len(samples)-1] <= early+early/4+heapNoise
}
