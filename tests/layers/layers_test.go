// Package layers_test enforces the order of imports that docs/architecture.md draws.
package layers_test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

const module = "github.com/mrh-nos/mrh-nos/"

// layers lists the folders from the top down. A package may import its own folder,
// and those of the lower layers.
var layers = [][]string{
	{"cmd", "tests", "examples", "wireshark", "gen/internal"},
	{"internal/lab"},
	{"internal/ops", "internal/node"},
	{"internal/gnmi"},
	{"internal/mrh"},
	{"netdev"},
	{"internal/netdev"},
	{"fib"},
	{"plugins"},
	{"internal/base"},
	{"gen"},
	{"yang"},
}

// testOnly is imported by tests alone, and like them may reach into any layer.
const testOnly = "plugins/internal/schemetest"

// layerOf returns the folder that a package belongs to, and its depth, or -1.
func layerOf(pkg string) (folder string, depth int) {
	for depth, folders := range layers {
		if i := slices.IndexFunc(folders, func(f string) bool { return strings.HasPrefix(pkg+"/", f+"/") }); i >= 0 {
			return folders[i], depth
		}
	}
	return "", -1
}

func mayImport(importer, imported string) bool {
	from, fromDepth := layerOf(importer)
	to, toDepth := layerOf(imported)
	return imported != testOnly && (from == to || fromDepth < toDepth)
}

// It reads the files itself, so that build constraints hide none.
func TestImportsPointDownward(t *testing.T) {
	repository, imports := os.DirFS(testenv.Path()), 0
	expect.NoError(t, fs.WalkDir(repository, ".", func(name string, entry fs.DirEntry, err error) error {
		pkg := path.Dir(name)
		switch {
		case name == ".git" && entry.IsDir():
			return fs.SkipDir
		case err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") || pkg == testOnly:
			return err
		}
		if _, depth := layerOf(pkg); depth < 0 {
			t.Errorf("%s is in no layer", name)
		}
		source := expect.Value(fs.ReadFile(repository, name))(t)
		for _, spec := range expect.Value(parser.ParseFile(token.NewFileSet(), name, source, parser.ImportsOnly))(t).Imports {
			imported, ours := strings.CutPrefix(expect.Value(strconv.Unquote(spec.Path.Value))(t), module)
			if !ours {
				continue
			}
			if imports++; !mayImport(pkg, imported) {
				t.Errorf("%s imports %s, which is not below it", name, imported)
			}
		}
		return nil
	}))
	if imports == 0 {
		t.Error("found no import of this module")
	}
}

func TestTheOrderRefusesUpwardAndSidewaysImports(t *testing.T) {
	for _, c := range []struct {
		importer, imported string
		allowed            bool
	}{
		{"internal/lab/demo", "internal/ops/fleet", true},
		{"internal/node", "internal/node/forward", true},
		{"internal/node/forward", "internal/ops/fleet", false},
		{"internal/ops/show", "internal/node", false},
		{"fib", "netdev", false},
		{"internal/base/netns", "internal/mrh/config", false},
		{"plugins/rbs", testOnly, false},
	} {
		if mayImport(c.importer, c.imported) != c.allowed {
			t.Errorf("%+v", c)
		}
	}
}
