package main

import (
	"embed"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/mod/modfile"

	"github.com/kura-cache/kura/tests/release/internal/checkout"
)

// onlyDependency is the one module that the root module may bring along.
const onlyDependency = "github.com/cespare/xxhash/v2"

// programs has a user's program for each released module. A program exits with
// an error unless the module works, and prints one line on what it did.
//
//go:embed testdata
var programs embed.FS

func programName(m checkout.Module) string { return path.Base(m.Path()) }

// A program is one install of one module.
type program struct {
	module  checkout.Module
	version string
	dir     string
	env     []string
}

// check installs, builds and runs the program. It returns what the program
// printed and the checksum of the module that it got.
func (p program) check() (said, sum string, err error) {
	source, err := programs.ReadFile("testdata/" + programName(p.module) + "/main.go")
	if err != nil {
		return "", "", fmt.Errorf("every released module needs a program: %w", err)
	}
	if err := writeFile(filepath.Join(p.dir, "main.go"), source); err != nil {
		return "", "", err
	}
	if _, err := p.goCommand("mod", "init", "example.com/app"); err != nil {
		return "", "", err
	}
	if _, err := p.goCommand("get", p.module.Path()+"@"+p.version); err != nil {
		return "", "", err
	}
	if said, err = p.goCommand("run", "."); err != nil {
		return "", "", err
	}
	gomod, err := os.ReadFile(filepath.Join(p.dir, "go.mod"))
	if err != nil {
		return "", "", err
	}
	if err := p.checkRequirements(gomod); err != nil {
		return "", "", err
	}
	if p.module.Dir == "." {
		if err := p.checkRootImports(); err != nil {
			return "", "", err
		}
		said += "; depends on xxhash alone"
	}
	sum, err = p.goCommand("list", "-m", "-f", "{{.Sum}}", p.module.Path())
	return said, sum, err
}

// checkRequirements checks the go.mod that installing left the program with.
func (p program) checkRequirements(gomod []byte) error {
	file, err := modfile.Parse("go.mod", gomod, nil)
	if err != nil {
		return err
	}
	if len(file.Replace) > 0 {
		return fmt.Errorf("the program replaces %s", file.Replace[0].Old.Path)
	}
	for _, r := range file.Require {
		own := strings.HasPrefix(r.Mod.Path+"/", checkout.RootModule+"/")
		if own && r.Mod.Version != p.version {
			return fmt.Errorf("the program got %s, not %s", r.Mod, p.version)
		}
		if p.module.Dir == "." && r.Mod.Path != checkout.RootModule && r.Mod.Path != onlyDependency {
			return fmt.Errorf("the root module pulls in %s", r.Mod.Path)
		}
	}
	return nil
}

// checkRootImports covers the root module's packages that the program does not
// import.
func (p program) checkRootImports() error {
	modules, err := p.goCommand("list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}", checkout.RootModule+"/...")
	if err != nil {
		return err
	}
	for name := range strings.FieldsSeq(modules) {
		if name != checkout.RootModule && name != onlyDependency {
			return fmt.Errorf("a package of the root module imports %s", name)
		}
	}
	return nil
}

func (p program) goCommand(args ...string) (string, error) {
	out, err := checkout.Run(p.dir, p.env, "go", args...)
	return strings.TrimSpace(out), err
}
