package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura/contrib/redis/internal/redisserver"
)

func TestTagPurgeClearsAllThreeReplicas(t *testing.T) {
	redisserver.Need(t)
	var out strings.Builder
	require.NoError(t, run(&out, ""))
	require.Equal(t, `Each replica renders the page once:
  replica 1  MISS  price 10
  replica 2  MISS  price 10
  replica 3  MISS  price 10
The price is now 12, but each serves its copy:
  replica 1  HIT   price 10
  replica 2  HIT   price 10
  replica 3  HIT   price 10
Replica 1 purged the tag product-42:
  replica 1  MISS  price 12
  replica 2  MISS  price 12
  replica 3  MISS  price 12
`, out.String())
}
