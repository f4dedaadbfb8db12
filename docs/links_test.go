package docs

import (
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/extension"
	"github.com/yuin/goldmark/text"
)

var (
	// notInAnchor is what GitHub drops from a heading.
	notInAnchor = regexp.MustCompile(`[^\pL\pM\pN\p{Pc} -]`)
	// mention is a page's path in a source file, with its anchor if it has one.
	mention = regexp.MustCompile(`\bdocs/[\w/-]+\.md(#[\w-]+)?`)

	// unread holds what is made or fetched, and inputs of tests.
	unread = []string{".git", ".cache", "bin", "dist", "testdata"}
)

// link leads from a page to a file. A label in code font that leads to source
// names something in it, such as a function or Type.method.
type link struct{ to, code string }

type page struct {
	anchors []string
	links   []link
}

func parse(source []byte) page {
	var p page
	root := goldmark.New(goldmark.WithExtensions(extension.GFM)).Parser().Parse(text.NewReader(source))
	visit(root, func(node ast.Node) {
		switch n := node.(type) {
		case *ast.Heading:
			slug := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(plain(n, source)), ""), " ", "-")
			anchor := slug
			for i := 1; slices.Contains(p.anchors, anchor); i++ {
				anchor = fmt.Sprint(slug, "-", i)
			}
			p.anchors = append(p.anchors, anchor)
		case *ast.Image:
			p.links = append(p.links, link{to: string(n.Destination)})
		case *ast.Link:
			l := link{to: string(n.Destination)}
			if code, ok := n.FirstChild().(*ast.CodeSpan); ok {
				l.code = plain(code, source)
			}
			p.links = append(p.links, l)
		}
	})
	return p
}

func visit(root ast.Node, each func(ast.Node)) {
	_ = ast.Walk(root, func(node ast.Node, entering bool) (ast.WalkStatus, error) {
		if entering {
			each(node)
		}
		return ast.WalkContinue, nil
	})
}

func plain(root ast.Node, source []byte) string {
	var all strings.Builder
	visit(root, func(node ast.Node) {
		if t, ok := node.(*ast.Text); ok {
			all.Write(t.Value(source))
		}
	})
	return all.String()
}

// follow takes a link from a page, and returns the file that it leads to. It
// stays off the network, so a link to another host passes.
func follow(tree fs.FS, from string, l link) (string, error) {
	u, err := url.Parse(l.to)
	if err != nil || u.IsAbs() {
		return "", err
	}
	file := from
	if u.Path != "" {
		file = path.Join(path.Dir(from), u.Path)
	}
	if info, err := fs.Stat(tree, file); err != nil || info.IsDir() && u.Fragment == "" {
		return file, err
	}
	source, err := fs.ReadFile(tree, file)
	if err != nil {
		return file, err
	}
	kind := path.Ext(file)
	if u.Fragment != "" && (kind != ".md" || !slices.Contains(parse(source).anchors, u.Fragment)) {
		return file, fmt.Errorf("%s has no such heading", file)
	}
	if (kind == ".go" || kind == ".c") && l.code != "" && !strings.HasSuffix(file, l.code) {
		name := regexp.QuoteMeta(l.code)
		if receiver, method, ok := strings.Cut(l.code, "."); ok {
			name = regexp.QuoteMeta(receiver + ") " + method)
		}
		if !regexp.MustCompile(`\b` + name + `\b`).Match(source) {
			return file, fmt.Errorf("%s has no %s", file, l.code)
		}
	}
	return file, nil
}

// faults checks the links of every page, the pages that other files name, and
// that the index lists every page.
func faults(t *testing.T, tree fs.FS) (found []string) {
	t.Helper()
	const index = "docs/README.md"
	var pages []string
	listed := map[string]bool{index: true}
	err := fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains(unread, entry.Name()):
			return fs.SkipDir
		case !entry.Type().IsRegular():
			return nil
		}
		source, err := fs.ReadFile(tree, name)
		if err != nil {
			return err
		}
		var links []link
		from, inDocs := name, strings.HasPrefix(name, "docs/")
		if name == "README.md" || inDocs && path.Ext(name) == ".md" {
			links = parse(source).links
			pages = append(pages, name)
		} else if !inDocs && path.Ext(name) != ".md" {
			from = "."
			for _, to := range mention.FindAll(source, -1) {
				links = append(links, link{to: string(to)})
			}
		}
		for _, l := range links {
			file, err := follow(tree, from, l)
			if err != nil {
				found = append(found, fmt.Sprintf("%s: %s: %v", name, l.to, err))
			}
			listed[file] = listed[file] || name == index
		}
		return nil
	})
	if err != nil || len(pages) == 0 {
		t.Fatalf("%d pages: %v", len(pages), err)
	}
	for _, name := range pages {
		if !listed[name] && name != "README.md" {
			found = append(found, name+": the index does not list it")
		}
	}
	return found
}

func TestEveryLinkResolves(t *testing.T) {
	for _, fault := range faults(t, os.DirFS("..")) {
		t.Error(fault)
	}
}

func TestControlEachBrokenLinkIsFound(t *testing.T) {
	with := func(name, content string) fs.FS {
		tree := fstest.MapFS{
			"README.md":      {Data: []byte("[a](docs/a.md#2-feldmanmicali-votergo) [b](docs/a.md#twice-1) `[c](gone.md)` [d](docs) [e](https://example.org)")},
			"docs/README.md": {Data: []byte("# Top\n[a](a.md) [b](#top) [`Loop.turn`](../loop.go) [`loop.go`](../loop.go)")},
			"docs/a.md":      {Data: []byte("# 2. Feldman–Micali (`voter.go`)\n# Twice\n# Twice\n```\n# Fenced\n```")},
			"loop.go":        {Data: []byte("// See docs/a.md#twice.\nfunc (l *Loop) turn() {}")},
		}
		tree[name] = &fstest.MapFile{Data: []byte(content)}
		return tree
	}
	if found := faults(t, with("other.go", "")); len(found) > 0 {
		t.Fatalf("sound links were refused: %q", found)
	}
	for _, c := range []struct{ file, content, want string }{
		{"README.md", "[a](gone.md)", "gone.md"},
		{"README.md", "![a](gone.png)", "gone.png"},
		{"README.md", "| a |\n|---|\n| [a](gone.md) |", "gone.md"},
		{"README.md", "[a]\n\n[a]: gone.md", "gone.md"},
		{"README.md", "[a](../README.md)", "../README.md"},
		{"README.md", "[a](#top)", "no such heading"},
		{"README.md", "[a](docs/a.md#twice-2)", "no such heading"},
		{"README.md", "[a](docs/a.md#fenced)", "no such heading"},
		{"README.md", "[`Loop.tur`](loop.go)", "has no Loop.tur"},
		{"README.md", "[`Node.turn`](loop.go)", "has no Node.turn"},
		{"other.go", "// See docs/gone.md.", "docs/gone.md"},
		{"other.go", "// See docs/a.md#gone.", "no such heading"},
		{"docs/b.md", "", "the index"},
	} {
		if found := faults(t, with(c.file, c.content)); len(found) != 1 || !strings.Contains(found[0], c.want) {
			t.Errorf("%q in %s: found %q, want %q", c.content, c.file, found, c.want)
		}
	}
}
