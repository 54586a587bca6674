package main

import (
	"context"
	"database/sql"
	"sync"
	"sync/atomic"
	"time"
)

// A database stands in for a table behind database/sql.
type database struct {
	queries atomic.Int64

	mu   sync.Mutex // guards rows
	rows map[int]string
}

func (db *database) query(ctx context.Context, id int) (string, error) {
	db.queries.Add(1)
	select {
	case <-time.After(20 * time.Millisecond):
	case <-ctx.Done():
		return "", ctx.Err()
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if name, ok := db.rows[id]; ok {
		return name, nil
	}
	return "", sql.ErrNoRows
}

func (db *database) update(id int, name string) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.rows[id] = name
}
