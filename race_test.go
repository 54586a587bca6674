//go:build race

package kura_test

// slowdown divides the work of the longest tests under the race detector.
const slowdown = 20
