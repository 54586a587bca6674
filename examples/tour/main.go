// Tour shows the cache's main features in a few lines each.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"sync"
	"time"

	"github.com/kura-cache/kura"
)

func main() {
	for _, show := range []func(io.Writer) error{expiry, loading, scanResistance} {
		if err := show(os.Stdout); err != nil {
			log.Fatal(err)
		}
	}
}

func expiry(out io.Writer) error {
	cache := kura.NewWithDefaults[string, string]()
	defer cache.Close()

	expired := make(chan string)
	err := cache.SetWithCallback("code", "492817", 200*time.Millisecond, func(key, _ string) { expired <- key })
	if err != nil {
		return err
	}
	value, ok := cache.Get("code")
	fmt.Fprintf(out, "Expiry\n  Get(%q) = %q, %t\n", "code", value, ok)
	key := <-expired
	value, ok = cache.Get(key)
	fmt.Fprintf(out, "  200 ms later: Get(%q) = %q, %t\n", key, value, ok)
	return nil
}

func loading(out io.Writer) error {
	cache := kura.NewWithDefaults[int, string]()
	defer cache.Close()

	query := func(_ context.Context, id int) (string, error) {
		time.Sleep(50 * time.Millisecond)
		return fmt.Sprint("user ", id), nil
	}
	var callers sync.WaitGroup
	for range 1000 {
		callers.Go(func() {
			if _, err := cache.GetOrLoad(context.Background(), 7, query); err != nil {
				log.Print(err)
			}
		})
	}
	callers.Wait()
	fmt.Fprintf(out, "Loading\n  1000 callers asked for one cold key; queries run: %d\n", cache.Stats().Loads)
	return nil
}

func scanResistance(out io.Writer) error {
	const hot, scan = 800, 10_000
	fmt.Fprintf(out, "Eviction\n  A cache of 1000 holds %d hot keys, and a scan reads %d others once.\n", hot, scan)
	for _, policy := range []kura.EvictionPolicy{kura.AdmissionLFU, kura.LRU} {
		cache, err := kura.New[int, int](kura.Config{MaxSize: 1000, EvictionPolicy: policy})
		if err != nil {
			return err
		}
		for i := range 5*hot + scan {
			key := i
			if i < 5*hot {
				key %= hot
			}
			if _, _, err := cache.SetIfAbsent(key, key, kura.NoExpiration); err != nil {
				return err
			}
		}
		left := 0
		for key := range hot {
			if cache.Exists(key) {
				left++
			}
		}
		fmt.Fprintf(out, "  %-12v keeps %d%% of the hot keys\n", policy, 100*left/hot)
	}
	return nil
}
