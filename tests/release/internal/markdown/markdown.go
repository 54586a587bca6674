// Package markdown extracts the Go blocks, links and anchors of Markdown files,
// as GitHub renders them.
package markdown

import (
	"bytes"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/extension"
	"github.com/yuin/goldmark/text"
)

// A Page is a parsed Markdown file.
type Page struct {
	Name    string // slash-separated
	Blocks  []Block
	links   []link
	anchors map[string]bool
	source  []byte
}

// A Block is a fenced block of Go.
type Block struct {
	File string
	Line int // of the first line of Code
	Code string
}

type link struct {
	line   int
	target string
}

var htmlAttribute = regexp.MustCompile(`\s(href|src|srcset|id|name)\s*=\s*["']([^"']*)["']`)

// Parse parses source, the contents of the named file.
func Parse(name string, source []byte) *Page {
	p := &Page{Name: name, anchors: map[string]bool{}, source: source}
	root := goldmark.New(goldmark.WithExtensions(extension.Table)).Parser().Parse(text.NewReader(source))
	p.visit(root)
	return p
}

func (p *Page) visit(node ast.Node) {
	switch n := node.(type) {
	case *ast.FencedCodeBlock:
		language := strings.ToLower(string(n.Language(p.source)))
		if (language == "go" || language == "golang") && n.Lines().Len() > 0 {
			p.Blocks = append(p.Blocks, Block{p.Name, p.line(n.Lines().At(0).Start), string(n.Lines().Value(p.source))})
		}
	case *ast.Heading:
		p.addHeading(p.plainText(n))
	case *ast.Link:
		p.links = append(p.links, link{p.line(n.Pos()), string(n.Destination)})
	case *ast.Image:
		p.links = append(p.links, link{p.line(n.Pos()), string(n.Destination)})
	case *ast.HTMLBlock:
		p.addHTML(n.Lines())
	case *ast.RawHTML:
		p.addHTML(n.Segments)
	}
	for child := node.FirstChild(); child != nil; child = child.NextSibling() {
		p.visit(child)
	}
}

func (p *Page) line(offset int) int {
	return 1 + bytes.Count(p.source[:max(offset, 0)], []byte("\n"))
}

func (p *Page) plainText(node ast.Node) string {
	if t, ok := node.(*ast.Text); ok {
		return string(t.Value(p.source))
	}
	var b strings.Builder
	for child := node.FirstChild(); child != nil; child = child.NextSibling() {
		b.WriteString(p.plainText(child))
	}
	return b.String()
}

// addHeading records a heading's anchor: its title in lower case, without
// punctuation, with hyphens for spaces, and numbered if it is a repeat.
func (p *Page) addHeading(title string) {
	slug := strings.Map(func(r rune) rune {
		switch {
		case r == ' ' || r == '-':
			return '-'
		case r == '_' || unicode.In(r, unicode.Letter, unicode.Digit, unicode.Mark):
			return unicode.ToLower(r)
		}
		return -1
	}, title)
	anchor := slug
	for n := 1; p.anchors[anchor]; n++ {
		anchor = fmt.Sprintf("%s-%d", slug, n)
	}
	p.anchors[anchor] = true
}

func (p *Page) addHTML(lines *text.Segments) {
	for _, line := range lines.Sliced(0, lines.Len()) {
		for _, match := range htmlAttribute.FindAllStringSubmatch(string(line.Value(p.source)), -1) {
			if name, value := match[1], match[2]; name == "id" || name == "name" {
				p.anchors[value] = true
			} else {
				p.links = append(p.links, link{p.line(line.Start), value})
			}
		}
	}
}
