package markdown

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"strings"
)

// CheckLinks reports each relative link in pages that leads to none of files or
// their directories, or to an anchor that its page lacks. Links to other sites
// are not followed.
func CheckLinks(pages []*Page, files []string) error {
	// A nil page is a target that is not Markdown.
	targets := map[string]*Page{".": nil}
	for _, name := range files {
		for ; name != "."; name = path.Dir(name) {
			targets[name] = nil
		}
	}
	for _, p := range pages {
		targets[p.Name] = p
		if path.Base(p.Name) == "README.md" {
			targets[path.Dir(p.Name)] = p
		}
	}

	var errs []error
	for _, p := range pages {
		for _, l := range p.links {
			if err := p.follow(l.target, targets); err != nil {
				errs = append(errs, fmt.Errorf("%s:%d: link to %s: %w", p.Name, l.line, l.target, err))
			}
		}
	}
	return errors.Join(errs...)
}

func (p *Page) follow(target string, targets map[string]*Page) error {
	u, err := url.Parse(target)
	if err != nil {
		return err
	}
	if u.Scheme != "" || u.Host != "" {
		return nil
	}
	name := p.Name
	if strings.HasPrefix(u.Path, "/") {
		name = path.Join(".", u.Path)
	} else if u.Path != "" {
		name = path.Join(path.Dir(p.Name), u.Path)
	}
	page, ok := targets[name]
	if !ok {
		return errors.New("no such file")
	}
	if page != nil && u.Fragment != "" && !page.anchors[u.Fragment] {
		return errors.New("no such anchor")
	}
	return nil
}
