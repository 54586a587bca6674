package suite

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTracePaths(t *testing.T) {
	dir, home := t.TempDir(), t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("USERPROFILE", home)
	const odd = "it's $1, or 2.txt"
	require.NoError(t, os.WriteFile(filepath.Join(dir, odd), nil, 0o600))
	for list, want := range map[string][]string{
		"":                       nil,
		odd:                      {filepath.Join(dir, odd)},
		"a, ~/b," + home + ",-c": {filepath.Join(dir, "a"), filepath.Join(home, "b"), home, filepath.Join(dir, "-c")},
	} {
		require.Equal(t, want, (&TracePaths{list, dir}).Paths(), list)
	}
}
