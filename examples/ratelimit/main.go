// Ratelimit allows each client a fixed number of requests a minute, however many
// of them arrive at once.
package main

import (
	"fmt"
	"log"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kura-cache/kura"
)

// A limiter counts each client's requests in a window that opens with the first.
type limiter struct {
	counts *kura.Cache[string, int]
	limit  int
}

func newLimiter(limit int, window time.Duration) (*limiter, error) {
	// An evicted client starts a new window, so MaxSize should be above the number
	// of clients in one.
	counts, err := kura.New[string, int](kura.Config{MaxSize: 1_000_000, DefaultTTL: window})
	if err != nil {
		return nil, err
	}
	return &limiter{counts, limit}, nil
}

// allow counts a request, and reports whether it is within the limit.
//
// With Get and then Set, two requests could read the same count and both pass.
// Compute makes them one step. KeepExpiration gives a new count DefaultTTL and
// leaves the deadline of an old one alone, so requests do not prolong the window.
func (l *limiter) allow(client string) bool {
	allowed := false
	_, err := l.counts.Compute(client, kura.KeepExpiration, func(count int, _ bool) (int, kura.Action) {
		if allowed = count < l.limit; allowed {
			return count + 1, kura.Store
		}
		return count, kura.Keep
	})
	return allowed && err == nil
}

func main() {
	l, err := newLimiter(100, time.Minute)
	if err != nil {
		log.Fatal(err)
	}
	defer l.counts.Close()

	const requests = 1000
	var allowed atomic.Int64
	var wg sync.WaitGroup
	for range requests {
		wg.Go(func() {
			if l.allow("203.0.113.7") {
				allowed.Add(1)
			}
		})
	}
	wg.Wait()
	fmt.Printf("%d of %d concurrent requests allowed\n", allowed.Load(), requests)
	fmt.Println("another client allowed:", l.allow("203.0.113.8"))
}
