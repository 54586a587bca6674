// Readthrough puts a cache in front of a slow database. Callers who miss together
// share one query, and a missing row is remembered too.
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"sync"
	"time"

	"github.com/kura-cache/kura"
)

// A catalog reads product names through a cache.
type catalog struct {
	db    *database
	cache *kura.Cache[int, string]
}

func newCatalog(db *database) (*catalog, error) {
	cache, err := kura.New[int, string](kura.Config{
		MaxSize:      10_000,
		DefaultTTL:   10 * time.Minute,
		RefreshAfter: time.Minute,      // reload rows in use before they expire
		StaleIfError: time.Hour,        // ride out an outage on old rows
		NotFoundTTL:  30 * time.Second, // do not ask again and again for a missing row
	})
	if err != nil {
		return nil, err
	}
	return &catalog{db, cache}, nil
}

func (c *catalog) name(ctx context.Context, id int) (string, error) {
	return c.cache.GetOrLoad(ctx, id, c.load)
}

func (c *catalog) load(ctx context.Context, id int) (string, error) {
	name, err := c.db.query(ctx, id)
	if errors.Is(err, sql.ErrNoRows) {
		return "", kura.ErrNotFound
	}
	return name, err
}

// rename writes to the database first. Delete then wins over any load in flight,
// so one that read the old name cannot put it back.
func (c *catalog) rename(id int, name string) {
	c.db.update(id, name)
	c.cache.Delete(id)
}

func main() {
	db := &database{rows: map[int]string{1: "kettle"}}
	c, err := newCatalog(db)
	if err != nil {
		log.Fatal(err)
	}
	defer c.cache.Close()

	readTogether(c, 1)
	readTogether(c, 1)
	c.rename(1, "teapot")
	readTogether(c, 1)
	readTogether(c, 2)
	readTogether(c, 2)
}

// readTogether asks for one product from many goroutines, and prints what that took.
func readTogether(c *catalog, id int) {
	before := c.db.queries.Load()
	answers := make([]string, 100)
	var wg sync.WaitGroup
	for i := range answers {
		wg.Go(func() {
			name, err := c.name(context.Background(), id)
			if answers[i] = name; err != nil {
				answers[i] = err.Error()
			}
		})
	}
	wg.Wait()
	fmt.Printf("product %d: %s (reads: %d, queries: %d)\n", id, answers[0], len(answers), c.db.queries.Load()-before)
}
