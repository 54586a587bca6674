package caches

import (
	"runtime/debug"
	"slices"
)

// Parapet is the module of the HTTP middleware's rival.
const Parapet = "github.com/moonrhythm/parapet"

// Versions returns the version of each rival's module in this program.
func Versions() map[string]string {
	versions := make(map[string]string)
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, module := range info.Deps {
			if module.Path == Parapet || slices.ContainsFunc(All(), func(k Kind) bool { return k.Module == module.Path }) {
				versions[module.Path] = module.Version
			}
		}
	}
	return versions
}
