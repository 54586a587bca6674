package release

import (
	"os"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura/tests/release/internal/checkout"
	"github.com/kura-cache/kura/tests/release/internal/markdown"
	"github.com/kura-cache/kura/tests/release/internal/snippet"
)

func readPages(t *testing.T) (*checkout.Checkout, []*markdown.Page) {
	t.Helper()
	c, err := checkout.Open()
	require.NoError(t, err)
	var pages []*markdown.Page
	for _, name := range c.Files {
		if path.Ext(name) == ".md" {
			source, err := os.ReadFile(c.Abs(name))
			require.NoError(t, err)
			pages = append(pages, markdown.Parse(name, source))
		}
	}
	require.NotEmpty(t, pages)
	return c, pages
}

func TestEverySnippetCompiles(t *testing.T) {
	c, pages := readPages(t)
	var blocks []markdown.Block
	for _, p := range pages {
		blocks = append(blocks, p.Blocks...)
	}
	require.NotEmpty(t, blocks)
	t.Logf("%d snippets in %d pages", len(blocks), len(pages))
	if err := snippet.Check(c, t.TempDir(), blocks); err != nil {
		t.Errorf("\n%v", err)
	}
}

func TestEveryLinkResolves(t *testing.T) {
	c, pages := readPages(t)
	if err := markdown.CheckLinks(pages, c.Files); err != nil {
		t.Errorf("\n%v", err)
	}
}

func TestOnlyBrokenSnippetsAreReported(t *testing.T) {
	// Each block's code starts on line 4 of its page.
	tests := map[string]struct{ code, want string }{
		"file":           {"package main\n\nimport \"fmt\"\n\nfunc main() { fmt.Println() }", ""},
		"declarations":   {"type ttl = time.Duration\n\nfunc f() kura.Config { return kura.DefaultConfig() }", ""},
		"statements":     {"c := kura.NewWithDefaults[string, int]()\nv, ok := c.Get(`a`)", ""},
		"ambiguous-name": {"n := rand.IntN(3)", ""},
		"own-import":     {"import \"crypto/rand\"\n\ns := rand.Text()", ""},
		"shadowed-name":  {"var log strings.Builder\n\nfunc f(url *http.Request) { log.WriteString(url.Host) }", ""},

		"no-such-method":   {"c := kura.NewWithDefaults[string, int]()\nc.Put(`a`, 1)", `5:3: c.Put undefined`},
		"wrong-type":       {"func f(c *kura.Cache[string, int]) {\n\tc.Set(`a`, `b`, 0)\n}", `5:13: cannot use`},
		"free-variable":    {"import \"fmt\"\n\nfmt.Println(c)", `6:13: undefined: c`},
		"syntax":           {"a := 1\nb := ...\nc := 3", `5:6: expected operand`},
		"no-body":          {"func Get(key string) int", `4:6: .*body`},
		"file-no-import":   {"package p\n\nvar d time.Duration", `6:7: undefined: time`},
		"file-unused":      {"package p\n\nfunc f() { v := 1 }", `6:12: declared and not used`},
		"file-no-main":     {"package main", `4:1: package main has no func main`},
		"internal-package": {"import \"internal/cpu\"", `4:8: could not import internal/cpu`},
	}
	var blocks []markdown.Block
	for name, tt := range tests {
		source := "- item\n\n  ```go\n  " + strings.ReplaceAll(tt.code, "\n", "\n  ") + "\n  ```\n\n```sh\nnot go\n```\n"
		page := markdown.Parse("docs/"+name+".md", []byte(source))
		require.Len(t, page.Blocks, 1)
		blocks = append(blocks, page.Blocks...)
	}
	c, err := checkout.Open()
	require.NoError(t, err)
	err = snippet.Check(c, t.TempDir(), blocks)
	require.Error(t, err)
	for name, tt := range tests {
		if prefix := "docs/" + name + ".md:"; tt.want == "" {
			assert.NotContains(t, err.Error(), prefix)
		} else {
			assert.Regexp(t, "(?m)^"+prefix+tt.want, err.Error())
		}
	}
}

func TestOnlyBrokenLinksAreReported(t *testing.T) {
	pages := []*markdown.Page{
		markdown.Parse("README.md", []byte("# Kura\n## `Get`, `Set` & co.\n## Kura\n<a id=\"mark\"></a>\n")),
		markdown.Parse("docs/a.md", []byte(strings.Join([]string{
			"# Top",
			"[a](#top) [b](../README.md#get-set--co) [c](../#kura-1) [d](/README.md#mark)",
			"[e](../cache.go#L3) [f](../docs) ![g](a%20b.svg) [h](https://example.com/x) `[i](code)`",
			"[j](b.md)",
			"[k](../README.md#top)",
			"![l](../../cache.go)",
			"",
			"| table |",
			"|---|",
			"| [m](#bottom) |",
			"",
			`<img src="c.svg">`,
		}, "\n"))),
	}
	err := markdown.CheckLinks(pages, []string{"README.md", "cache.go", "docs/a.md", "docs/a b.svg"})
	assert.EqualError(t, err, strings.Join([]string{
		"docs/a.md:4: link to b.md: no such file",
		"docs/a.md:5: link to ../README.md#top: no such anchor",
		"docs/a.md:6: link to ../../cache.go: no such file",
		"docs/a.md:10: link to #bottom: no such anchor",
		"docs/a.md:12: link to c.svg: no such file",
	}, "\n"))
}
