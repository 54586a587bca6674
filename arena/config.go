package arena

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"runtime"
	"time"

	"github.com/kura-cache/kura"
)

// maxBytes is 1 TiB, or 2 GiB on a 32-bit platform, where a larger cache would
// end the process by running out of addresses before it evicted anything.
const maxBytes = min(1<<40, math.MaxInt+1)

const (
	minBytes  = 4 << 10
	maxShards = 1 << 16

	// Each shard keeps a partly filled page for every size class that it uses,
	// which a smaller share could not afford.
	minShare = 128 << 10

	// The automatic shard count keeps a shard's share within these bounds. The
	// upper one bounds the work that is done under one lock.
	minAutoShare  = 1 << 20
	maxAutoShare  = 32 << 20
	maxAutoShards = 4096
	shardsPerProc = 32
)

// Config describes a [Cache]. Only MaxBytes is required.
type Config struct {
	// MaxBytes bounds the slabs, which hold the keys, the values, each entry's
	// header, the index, the eviction history and all free space. It is from
	// 4 KiB to 1 TiB, or to 2 GiB on a 32-bit platform. A key and its value may
	// together take an eighth of it.
	MaxBytes int64

	// ShardCount is the number of independently locked parts; 0 is automatic.
	// It is rounded up to a power of two, then halved until there are 128 KiB
	// for each shard.
	ShardCount int

	// DefaultTTL is the lifetime of an entry set with [kura.DefaultExpiration];
	// 0 or [kura.NoExpiration] is never.
	DefaultTTL time.Duration

	// StatsEnabled makes [Cache.Stats] report hits, misses, evictions and
	// expirations.
	StatsEnabled bool
}

// DefaultConfig returns a Config for 256 MiB, with entries that live for 30
// minutes and statistics on.
func DefaultConfig() Config {
	return Config{MaxBytes: 256 << 20, DefaultTTL: 30 * time.Minute, StatsEnabled: true}
}

// Validate reports each field that [New] would refuse, with its value.
func (cfg Config) Validate() error {
	var errs []error
	if cfg.MaxBytes < minBytes || cfg.MaxBytes > maxBytes {
		errs = append(errs, fmt.Errorf("arena: MaxBytes is %d; it must be from 4 KiB to %d GiB", cfg.MaxBytes, maxBytes>>30))
	}
	if cfg.ShardCount < 0 || cfg.ShardCount > maxShards {
		errs = append(errs, fmt.Errorf("arena: ShardCount is %d; it must be from 0 to %d", cfg.ShardCount, maxShards))
	}
	if cfg.DefaultTTL < 0 && cfg.DefaultTTL != kura.NoExpiration {
		errs = append(errs, fmt.Errorf("arena: DefaultTTL is %v; it must be positive, 0 or NoExpiration", cfg.DefaultTTL))
	}
	return errors.Join(errs...)
}

// shards returns the number of shards to use, a power of two.
func (cfg Config) shards() int {
	want, share := int64(cfg.ShardCount), int64(minShare)
	if want == 0 {
		want = max(int64(runtime.GOMAXPROCS(0))*shardsPerProc, cfg.MaxBytes/maxAutoShare)
		want, share = min(want, maxAutoShards), minAutoShare
	}
	return 1 << min(log2Ceil(want), log2Floor(max(cfg.MaxBytes/share, 1)))
}

func log2Floor(n int64) uint8 { return uint8(bits.Len64(uint64(n)) - 1) }
func log2Ceil(n int64) uint8  { return uint8(bits.Len64(uint64(n - 1))) }
