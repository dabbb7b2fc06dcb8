package main

import (
	"encoding/json"
	"errors"
	"go/ast"
	"go/parser"
	"go/printer"
	"go/token"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
	"github.com/mrh-nos/mrh-nos/plugins/sdk/sdktest"
)

func TestPluginListShowsWhatWorksAndWhatDoesNot(t *testing.T) {
	dir := t.TempDir()
	expect.NoError(t, os.WriteFile(filepath.Join(dir, "mrh-plugin-notes"), nil, 0o644))
	list := func(args ...string) string {
		var out strings.Builder
		cmd := pluginListCommand()
		cmd.SetOut(&out)
		cmd.SetArgs(append(args, "--plugin-dir", dir))
		expect.NoError(t, cmd.Execute())
		return out.String()
	}
	var got pluginList
	expect.NoError(t, json.Unmarshal([]byte(list("--json")), &got))
	want := bundled.Plugins()[0].Schemes[0].Info()
	first, last := got.Plugins[0], got.Plugins[len(got.Plugins)-1]
	if !first.Bundled || first.Schemes[0].Name != want.Name || last.Bundled || !strings.Contains(last.Error, "not executable") {
		t.Errorf("got %+v", got)
	}
	if out := list(); !strings.Contains(out, want.Summary) || !strings.Contains(out, last.Error) {
		t.Errorf("got\n%s", out)
	}
}

func TestPluginCheckFailsIfOneCheckDoes(t *testing.T) {
	var out strings.Builder
	err := printConformance(&out, []pluginhost.Conformance{{
		Scheme:  sdk.Info{Name: "toy", Version: "2"},
		Results: []sdktest.Result{{Name: "delivery", Err: errors.New("lost")}, {Name: "settings"}},
	}})
	if err == nil || err.Error() != "1 of 2 checks failed" || out.String() != "toy 2\n  FAIL  delivery: lost\n  ok    settings\n" {
		t.Errorf("got %v after\n%s", err, &out)
	}
}

func TestPluginManualQuotesTheExample(t *testing.T) {
	read := func(pattern string) (all string) {
		files, _ := filepath.Glob(testenv.Path(pattern))
		for _, file := range files {
			all += string(expect.Value(os.ReadFile(file))(t))
		}
		return all
	}
	example := read("examples/bier/*.go")
	quotes := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(read("docs/reference/plugins.md"), -1)
	if len(quotes) == 0 {
		t.Fatal("the manual quotes no code")
	}
	for _, quote := range quotes {
		if strings.HasPrefix(quote[1], "package sdk") {
			var actual []string
			for _, file := range expect.Value(filepath.Glob(testenv.Path("plugins/sdk/*.go")))(t) {
				actual = append(actual, signatures(t, expect.File(t, file))...)
			}
			for _, shown := range signatures(t, quote[1]) {
				if !slices.Contains(actual, shown) {
					t.Errorf("the sdk has no %s", shown)
				}
			}
		} else if !strings.Contains(example, quote[1]) {
			t.Errorf("the example no longer has:\n%s", quote[1])
		}
	}
}

// signatures returns a Go file's declarations, without comments, bodies and layout.
func signatures(t *testing.T, source string) (all []string) {
	files := token.NewFileSet()
	for _, decl := range expect.Value(parser.ParseFile(files, "", source, 0))(t).Decls {
		if f, ok := decl.(*ast.FuncDecl); ok {
			f.Body = nil
		}
		var text strings.Builder
		expect.NoError(t, printer.Fprint(&text, files, decl))
		all = append(all, strings.Join(strings.Fields(text.String()), ""))
	}
	return all
}
