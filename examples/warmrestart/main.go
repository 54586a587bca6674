// Warmrestart saves a cache when a service stops and loads it when the service
// starts, so that the second run begins with hits.
package main

import (
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/kura-cache/kura"
)

// A quote's fields are exported so that the default codec can store them.
type quote struct {
	Cents   int64
	Fetched time.Time
}

// serve is one life of the service, from start to shutdown.
func serve(path string) error {
	quotes := kura.NewWithDefaults[string, quote]()
	defer quotes.Close()

	// A cache can always start cold, so a bad snapshot is not fatal.
	switch err := quotes.LoadFile(path); {
	case err == nil:
		fmt.Printf("warm start with %d quotes\n", quotes.Size())
	case errors.Is(err, fs.ErrNotExist):
		fmt.Println("cold start")
	default:
		log.Println("cold start:", err)
	}

	for _, product := range []string{"tea", "coffee", "cocoa"} {
		if _, ok := quotes.Get(product); ok {
			continue
		}
		if err := quotes.Set(product, quote{Cents: 250, Fetched: time.Now()}, time.Hour); err != nil {
			return err
		}
	}
	stats := quotes.Stats()
	fmt.Printf("%d hits, %d misses\n", stats.Hits, stats.Misses)

	return quotes.SaveFile(path) // before Close, which empties the cache
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	dir, err := os.MkdirTemp("", "warmrestart")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	for range 2 {
		if err := serve(filepath.Join(dir, "quotes.kura")); err != nil {
			return err
		}
	}
	return nil
}
