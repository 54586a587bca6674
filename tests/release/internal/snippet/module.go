package snippet

import (
	"errors"
	"fmt"
	"go/importer"
	"go/parser"
	"go/token"
	"go/version"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/mod/modfile"
	gomodule "golang.org/x/mod/module"
	"golang.org/x/mod/semver"

	"github.com/kura-cache/kura/tests/release/internal/checkout"
)

// outside lists the packages of other projects that a fragment may use without
// importing them, as long as one of the checkout's modules requires them.
var outside = []string{
	"github.com/allegro/bigcache/v3",
	"github.com/cespare/xxhash/v2",
	"github.com/coocood/freecache",
	"github.com/dgraph-io/ristretto/v2",
	"github.com/gin-gonic/gin",
	"github.com/go-chi/chi/v5",
	"github.com/gorilla/mux",
	"github.com/hashicorp/golang-lru/v2",
	"github.com/hashicorp/golang-lru/v2/expirable",
	"github.com/labstack/echo/v4",
	"github.com/labstack/echo/v5",
	"github.com/maypok86/otter/v2",
	"github.com/patrickmn/go-cache",
	"github.com/prometheus/client_golang/prometheus",
	"github.com/prometheus/client_golang/prometheus/promhttp",
	"github.com/redis/go-redis/v9",
	"github.com/Yiling-J/theine-go",
}

// A module is a temporary one that requires all of the checkout's modules and
// whatever they require, so that snippets see the versions that are tested.
type module struct {
	dir      string
	versions map[string]string   // by module path
	standard map[string]bool     // by import path
	packages map[string][]string // import paths by package name, the likeliest first
}

func newModule(c *checkout.Checkout, dir string) (*module, error) {
	m := &module{dir: dir, versions: map[string]string{}, standard: map[string]bool{}, packages: map[string][]string{}}
	if err := m.write(c); err != nil {
		return nil, err
	}
	if err := m.addOwnPackages(c); err != nil {
		return nil, err
	}
	std, err := m.goList("std")
	if err != nil {
		return nil, err
	}
	for _, pkg := range std {
		m.standard[pkg] = true
	}
	for _, pkg := range slices.Concat(std, outside) {
		m.add(defaultName(pkg), pkg)
	}
	return m, nil
}

func (m *module) write(c *checkout.Checkout) error {
	var (
		gomod     strings.Builder
		gosum     []byte
		goVersion = languageVersion
	)
	for _, own := range c.Modules {
		fmt.Fprintf(&gomod, "replace %s => %s\n", own.Path(), modfile.AutoQuote(c.Abs(own.Dir)))
		m.require(own.Path(), "v0.0.0")
		for _, r := range own.GoMod.Require {
			m.require(r.Mod.Path, r.Mod.Version)
		}
		if v := "go" + own.GoMod.Go.Version; version.Compare(v, goVersion) > 0 {
			goVersion = v
		}
		sums, err := os.ReadFile(c.Abs(path.Join(own.Dir, "go.sum")))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		gosum = append(gosum, sums...)
	}
	fmt.Fprintf(&gomod, "module snippets\ngo %s\n", strings.TrimPrefix(goVersion, "go"))
	for name, v := range m.versions {
		fmt.Fprintf(&gomod, "require %s %s\n", name, v)
	}
	return errors.Join(
		os.WriteFile(filepath.Join(m.dir, "go.mod"), []byte(gomod.String()), 0o644),
		os.WriteFile(filepath.Join(m.dir, "go.sum"), gosum, 0o644),
	)
}

func (m *module) require(name, v string) {
	if semver.Compare(v, m.versions[name]) > 0 {
		m.versions[name] = v
	}
}

// addOwnPackages adds the checkout's packages that users may import.
func (m *module) addOwnPackages(c *checkout.Checkout) error {
	for _, name := range c.Files {
		top, _, _ := strings.Cut(name, "/")
		if path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") || top == "benchmarks" || top == "tests" {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), c.Abs(name), nil, parser.PackageClauseOnly)
		if err != nil {
			return err
		}
		if file.Name.Name != "main" {
			m.add(file.Name.Name, path.Join(checkout.RootModule, path.Dir(name)))
		}
	}
	return nil
}

func (m *module) add(name, pkg string) {
	if m.importable(pkg) && !slices.Contains(m.packages[name], pkg) {
		m.packages[name] = append(m.packages[name], pkg)
	}
}

// importable reports whether a user could import pkg and the module provides it.
func (m *module) importable(pkg string) bool {
	if elements := strings.Split(pkg, "/"); slices.Contains(elements, "internal") || elements[0] == "vendor" {
		return false
	}
	for prefix := pkg; prefix != "." && prefix != "/"; prefix = path.Dir(prefix) {
		if m.versions[prefix] != "" {
			return true
		}
	}
	return m.standard[pkg]
}

// compile builds the packages and returns the way to their export data.
func (m *module) compile(pkgs []string) (importer.Lookup, error) {
	pkgs = slices.DeleteFunc(pkgs, func(pkg string) bool { return !m.importable(pkg) })
	lines, err := m.goList(append([]string{"-e", "-export", "-f", "{{.ImportPath}}\t{{.Export}}"}, pkgs...)...)
	if err != nil {
		return nil, err
	}
	exports := map[string]string{}
	for _, line := range lines {
		pkg, file, _ := strings.Cut(line, "\t")
		exports[pkg] = file
	}
	return func(pkg string) (io.ReadCloser, error) {
		switch file, ok := exports[pkg]; {
		case !ok:
			return nil, errors.New("it is internal, or no module of the checkout requires it")
		case file == "":
			return nil, errors.New("it does not exist or does not build")
		default:
			return os.Open(file)
		}
	}, nil
}

func (m *module) goList(args ...string) ([]string, error) {
	out, err := checkout.Run(m.dir, []string{"GOWORK=off"}, "go", append([]string{"list", "-mod=mod"}, args...)...)
	return strings.Split(strings.TrimSuffix(out, "\n"), "\n"), err
}

// defaultName guesses a package's name from its import path.
func defaultName(pkg string) string {
	prefix, _, _ := gomodule.SplitPathVersion(pkg)
	name := path.Base(prefix)
	for _, affix := range []string{"golang-", "go-", "-go"} {
		name = strings.TrimSuffix(strings.TrimPrefix(name, affix), affix)
	}
	return name
}
