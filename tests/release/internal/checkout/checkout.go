// Package checkout finds the files and modules of the Kura working tree that
// the process runs in.
package checkout

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/mod/modfile"
)

// RootModule is the path of Kura's root module, and the prefix of the others'.
const RootModule = "github.com/kura-cache/kura"

// A Checkout is a git working tree of Kura.
type Checkout struct {
	Dir     string   // absolute
	Files   []string // all that git does not ignore, slash-separated and relative to Dir
	Modules []Module
}

// A Module is one of the checkout's Go modules.
type Module struct {
	Dir   string // slash-separated and relative to the checkout
	GoMod *modfile.File
}

// Path returns the module's path.
func (m Module) Path() string { return m.GoMod.Module.Mod.Path }

// Open reads the checkout that holds the current directory.
func Open() (*Checkout, error) {
	top, err := Run(".", nil, "git", "rev-parse", "--show-toplevel")
	if err != nil {
		return nil, err
	}
	c := &Checkout{Dir: filepath.Clean(strings.TrimSpace(top))}
	list, err := Run(c.Dir, nil, "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard")
	if err != nil {
		return nil, err
	}
	for name := range strings.SplitSeq(list, "\x00") {
		// git still lists a file that was deleted but not staged.
		if info, err := os.Stat(c.Abs(name)); err == nil && info.Mode().IsRegular() {
			c.Files = append(c.Files, name)
		}
	}
	slices.Sort(c.Files)

	for _, name := range c.Files {
		if path.Base(name) != "go.mod" {
			continue
		}
		data, err := os.ReadFile(c.Abs(name))
		if err != nil {
			return nil, err
		}
		mod, err := modfile.Parse(name, data, nil)
		if err != nil {
			return nil, err
		}
		if mod.Module == nil || mod.Go == nil {
			return nil, fmt.Errorf("%s lacks a module or go directive", name)
		}
		c.Modules = append(c.Modules, Module{Dir: path.Dir(name), GoMod: mod})
	}
	return c, nil
}

// Abs returns the absolute path of a name that is relative to the checkout.
func (c *Checkout) Abs(name string) string {
	return filepath.Join(c.Dir, filepath.FromSlash(name))
}

// Run runs a command in dir, with env added to the environment, and returns its
// standard output. An error includes the command and its standard error.
func Run(dir string, env []string, name string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	cmd.Env = append(cmd.Environ(), env...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s", name, strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return string(out), nil
}
