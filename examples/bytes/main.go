// Bytes bounds a cache by the memory that its entries take, not by their number.
package main

import (
	"errors"
	"fmt"
	"log"

	"github.com/kura-cache/kura"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	// overhead is an allowance for the cache's own bookkeeping. Without one, a
	// great many tiny entries would take far more than the limit.
	overhead = 128
)

// size counts the capacity of data, since that is what the entry keeps alive.
func size(name string, data []byte) int64 {
	return int64(len(name) + cap(data) + overhead)
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	images, err := kura.New(kura.Config{MaxCost: mib}, kura.WithCostFunc(size))
	if err != nil {
		return err
	}
	defer images.Close()
	report := func(when string) {
		stats := images.Stats()
		fmt.Printf("%s: %d held, in %d of %d KiB\n", when, stats.Size, stats.Cost/kib, stats.MaxCost/kib)
	}

	for i := range 100 {
		if err := images.Set(fmt.Sprintf("photo-%02d", i), make([]byte, 100*kib), kura.NoExpiration); err != nil {
			return err
		}
	}
	report("after 100 photos of 100 KiB")

	err = images.Set("poster", make([]byte, 2*mib), kura.NoExpiration)
	fmt.Println("a poster of 2 MiB is too large:", errors.Is(err, kura.ErrTooLarge))
	report("after the poster")

	if err := images.Resize(0, mib/2); err != nil {
		return err
	}
	report("after halving the limit")
	return nil
}
