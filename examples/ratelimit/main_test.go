package main

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func Example() {
	main()
	// Output:
	// 100 of 1000 concurrent requests allowed
	// another client allowed: true
}

func TestRequestsDoNotProlongTheWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, err := newLimiter(2, time.Minute)
		require.NoError(t, err)
		defer l.counts.Close()

		var got []bool
		for range 6 {
			got = append(got, l.allow("client"))
			time.Sleep(20 * time.Second)
		}
		require.Equal(t, []bool{true, true, false, true, true, false}, got)
	})
}
