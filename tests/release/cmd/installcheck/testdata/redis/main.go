// This program passes a value between two replicas through the Redis server at
// REDIS_ADDR. Without one it opens no socket.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/redis/go-redis/v9"

	kuraredis "github.com/kura-cache/kura/contrib/redis"
)

func main() {
	addr := os.Getenv("REDIS_ADDR")
	if addr == "" {
		fmt.Println("built and started, but not tried on Redis: redis-server is not installed")
		return
	}
	client := redis.NewClient(&redis.Options{Addr: addr})
	defer client.Close()
	config := kuraredis.TierConfig[int]{Config: kuraredis.Config{Namespace: rand.Text(), Timeout: 10 * time.Second}}
	writer, err := kuraredis.NewTier[string](client, config)
	check(err)
	defer writer.Close()
	reader, err := kuraredis.NewTier[string](client, config)
	check(err)
	defer reader.Close()

	ctx := context.Background()
	check(writer.Set(ctx, "answer", 42, time.Hour))
	v, err := reader.GetOrLoad(ctx, "answer", func(context.Context, string) (int, error) {
		return 0, errors.New("the value was not in Redis")
	})
	check(err)
	if v != 42 {
		log.Fatalf("the other replica read %d", v)
	}
	fmt.Println("one replica read another's write through redis-server")
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
