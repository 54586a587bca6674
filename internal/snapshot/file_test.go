//go:build unix

package snapshot

import (
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func replace(path, text string, result error) error {
	return ReplaceFile(path, func(w io.Writer) error {
		if _, err := io.WriteString(w, text); err != nil {
			return err
		}
		return result
	})
}

func contents(t *testing.T, dir string) map[string]string {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	files := map[string]string{}
	for _, entry := range entries {
		data, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		require.NoError(t, err)
		files[entry.Name()] = string(data)
	}
	return files
}

func TestReplaceFileIsAllOrNothing(t *testing.T) {
	for _, name := range []string{"file", "a*b", strings.Repeat("世", 85)} {
		t.Chdir(t.TempDir())
		require.NoError(t, replace(name, "old", nil))
		assert.ErrorIs(t, replace(name, "half", assert.AnError), assert.AnError)
		assert.Panics(t, func() { _ = ReplaceFile(name, func(io.Writer) error { panic("codec") }) })
		assert.Equal(t, map[string]string{name: "old"}, contents(t, "."))

		require.NoError(t, replace(name, "new", nil))
		assert.Equal(t, map[string]string{name: "new"}, contents(t, "."))
	}
}

func TestReplaceFileKeepsPermissionsAndLinks(t *testing.T) {
	t.Chdir(t.TempDir())
	require.NoError(t, os.Mkdir("volume", 0o700))
	require.NoError(t, os.Symlink("volume/file", "link"))
	for _, mode := range []fs.FileMode{0o600, 0o640} {
		require.NoError(t, replace("link", mode.String(), nil))
		assert.Equal(t, map[string]string{"file": mode.String()}, contents(t, "volume"))
		info, err := os.Stat("link")
		require.NoError(t, err)
		assert.Equal(t, mode, info.Mode())
		require.NoError(t, os.Chmod("link", 0o640))
	}
}

func TestReplaceFileRefusesBadPaths(t *testing.T) {
	t.Chdir(t.TempDir())
	require.NoError(t, os.Symlink("loop", "loop"))
	assert.ErrorContains(t, replace("", "", nil), "empty")
	assert.ErrorContains(t, replace(".", "", nil), "not a regular file")
	assert.ErrorContains(t, replace("loop", "", nil), "too many symbolic links")
	assert.ErrorIs(t, replace("missing/file", "", nil), fs.ErrNotExist)
}

func TestReplaceFileRemovesOnlyItsAbandonedFiles(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, age := range map[string]time.Duration{
		".file.kura-tmp-1": 2 * abandonedAfter, ".file.kura-tmp-2": 0, "other": 2 * abandonedAfter,
	} {
		require.NoError(t, os.WriteFile(name, nil, 0o600))
		require.NoError(t, os.Chtimes(name, time.Time{}, time.Now().Add(-age)))
	}
	require.NoError(t, replace("file", "new", nil))
	assert.Equal(t, map[string]string{"file": "new", ".file.kura-tmp-2": "", "other": ""}, contents(t, "."))
}
