package textfile_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

func TestDecode(t *testing.T) {
	for name, enc := range map[string]encoding.Encoding{
		"UTF-8":           unicode.UTF8,
		"UTF-8, mark":     unicode.UTF8BOM,
		"UTF-16 LE":       unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16 BE":       unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-16 LE, mark": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16 BE, mark": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-32 LE, mark": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32 BE, mark": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		data := expect.Value(enc.NewEncoder().Bytes([]byte("a: Zürich\r\nb: 🌍\rc: 1\n")))(t)
		if got, err := textfile.Decode(data); err != nil || string(got) != "a: Zürich\nb: 🌍\nc: 1\n" {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestReadStopsAtTheLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "big")
	expect.NoError(t, os.WriteFile(path, make([]byte, 1<<20+1), 0o600))
	if _, err := textfile.Read(path, 1<<20); err == nil || !strings.HasSuffix(err.Error(), "big: the file is larger than the limit of 1 MiB") {
		t.Errorf("got %v", err)
	}
	if data, err := textfile.Read(path, 1<<20+1); err != nil || len(data) != 1<<20+1 {
		t.Errorf("got %d bytes, %v", len(data), err)
	}
}

func TestParseYAML(t *testing.T) {
	for text, want := range map[string]any{
		"":                                      nil,
		"---\na: 1\n---\n":                      map[string]any{"a": 1},
		"[&x {a: 1, b: 2}, {<<: *x, b: 3}, *x]": []any{map[string]any{"a": 1, "b": 2}, map[string]any{"a": 1, "b": 3}, map[string]any{"a": 1, "b": 2}},
		"\t[\"\\ud83c\\udf0d\", \"7\", 7, 1.5, true, null]": []any{"🌍", "7", 7, 1.5, true, nil},
	} {
		root, err := textfile.ParseYAML([]byte(text))
		if err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		var got any
		if err := root.Decode(&got); err != nil || !cmp.Equal(got, want) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
		checkPlain(t, root)
	}
}

func aliasBomb(item string) string {
	text := "a0: &a0 {x: y}\n"
	for i := range 30 {
		text += fmt.Sprintf("a%d: &a%[1]d "+item+"\n", i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 9))
	}
	return text
}

func TestParseYAMLRefuses(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{"a: 1\nb: Z\xfcrich", "f:2: not UTF-8"},
		{"a: 1\n b: 2", "f:2: not valid YAML"},
		{"a: 1\na: 2", `f:2:1: the key "a" is given twice`},
		{"{\n \"a\": 1,\n \"a\": 2}", `f:3:2: the key "a" is given twice`},
		{"a: 1\n---\nb: 2", "f:2: a second document"},
		{"a: &a [*a]", "f:1:8: the alias *a is inside its own anchor"},
		{"<<: 1", "f:1:1: << merges only mappings"},
		{"[a]: 1", "f:1:1: a key must be plain text"},
		{strings.Repeat("[", 200) + strings.Repeat("]", 200), "nested more than 100 deep"},
		{aliasBomb("[%s]"), "more than 2000000 values"},
		{aliasBomb("{<<: [%s]}"), "more than 2000000 values"},
		{"- &a " + strings.Repeat("x", 1<<16) + strings.Repeat("\n- *a", 1000), "more than 2000000 values"},
		// With no line in the error, it came before the parse.
		{strings.Repeat("a:\n", textfile.MaxValues), "f: more than 750000 values"},
		{"[" + strings.Repeat("0,", textfile.MaxValues+1) + "0]", "f: more than 500000 values"},
	} {
		_, err := textfile.ParseYAML([]byte(c.text))
		if err == nil || !strings.Contains(textfile.InFile("f", err).Error(), c.want) {
			t.Errorf("%.40q: got %v, want %s", c.text, err, c.want)
		}
	}
}

func checkPlain(t *testing.T, n *yaml.Node) {
	t.Helper()
	if n.Kind == yaml.AliasNode || n.Kind == yaml.MappingNode && len(n.Content)%2 != 0 {
		t.Fatalf("line %d: an alias, or a key with no value", n.Line)
	}
	for _, child := range n.Content {
		checkPlain(t, child)
	}
}

func FuzzParseYAML(f *testing.F) {
	for _, seed := range []string{"[&x {a: 1}, {<<: [*x], b: 3}]", `{"a": [1, "b", null]}`, "\xff\xfea\x00", aliasBomb("[%s]")} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if root, err := textfile.ParseYAML(data); err == nil {
			checkPlain(t, root)
		}
	})
}

func TestSyntaxErrorsNameWhatIsHardToSee(t *testing.T) {
	for source, want := range map[string]string{
		"a:\n{{- range .X }}\nb: 1\n": "line 2 is part of a template",
		"a:\n\tb: 1\n":                "line 2 is indented with a tab",
		"```yaml\na: 1\n```\n":        "line 1 is a Markdown fence",
		"// mine\n{\"a\": 1}\n":       "line 1 has a // comment",
		"a:\u00a01\nb: {c: 1}\n":      "line 1 has a no-break space",
	} {
		if _, err := textfile.ParseYAML([]byte(source)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", source, err, want)
		}
	}
}
