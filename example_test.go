package kura_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/kura-cache/kura"
)

func Example() {
	cache := kura.NewWithDefaults[string, int]()
	defer cache.Close()

	if err := cache.Set("answer", 42, time.Minute); err != nil {
		log.Print(err)
	}
	fmt.Println(cache.Get("answer"))
	fmt.Println(cache.Get("question"))
	// Output:
	// 42 true
	// 0 false
}

func ExampleNew() {
	cache, err := kura.New(
		kura.Config{MaxCost: 10, EvictionPolicy: kura.LRU},
		kura.WithCostFunc(func(_, value string) int64 { return int64(len(value)) }),
		kura.WithOnRemove(func(key, _ string, cause kura.RemovalCause) { fmt.Println(key, cause) }),
	)
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	fmt.Println(cache.Set("a", "123456", kura.NoExpiration))
	fmt.Println(cache.Set("b", "123456", kura.NoExpiration))
	fmt.Println(cache.Set("c", "12345678901", kura.NoExpiration))
	// Output:
	// <nil>
	// a Evicted
	// <nil>
	// kura: entry is too large: its cost is 11 and MaxCost is 10
	// b Cleared
}

func ExampleCache_GetOrLoad() {
	cache := kura.NewWithDefaults[int, string]()
	defer cache.Close()

	load := func(ctx context.Context, id int) (string, error) {
		fmt.Println("loading", id)
		cache.SetLoadTTL(ctx, id, time.Minute)
		return fmt.Sprint("user ", id), nil
	}
	fmt.Println(cache.GetOrLoad(context.Background(), 7, load))
	fmt.Println(cache.GetOrLoad(context.Background(), 7, load))
	// Output:
	// loading 7
	// user 7 <nil>
	// user 7 <nil>
}

func ExampleCache_Compute() {
	cache := kura.NewWithDefaults[string, int]()
	defer cache.Close()

	for range 2 {
		fmt.Println(cache.Compute("visits", kura.KeepExpiration, func(n int, _ bool) (int, kura.Action) {
			return n + 1, kura.Store
		}))
	}
	// Output:
	// 1 <nil>
	// 2 <nil>
}
