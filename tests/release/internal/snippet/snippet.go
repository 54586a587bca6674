// Package snippet type-checks the Go blocks of Markdown files against the
// checkout.
//
// A block is a whole file, which is checked as it stands, or a fragment: either
// top-level declarations or a list of statements. A fragment may leave variables
// unused, and its imports are inferred unless it starts with its own.
package snippet

import (
	"errors"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/scanner"
	"go/token"
	"go/types"
	"slices"
	"strconv"
	"strings"

	"github.com/kura-cache/kura/tests/release/internal/checkout"
	"github.com/kura-cache/kura/tests/release/internal/markdown"
)

// languageVersion is the oldest Go that Kura's users may have.
const languageVersion = "go1.25"

// Check reports every error in blocks, each with its Markdown file and line. It
// makes a module in dir, which must be empty.
func Check(c *checkout.Checkout, dir string, blocks []markdown.Block) error {
	mod, err := newModule(c, dir)
	if err != nil {
		return err
	}
	fset := token.NewFileSet()
	var (
		errs     []error
		snippets []snippet
		imports  []string
	)
	for _, b := range blocks {
		s, err := parse(fset, b)
		if err != nil {
			errs = append(errs, err)
			continue
		}
		for _, spec := range s.file.Imports {
			imports = append(imports, strings.Trim(spec.Path.Value, "\"`"))
		}
		if s.fragment {
			for _, name := range qualifiers(s.file) {
				if paths := mod.packages[name]; len(paths) > 0 {
					s.candidates = append(s.candidates, candidates{name, paths})
					imports = append(imports, paths...)
				}
			}
		}
		snippets = append(snippets, s)
	}

	lookup, err := mod.compile(imports)
	if err != nil {
		return err
	}
	imp := importer.ForCompiler(fset, "gc", lookup)
	for _, s := range snippets {
		errs = append(errs, s.check(fset, imp, s.candidates, nil)...)
	}
	return errors.Join(errs...)
}

// A snippet is a block made into a Go file.
type snippet struct {
	file       *ast.File
	fragment   bool
	candidates []candidates
}

// candidates are the packages that a name in a fragment may stand for.
type candidates struct {
	name  string
	paths []string
}

// parse tries a block in each form. If none parses, the form that got furthest
// is taken to be the one that was meant.
func parse(fset *token.FileSet, b markdown.Block) (snippet, error) {
	at := func(offset int) string {
		return fmt.Sprintf("\n//line %s:%d:1\n", b.File, b.Line+strings.Count(b.Code[:offset], "\n"))
	}
	const header = "package snippet"
	n := importsEnd(b.Code)
	forms := []string{
		at(0) + b.Code,
		header + at(0) + b.Code,
		header + at(0) + b.Code[:n] + "\nfunc _() {" + at(n) + b.Code[n:] + "}",
	}
	var furthest *scanner.Error
	for i, source := range forms {
		file, err := parser.ParseFile(fset, "", source, parser.SkipObjectResolution)
		var list scanner.ErrorList
		if !errors.As(err, &list) {
			return snippet{file: file, fragment: i > 0}, err
		}
		if furthest == nil || list[0].Pos.Line >= furthest.Pos.Line {
			furthest = list[0]
		}
	}
	return snippet{}, furthest
}

// importsEnd returns the offset after a fragment's leading imports.
func importsEnd(code string) int {
	const header = "package snippet;"
	file, err := parser.ParseFile(token.NewFileSet(), "", header+code, parser.ImportsOnly)
	if err != nil || len(file.Decls) == 0 {
		return 0
	}
	return int(file.Decls[len(file.Decls)-1].End()-file.FileStart) - len(header)
}

// qualifiers returns each x of an x.y that the file neither imports nor declares
// at its top level. Some are local variables, which merely shadow an import.
func qualifiers(file *ast.File) []string {
	var names []string
	ast.Inspect(file, func(n ast.Node) bool {
		if sel, ok := n.(*ast.SelectorExpr); ok {
			if x, ok := sel.X.(*ast.Ident); ok {
				names = append(names, x.Name)
			}
		}
		return true
	})
	slices.Sort(names)
	taken := topLevelNames(file)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return taken[name] })
}

func topLevelNames(file *ast.File) map[string]bool {
	names := map[string]bool{}
	ast.Inspect(file, func(node ast.Node) bool {
		switch n := node.(type) {
		case *ast.File, *ast.GenDecl:
			return true
		case *ast.ImportSpec:
			if n.Name != nil {
				names[n.Name.Name] = true
			} else {
				names[defaultName(strings.Trim(n.Path.Value, "\"`"))] = true
			}
		case *ast.TypeSpec:
			names[n.Name.Name] = true
		case *ast.ValueSpec:
			for _, name := range n.Names {
				names[name.Name] = true
			}
		case *ast.FuncDecl:
			if n.Recv == nil {
				names[n.Name.Name] = true
			}
		}
		return false
	})
	return names
}

// check tries each way of choosing a package for every open name, and returns
// the errors of the best.
func (s snippet) check(fset *token.FileSet, imp types.Importer, open []candidates, chosen []ast.Spec) []error {
	if len(open) == 0 {
		return s.typeErrors(fset, imp, chosen)
	}
	var best []error
	for _, path := range open[0].paths {
		pos := s.file.Name.Pos()
		spec := &ast.ImportSpec{
			Name: &ast.Ident{NamePos: pos, Name: open[0].name},
			Path: &ast.BasicLit{ValuePos: pos, Kind: token.STRING, Value: strconv.Quote(path)},
		}
		errs := s.check(fset, imp, open[1:], append(slices.Clip(chosen), spec))
		if len(errs) == 0 {
			return nil
		}
		if best == nil || len(errs) < len(best) {
			best = errs
		}
	}
	return best
}

func (s snippet) typeErrors(fset *token.FileSet, imp types.Importer, imports []ast.Spec) []error {
	file := *s.file
	if len(imports) > 0 {
		file.Decls = append([]ast.Decl{&ast.GenDecl{Tok: token.IMPORT, Specs: imports}}, file.Decls...)
	}
	var errs []error
	config := types.Config{GoVersion: languageVersion, Importer: imp, Error: func(err error) {
		if !s.fragment || !isUnused(err) {
			errs = append(errs, err)
		}
	}}
	pkg, _ := config.Check(file.Name.Name, fset, []*ast.File{&file}, nil) // config.Error has had every error

	// go/types leaves these two to the compiler and the linker.
	for _, decl := range file.Decls {
		if fn, ok := decl.(*ast.FuncDecl); ok && fn.Body == nil {
			errs = append(errs, fmt.Errorf("%s: func %s has no body", fset.Position(fn.Name.Pos()), fn.Name))
		}
	}
	if pkg.Name() == "main" && pkg.Scope().Lookup("main") == nil {
		errs = append(errs, fmt.Errorf("%s: package main has no func main", fset.Position(file.Package)))
	}
	return errs
}

// isUnused reports whether err is about an unused variable or import.
func isUnused(err error) bool {
	var e types.Error
	return errors.As(err, &e) && e.Soft && strings.Contains(e.Msg, "and not used")
}
