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
	// laptop: logged in as alice
	// laptop: logged out
	// phone: logged in as alice
	// other sessions ended: 2
	// phone: logged out
}

func TestSessionLastsWhileItIsUsed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, err := newStore()
		require.NoError(t, err)
		defer s.cache.Close()
		token, err := s.logIn("alice")
		require.NoError(t, err)

		for range 3 {
			time.Sleep(idleTimeout - time.Second)
			_, ok := s.user(token)
			require.True(t, ok)
		}
		time.Sleep(idleTimeout)
		_, ok := s.user(token)
		require.False(t, ok)
	})
}
