// Replicas runs three HTTP replicas of one shop, and shows a tag purge on the
// first clearing the page on all of them.
//
// It starts a redis-server of its own on loopback, unless -redis names one.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	kuraredis "github.com/kura-cache/kura/contrib/redis"
	"github.com/kura-cache/kura/contrib/redis/internal/redisserver"
	"github.com/kura-cache/kura/middleware"
)

func main() {
	addr := flag.String("redis", "", "`host:port` of a Redis to use instead of starting one")
	flag.Parse()
	if err := run(os.Stdout, *addr); err != nil {
		log.Fatal(err)
	}
}

func run(out io.Writer, addr string) error {
	if addr == "" {
		if !redisserver.Installed() {
			return errors.New("redis-server is not on PATH: install it, or pass -redis host:port")
		}
		server, err := redisserver.Start()
		if err != nil {
			return err
		}
		defer func() { _ = server.Stop() }() // at worst a temporary folder stays
		addr = server.Addr()
	}

	var price atomic.Int64 // stands for the database
	price.Store(10)

	var fleet []*replica
	for range 3 {
		r, err := startReplica(addr, &price)
		if err != nil {
			return err
		}
		defer r.stop()
		fleet = append(fleet, r)
	}

	if err := show(out, "Each replica renders the page once", fleet); err != nil {
		return err
	}
	price.Store(12)
	if err := show(out, "The price is now 12, but each serves its copy", fleet); err != nil {
		return err
	}
	fleet[0].cache.InvalidateTags("product-42")
	if err := awaitEmpty(fleet); err != nil {
		return err
	}
	return show(out, "Replica 1 purged the tag product-42", fleet)
}

// A replica is what each machine of the fleet would run.
type replica struct {
	client *redis.Client
	cache  *middleware.Cache
	relay  *kuraredis.Relay
	server *httptest.Server
}

func startReplica(addr string, price *atomic.Int64) (*replica, error) {
	cache, err := middleware.New(middleware.DefaultConfig())
	if err != nil {
		return nil, err
	}
	client := redis.NewClient(&redis.Options{Addr: addr})
	relay, err := kuraredis.NewRelay(client, cache, kuraredis.Config{Namespace: "example-shop"})
	if err != nil {
		return nil, errors.Join(err, client.Close(), cache.Close())
	}
	page := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Cache-Tag", "product-42")
		fmt.Fprintf(w, "price %d", price.Load())
	})
	r := &replica{client, cache, relay, httptest.NewServer(cache.Middleware(page))}
	if !relay.Connected() {
		// A service would carry on uncached. Here there would be nothing to show.
		r.stop()
		return nil, fmt.Errorf("cannot subscribe to Redis at %s", addr)
	}
	return r, nil
}

func (r *replica) stop() {
	r.server.Close()
	if err := errors.Join(r.relay.Close(), r.cache.Close(), r.client.Close()); err != nil {
		log.Print(err)
	}
}

// show requests the page from each replica.
func show(out io.Writer, title string, fleet []*replica) error {
	fmt.Fprintf(out, "%s:\n", title)
	for i, r := range fleet {
		resp, err := r.server.Client().Get(r.server.URL + "/products/42")
		if err != nil {
			return err
		}
		body, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "  replica %d  %-4s  %s\n", i+1, resp.Header.Get("X-Cache"), body)
	}
	return nil
}

// awaitEmpty waits for the purge to travel, which it does in the background.
func awaitEmpty(fleet []*replica) error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	for i, r := range fleet {
		for r.cache.Stats().Size > 0 {
			if ctx.Err() != nil {
				return fmt.Errorf("the purge did not reach replica %d", i+1)
			}
			time.Sleep(time.Millisecond)
		}
	}
	return nil
}
