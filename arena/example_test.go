package arena_test

import (
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/kura-cache/kura"
	"github.com/kura-cache/kura/arena"
)

func Example() {
	cache, err := arena.New(arena.Config{MaxBytes: 1 << 30, DefaultTTL: time.Hour})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	if err := cache.Set("user:1", []byte(`{"plan":"free"}`), kura.DefaultExpiration); err != nil {
		fmt.Println(err)
	}
	value, ok := cache.Get("user:1")
	fmt.Println(string(value), ok)
	// Output: {"plan":"free"} true
}

// One buffer serves every read.
func ExampleCache_AppendValue() {
	cache, _ := arena.New(arena.DefaultConfig())
	_ = cache.Set("a", []byte("first"), time.Minute)
	_ = cache.Set("b", []byte("second"), time.Minute)

	var buf []byte
	for _, key := range []string{"a", "b", "c"} {
		var ok bool
		if buf, ok = cache.AppendValue(buf[:0], key); ok {
			fmt.Printf("%s: %s\n", key, buf)
		}
	}
	// Output:
	// a: first
	// b: second
}

// A value that is refused never leaves the old one behind.
func ExampleCache_Set_tooLarge() {
	cache, _ := arena.New(arena.Config{MaxBytes: 1 << 20})
	_ = cache.Set("report", []byte("draft"), kura.NoExpiration)

	err := cache.Set("report", make([]byte, 1<<19), kura.NoExpiration)
	fmt.Println(errors.Is(err, kura.ErrTooLarge), cache.Exists("report"))
	// Output: true false
}
