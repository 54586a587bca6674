//go:build !race

package kura_test

const slowdown = 1
