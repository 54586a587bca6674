package kura_test

import (
	"bytes"
	"fmt"

	"github.com/kura-cache/kura"
)

func ExampleCache_Scan() {
	c := kura.NewWithDefaults[int, int]()
	defer c.Close()
	for n := range 100 {
		_ = c.Set(n, n, kura.DefaultExpiration)
	}

	sum := 0
	var cursor kura.Cursor
	for {
		page := c.Scan(cursor, 30)
		for page.Next() {
			sum += page.Value()
		}
		if cursor = page.Cursor(); cursor.IsZero() {
			break
		}
	}
	fmt.Println(sum)
	// Output: 4950
}

func ExampleScanPrefix() {
	c := kura.NewWithDefaults[string, int]()
	defer c.Close()
	for _, key := range []string{"user:3", "user:1", "team:1", "user:2"} {
		_ = c.Set(key, 0, kura.DefaultExpiration)
	}

	first := kura.ScanPrefix(c, "user:", kura.Cursor{}, 2)
	second := kura.ScanPrefix(c, "user:", first.Cursor(), 2)
	fmt.Println(first.Keys(), second.Keys(), second.Cursor().IsZero())
	// Output: [user:1 user:2] [user:3] true
}

func ExampleScanMatch() {
	c := kura.NewWithDefaults[string, int]()
	defer c.Close()
	for _, key := range []string{"img/a.png", "img/b.jpg", "img/old/c.png"} {
		_ = c.Set(key, 0, kura.DefaultExpiration)
	}

	fmt.Println(kura.ScanMatch(c, "img/*.png", kura.Cursor{}, 0).Keys())
	fmt.Println(kura.ScanMatch(c, "img/**.png", kura.Cursor{}, 0).Keys())
	fmt.Println(kura.ScanMatch(c, "img/[a-", kura.Cursor{}, 0).Err())
	// Output:
	// [img/a.png]
	// [img/a.png img/old/c.png]
	// kura: bad pattern "img/[a-" at position 4: "[" is never closed
}

func ExampleCache_SaveTo() {
	old := kura.NewWithDefaults[string, []int]()
	defer old.Close()
	_ = old.Set("primes", []int{2, 3, 5}, kura.DefaultExpiration)
	var snapshot bytes.Buffer
	if err := old.SaveTo(&snapshot); err != nil {
		panic(err)
	}

	fresh := kura.NewWithDefaults[string, []int]()
	defer fresh.Close()
	if err := fresh.LoadFrom(&snapshot); err != nil {
		panic(err)
	}
	fmt.Println(fresh.Get("primes"))
	// Output: [2 3 5] true
}

func ExampleRegisterType() {
	type user struct{ Name string }
	kura.RegisterType[user]("user")

	codec := kura.DefaultCodec[any]()
	data, err := codec.Append(nil, user{"Alice"})
	if err != nil {
		panic(err)
	}
	fmt.Println(codec.Decode(data))
	// Output: {Alice} <nil>
}
