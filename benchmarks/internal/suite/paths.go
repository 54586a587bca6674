package suite

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
)

// TracePaths is the value of the flags that name traces.
type TracePaths struct{ list, dir string }

// Flags defines -traces and -dir. The first one's usage ends with what happens without it.
func (p *TracePaths) Flags(flags *flag.FlagSet, otherwise string) {
	flags.StringVar(&p.list, "traces", "", "a `list` of trace files and folders of them ("+otherwise+")")
	flags.StringVar(&p.dir, "dir", "", "the `folder` that relative paths in -traces start from (default the current one)")
}

// Paths splits the list at its commas, unless it is the name of one file that has some.
func (p *TracePaths) Paths() []string {
	if p.list == "" {
		return nil
	}
	whole := p.resolve(p.list)
	if _, err := os.Stat(whole); err == nil {
		return []string{whole}
	}
	paths := List(p.list)
	for i, path := range paths {
		paths[i] = p.resolve(path)
	}
	return paths
}

func (p *TracePaths) resolve(path string) string {
	// A shell leaves "~" alone after a comma, and some do after "=".
	if rest, found := strings.CutPrefix(path, "~/"); found {
		if home, err := os.UserHomeDir(); err == nil {
			return filepath.Join(home, rest)
		}
	}
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(p.dir, path)
}
