package yamldoc_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
)

// The YAML library refuses most of this.
func TestJSON(t *testing.T) {
	long := strings.Repeat("k", 2000)
	root := expect.Value(yamldoc.Parse([]byte("\t{\"" + long + "\"\n\t:[\"\\ud83c\\udf0d\\/\",\"\x7f \u0085 \u2028 \",\"7\",7,-1.5e3,true,null,\"null\"],\"<<\":{}}")))(t)
	var got []string
	for _, item := range root.Get(long).Items() {
		got = append(got, fmt.Sprintf("%s %t %t", item.Text(), item.IsQuoted(), item.IsNull()))
	}
	const want = "🌍/ true false|\x7f \u0085 \u2028  true false|7 true false|7 false false|-1.5e3 false false|true false false|null false true|null true false"
	if strings.Join(got, "|") != want || root.Get("<<").Kind() != yamldoc.Mapping {
		t.Errorf("got %q", got)
	}
}

func TestHarmlessOddities(t *testing.T) {
	for _, text := range []string{
		"%YAML 1.2\n---\na: [x, w]", "a:\n  - x\n\t\n  - w\n\t", "a:\n\t# note\n  -\tx\n  - \tw", "a: [x,\n  w\n\t]",
		"# \u0096\na: [x, w]", "note: NB:\u00a0free text\na: [x, w]\nb: ['name:\u00a0quoted']",
	} {
		root, err := yamldoc.Parse([]byte(text))
		var items string
		for _, item := range root.Get("a").Items() {
			items += item.Text()
		}
		if err != nil || items != "xw" {
			t.Errorf("%q: got %q, %v", text, items, err)
		}
	}
}

func TestTooManyValuesAreRefusedBeforeParsing(t *testing.T) {
	for _, item := range []string{"a,", "- a\n", "a: b\n", "? a\n", "[a],", "-\u2028"} {
		text := []byte("@not YAML\n" + strings.Repeat(item, yamldoc.MaxValues))
		_, err := yamldoc.Parse(text)
		expect.Error(t, err, "more than 2000000 values")
	}
}

func TestReadsUpToTheLimits(t *testing.T) {
	root := expect.Value(yamldoc.Parse([]byte("[" + strings.Repeat("0,", yamldoc.MaxValues-1) + "]")))(t)
	if root.Len() != yamldoc.MaxValues-1 {
		t.Errorf("got %d items", root.Len())
	}
	expect.Value(yamldoc.Parse([]byte("- &a " + nested(60, "x") + "\n- " + nested(39, "*a"))))(t)
}

func nested(depth int, inside string) string {
	return strings.Repeat("[", depth) + inside + strings.Repeat("]", depth)
}

func aliasBomb(item string) string {
	text := "a0: &a0 {x: y}\n"
	for i := range 30 {
		text += fmt.Sprintf("a%d: &a%[1]d "+item+"\n", i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 9))
	}
	return text
}

func TestParseRefuses(t *testing.T) {
	const syntax = " not valid YAML or JSON: "
	for _, c := range []struct{ text, want string }{
		{"a: 1\nb: Z\xfcrich", "f:2: not UTF-8"},
		{"a: \x1b", "f:1:4:" + syntax + `the control character '\x1b'`},
		{"a: 1\n b: 2", "f:2:3:" + syntax + "a key cannot end here"},
		{"a: b: c", "f:1:5:" + syntax + "a key cannot end here"},
		{"a:\n    b: 1\n  c: 2", "f:3:3:" + syntax + "expected a key that is indented like one above it"},
		{"a: 1\nb:2", "f:2:1:" + syntax + `expected a key and ": "`},
		{"- a\nb: 1", "f:2:1:" + syntax + "expected a - that is indented like the one above it"},
		{"a: - b", "f:1:4:" + syntax + "expected a value"},
		{"a: [b,, c]", "f:1:7:" + syntax + "expected a value"},
		{"a: [b] c", "f:1:8:" + syntax + "expected a key that is indented like one above it, or the end of the line"},
		{"a: [b,\n", "f:2:1:" + syntax + "expected a value"},
		{"a: [b\n", "f:2:1:" + syntax + "expected a comma, or a ] to close the [ on line 1"},
		{"- {a: 1\n- {b: 2}", "f:2:3:" + syntax + "expected a comma, or a } to close the { on line 1"},
		{"a: 'b\n", "f:1:4:" + syntax + "this quote is never closed"},
		{`a: "C:\Users"`, "f:1:9:" + syntax + "an unknown escape"},
		{"a: | b", "f:1:6:" + syntax + "did not find expected comment or line break"},
		{"a: &b &c d", "f:1:7:" + syntax},
		{"a: [*]", "f:1:6:" + syntax + "put text that starts with * or & in quotes"},
		{"a: *b", "f:1:4:" + syntax + "unknown anchor 'b'"},
		{"[&a b, &c *a]", "f:1:11:" + syntax},
		{"% a comment\na: 1", "f:1:2:" + syntax + "could not find expected directive name"},
		{"[a]: 1", "f:1:1:" + syntax + "a key must be plain text"},
		{"{[a]: 1}", "f:1:2:" + syntax + "a key must be plain text"},
		{"a: 1\na: 2", `f:2:1: the key "a" is given twice`},
		{"{\n \"a\": 1,\n \"a\": 2}", `f:3:2: the key "a" is given twice`},
		{"a: 1\n---\nb: 2", "f:2:1: a second document"},
		{"a: &a [*a]", "f:1:8: the alias *a is inside its own anchor"},
		{"<<: 1", "f:1:1: << merges only mappings"},
		{nested(200, ""), "f:1:102: nested more than 100 deep"},
		{nested(20_000, ""), "nested more than 100 deep"},
		{strings.Repeat("- ", 200), "f:1:203: nested more than 100 deep"},
		{"- &a " + nested(60, "x") + "\n- " + nested(40, "*a"), "f:2:43: nested more than 100 deep"},
		{aliasBomb("[%s]"), "more than 2000000 values"},
		{aliasBomb("{<<: [%s]}"), "more than 2000000 values"},
		{"- &a " + strings.Repeat("x", 1<<16) + strings.Repeat("\n- *a", 1000), "more than 2000000 values"},
		{"[" + strings.Repeat("0,", yamldoc.MaxValues) + "0, never closed", "f:1:4000000: more than 2000000 values"},

		{"a:\n{{- range .X }}\nb: 1\n", "line 2 is part of a template"},
		{"a:\n\tb: 1\n", "line 2 is indented with a tab"},
		{"```yaml\na: 1\n```\n", "line 1 is a Markdown fence"},
		{"// mine\n{\"a\": 1}\n", "f:1:1:" + syntax + "a // comment; remove it"},
		{"[\"a\", // first\n \"b\"]", "f:1:7:" + syntax + "a // comment; remove it"},
		{"{\"a\": 1 /* one */}", "f:1:9:" + syntax + "a /* comment; remove it"},
		{"a: 1\n// mine\nb: 2", "line 2 has a // comment"},
		{"é: {source: ::/0}", "f:1:13:" + syntax + "put ::/0 in quotes"},
		{"sources: [10.0.0.0/8, ::/0]", "f:1:23:" + syntax + "put ::/0 in quotes"},
		{"a: 1\naddress: fd00::\n", "f:2:15:" + syntax + "put fd00:: in quotes"},
		{"nodes:\n- name:\u00a0paris", "f:2:8: a no-break space (U+00A0) stands where YAML needs an ordinary space"},
		{"- {name:\u3000paris}", "f:1:9: a Unicode space (U+3000)"},
		{"nodes:\n  -\u00a0a\n", "f:2:4: a no-break space"},
		{"bfd:\n\u00a0\u00a0interval: 5\n", "f:2:1: a no-break space"},
		{"a:\u00a01\nb: {c: 1}\n", "line 1 has a no-break space"},
	} {
		_, err := yamldoc.Parse([]byte(c.text))
		if err == nil || !strings.Contains(textfile.InFile("f", err).Error(), c.want) {
			t.Errorf("%.40q: got %v, want %s", c.text, textfile.InFile("f", err), c.want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range append(oddDocuments, `{"a": [1, "b", null]}`, "\xff\xfea\x00") {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) { compare(t, text) })
}

func TestAnEscapedSlashIsRead(t *testing.T) {
	doc := expect.Value(yamldoc.Parse([]byte(`{escaped: "239.0.0.0\/8", plain: a\/b, single: 'a\/b', backslash: "a\\/b", others: "\a\x07\b\/"}`)))(t)
	expect.Equal(t, doc.Get("others").Text(), "\a\a\b/")
	expect.Equal(t, doc.Get("escaped").Text(), "239.0.0.0/8")
	for _, key := range []string{"plain", "single", "backslash"} {
		expect.Named(t, key, doc.Get(key).Text(), `a\/b`)
	}
}
