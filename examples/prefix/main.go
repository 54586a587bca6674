// Prefix lists keys by prefix a page at a time, finds them by pattern, and deletes
// a group of them.
package main

import (
	"fmt"
	"log"

	"github.com/kura-cache/kura"
)

// page serves one page of a listing as an HTTP API would. The token comes from the
// client, and is empty for the first page and after the last.
func page(c *kura.Cache[string, string], prefix, token string) (keys []string, next string, err error) {
	var cursor kura.Cursor
	if err := cursor.UnmarshalText([]byte(token)); err != nil {
		return nil, "", err
	}
	it := kura.ScanPrefix(c, prefix, cursor, 2)
	if !it.Cursor().IsZero() {
		next = it.Cursor().String()
	}
	return it.Keys(), next, it.Err()
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	c := kura.NewWithDefaults[string, string]()
	defer c.Close()
	for key, value := range map[string]string{
		"user/1/name": "Alice", "user/1/email": "alice@example.com", "user/1/theme": "dark",
		"user/2/name": "Bob", "user/10/name": "Carol", "team/1/name": "Platform",
	} {
		if err := c.Set(key, value, kura.DefaultExpiration); err != nil {
			return err
		}
	}

	for token, more := "", true; more; {
		keys, next, err := page(c, "user/1/", token)
		if err != nil {
			return err
		}
		fmt.Println("page:", keys)
		token, more = next, next != ""
	}

	names := kura.ScanMatch(c, "user/*/name", kura.Cursor{}, 0)
	for key, name := range names.All() {
		fmt.Println(key, "is", name)
	}
	if err := names.Err(); err != nil {
		return err
	}

	fmt.Println("deleted:", kura.DeletePrefix(c, "user/1/"))
	fmt.Println("left:", c.Size())
	return nil
}
