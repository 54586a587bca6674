package kuraredis

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura"
)

func quantile[T float64 | time.Duration](samples []T, q float64) float64 {
	slices.Sort(samples)
	return float64(samples[int(q*float64(len(samples)-1))])
}

// BenchmarkLocalHit times hits on a tier and on a plain cache with the same
// settings and keys. An iteration is a round of each, and they take turns to go
// first.
func BenchmarkLocalHit(b *testing.B) {
	const keyCount, passes = 1000, 100
	ctx, load := b.Context(), loader("value")
	tier := newReplica(b, dial(b, startServer(b).Addr()), func(c *TierConfig[string]) { c.Heartbeat = 0 }).Tier
	plain := kura.NewWithDefaults[string, string]()
	defer plain.Close()
	keys := make([]string, keyCount)
	for i := range keys {
		keys[i] = fmt.Sprint("user:", i)
	}
	passOver := [2]func(){
		func() {
			for _, key := range keys {
				_, _ = plain.GetOrLoad(ctx, key, load)
			}
		},
		func() {
			for _, key := range keys {
				_, _ = tier.GetOrLoad(ctx, key, load)
			}
		},
	}
	passOver[0]()
	passOver[1]()

	var nanos [2][]float64
	var ratios []float64
	for round := 0; b.Loop(); round++ {
		for _, side := range []int{round % 2, 1 - round%2} {
			began := time.Now()
			for range passes {
				passOver[side]()
			}
			nanos[side] = append(nanos[side], float64(time.Since(began))/(passes*keyCount))
		}
		ratios = append(ratios, nanos[1][round]/nanos[0][round])
	}
	require.EqualValues(b, keyCount, plain.Stats().Misses)
	require.EqualValues(b, keyCount, tier.Stats().Misses)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(quantile(nanos[0], 0.5), "plain-ns/hit")
	b.ReportMetric(quantile(nanos[1], 0.5), "tier-ns/hit")
	b.ReportMetric(quantile(ratios, 0.5), "tier/plain")
}

// BenchmarkInvalidationDelay times a write from its call on one replica until the
// later of two others has dropped its copy.
func BenchmarkInvalidationDelay(b *testing.B) {
	set := func(r replica, key string) { r.set(key, "value") }
	b.Run("Server/Delete", func(b *testing.B) { measureDelay(b, startStandalone(b, 3), replica.delete) })
	b.Run("Server/Set", func(b *testing.B) { measureDelay(b, startStandalone(b, 3), set) })
	b.Run("Cluster/Delete", func(b *testing.B) { measureDelay(b, startCluster(b), replica.delete) })
	b.Run("Cluster/Set", func(b *testing.B) { measureDelay(b, startCluster(b), set) })
}

func measureDelay(b *testing.B, d deployment, write func(r replica, key string)) {
	const keyCount = 64
	dropped := make(chan time.Time, 2*keyCount)
	writer := newReplica(b, d.connect())
	var readers []replica
	for range 2 {
		cfg := TierConfig[string]{Config: calm(new(errorLog)), Codec: textCodec{}}
		tier, err := NewTier(d.connect(), cfg, kura.WithOnRemove(func(_, _ string, cause kura.RemovalCause) {
			if cause == kura.Deleted {
				dropped <- time.Now()
			}
		}))
		require.NoError(b, err)
		defer tier.Close()
		readers = append(readers, replica{Tier: tier, t: b})
	}

	var delays []time.Duration
	// Keys take turns, so a duplicate of one write is long gone by its key's next.
	for i := 0; b.Loop(); i++ {
		key := fmt.Sprint(i % keyCount)
		for _, r := range readers {
			r.hold(key, "value")
		}
		began := time.Now()
		write(writer, key)
		delays = append(delays, max((<-dropped).Sub(began), (<-dropped).Sub(began)))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(quantile(delays, 0.5)/1e3, "median-µs")
	b.ReportMetric(quantile(delays, 0.99)/1e3, "p99-µs")
}

// BenchmarkSilenceNoticed times how long a replica with the default heartbeat
// trusts a silent connection. The silence begins just after a check, which is the
// worst moment.
func BenchmarkSilenceNoticed(b *testing.B) {
	p := startProxy(b, startServer(b).Addr())
	r := newReplica(b, dial(b, p.addr), func(c *TierConfig[string]) { c.Heartbeat = 0 })
	var longest time.Duration
	for b.Loop() {
		p.set(silent)
		began := time.Now()
		eventually(b, "the replica notices", func() bool { return !r.Connected() })
		longest = max(longest, time.Since(began))
		p.set(healthy)
		eventually(b, "the replica recovers", r.Connected)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(longest.Seconds(), "longest-s")
}

// BenchmarkRedisLoad measures the processor time that one server spends on a
// write and on a fetch, with fleets of several sizes subscribed.
func BenchmarkRedisLoad(b *testing.B) {
	for _, size := range []int{10, 100, 1000} {
		b.Run(fmt.Sprint(size, "_replicas"), func(b *testing.B) {
			client := dial(b, startServer(b).Addr())
			fleet := make([]replica, size)
			for i := range fleet {
				fleet[i] = newReplica(b, client)
			}
			value := string(make([]byte, 100))
			var writing, fetching time.Duration
			for n := int64(1); b.Loop(); n++ {
				const batch = 10 // spreads the cost of asking
				began := processorTime(b, client)
				for i := range int64(batch) {
					fleet[0].set("k", value)
					for _, r := range fleet {
						for r.announcements.Load() <= (n-1)*batch+i {
							time.Sleep(50 * time.Microsecond)
						}
					}
				}
				written := processorTime(b, client)
				for range batch {
					_, err := fleet[0].store.fetch(b.Context(), "k", nil)
					require.NoError(b, err)
				}
				writing += (written - began) / batch
				fetching += (processorTime(b, client) - written) / batch
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(writing.Microseconds())/float64(b.N), "redis-µs/write")
			b.ReportMetric(float64(fetching.Microseconds())/float64(b.N), "redis-µs/fetch")
		})
	}
}

func processorTime(b *testing.B, client *redis.Client) (total time.Duration) {
	info, err := client.InfoMap(context.Background(), "cpu").Result()
	require.NoError(b, err)
	for _, field := range []string{"used_cpu_sys", "used_cpu_user"} {
		d, err := time.ParseDuration(info["CPU"][field] + "s")
		require.NoError(b, err)
		total += d
	}
	return total
}
