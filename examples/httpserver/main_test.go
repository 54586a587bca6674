package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestDemoShowsMissHitNotModifiedAndPurge(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(0, true, &out))
	require.Regexp(t, `200 MISS.*\n.*200 HIT.*\n.*304 HIT.*\n.*"purged":1.*\n.*200 MISS`, out.String())
}
