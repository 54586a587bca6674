package kura

import "errors"

var (
	// ErrClosed is returned by writes and loads after [Cache.Close].
	ErrClosed = errors.New("kura: cache is closed")

	// ErrTooLarge is returned for an entry that is larger than the cache ever
	// takes, however empty it is.
	ErrTooLarge = errors.New("kura: entry is too large")

	// ErrInvalidKey is returned for a key that is not equal to itself, such as
	// NaN, and so could never be found again.
	ErrInvalidKey = errors.New("kura: key is not equal to itself")

	// ErrNotFound is what a loader returns, wrapped or not, to say that a key has
	// no value. See [Config.NotFoundTTL].
	ErrNotFound = errors.New("kura: not found")
)
