package yamldoc_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
)

// describe writes all that a reader can learn of a value.
func describe(v yamldoc.Value) string {
	var parts []string
	for _, item := range v.Items() {
		parts = append(parts, describe(item))
	}
	for key, value := range v.Pairs() {
		parts = append(parts, describe(key), describe(value))
	}
	return description(v.Kind(), v.IsNull(), v.Text(), v.Line(), v.Column(), parts)
}

func description(kind yamldoc.Kind, null bool, text string, line, column int, parts []string) string {
	if kind == yamldoc.Scalar && text == "" { // an empty value has no clear position
		line, column = 0, 0
	}
	return fmt.Sprintf("(%d:%d kind %d null %t %q %s)", line, column, kind, null, text, parts)
}

// A libraryReader does the same for the YAML library's nodes, and notes what must be refused.
type libraryReader struct {
	depth   int
	refused bool
}

func (l *libraryReader) describe(n *yaml.Node) string {
	if l.depth++; l.depth > 20 { // an alias inside its own anchor
		l.refused = true
	}
	defer func() { l.depth-- }()
	n = target(n)
	kind, inside := yamldoc.Scalar, n.Content
	switch n.Kind {
	case yaml.SequenceNode:
		kind = yamldoc.List
	case yaml.MappingNode:
		kind, inside = yamldoc.Mapping, l.pairs(n, 0)
	}
	var parts []string
	for _, child := range inside {
		if !l.refused {
			parts = append(parts, l.describe(child))
		}
	}
	return description(kind, n.Tag == "!!null", n.Value, n.Line, n.Column, parts)
}

func (l *libraryReader) pairs(n *yaml.Node, depth int) (pairs []*yaml.Node) {
	if l.refused = l.refused || n.Kind != yaml.MappingNode || depth > 20; l.refused {
		return nil
	}
	seen, merged := map[string]bool{}, []*yaml.Node{}
	for pair := range slices.Chunk(n.Content, 2) {
		key, sources := target(pair[0]), pair[1:]
		l.refused = l.refused || key.Kind != yaml.ScalarNode || key.Tag != "!!merge" && seen[key.Value]
		if key.Tag != "!!merge" {
			pairs, seen[key.Value] = append(pairs, pair...), true
			continue
		} else if list := target(pair[1]); list.Kind == yaml.SequenceNode {
			sources = list.Content
		}
		for _, source := range sources {
			l.describe(source) // a value that is overridden must be sound too
			merged = append(merged, l.pairs(target(source), depth+1)...)
		}
	}
	for pair := range slices.Chunk(merged, 2) {
		if name := target(pair[0]).Value; !seen[name] {
			pairs, seen[name] = append(pairs, pair...), true
		}
	}
	return pairs
}

func target(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// byLibrary describes the one document of a text, if the library reads it.
func byLibrary(text string) (result string, ok bool) {
	empty := description(yamldoc.Scalar, true, "", 0, 0, nil)
	for dec, result := yaml.NewDecoder(strings.NewReader(text)), empty; ; {
		var doc yaml.Node
		if err := dec.Decode(&doc); err != nil {
			return result, errors.Is(err, io.EOF)
		}
		var l libraryReader
		next := l.describe(doc.Content[0])
		if doc.Content[0].Tag != "!!null" {
			l.refused, result = l.refused || result != empty || doc.Content[0].Kind == yaml.AliasNode, next
		}
		if l.refused {
			return "", false
		}
	}
}

// typingSlip matches the errors for text that is valid YAML, but not what its author meant.
var typingSlip = regexp.MustCompile(`comment; remove it|needs an ordinary space`)

// compare reports whether the library reads the text, and fails if Parse then gives another result.
// JSON follows its own rules.
func compare(t *testing.T, text string) bool {
	t.Helper()
	root, err := yamldoc.Parse([]byte(text))
	got := describe(root)
	decoded, undecodable := textfile.Decode([]byte(text))
	want, ok := byLibrary(string(decoded))
	if !ok || undecodable != nil || json.Valid(decoded) || err != nil && typingSlip.MatchString(err.Error()) {
		return false
	}
	if err != nil || got != want {
		t.Errorf("%q: %v\n got %s\nwant %s", text, err, got, want)
	}
	return true
}

var oddDocuments = []string{
	"a:\n- b\n-\n  - c\n- - d\n  - e: f\n    g:\nh: ~\n",
	"base: &b {x: 1, y: 2}\nmore: &m\n  <<: *b\n  y: 3\nall:\n  <<: [*m, {z: 4}]\n  &k w: *b\n  v: *k\n",
	"a: one\n  two\n\n  three # no\n# comment\n\t# tab\nb: 'it''s\n\n  so '\n\"c\" : \"\\x41\\u00e9\\t \\\n  \\ d\n e\"\n",
	"a: |\n  x\n\n   y\nb: >-\n\n  x\n  y\n\n   z\n  w\n\nc: |+2 # kept\n    x\n\nd:\n- >1\n  x\n",
	"\ufeff%YAML 1.1\r\n%TAG !y! tag:yaml.org,2002:\r\n---\r\na: !y!null x\r\nb: !!str\r\n  &c ~\r\n!!merge m: {d: *c}\r\n...\r\n---\r\n",
	"? a\n: - b\n? |\n  c\n? d\n:\n- e\n",
	"{a: [b, c: d, ? e, {f, g: }, 'h':i,],\n\"j\":[k\n l, &m , !!null ], ff3e::1: -1 # n\n}",
	"--- &r !x\n- a:b #c\n- http://x#y\n-   ? z\n    : Zürich\u2028- \"p\u2028 q\"\u0085- [<<: {a: b}]",
}

func TestOddDocumentsReadAsByTheLibrary(t *testing.T) {
	for _, text := range oddDocuments {
		if !compare(t, text) {
			t.Errorf("the library refuses %q", text)
		}
	}
}

func TestOurFilesReadAsByTheLibrary(t *testing.T) {
	repository, read := os.DirFS(testenv.Path()), 0
	expect.NoError(t, fs.WalkDir(repository, ".", func(name string, _ fs.DirEntry, err error) error {
		if ext := path.Ext(name); (ext == ".yaml" || ext == ".yml") && compare(t, string(expect.Value(fs.ReadFile(repository, name))(t))) {
			read++
		}
		return err
	}))
	if read < 10 {
		t.Errorf("compared only %d files", read)
	}
}

var fragments = []string{
	"a", "b", "c", "é", "~", "<<", " ", " ", "  ", "\t", "\n", "\n", "\n ", "\n  ", "\n   ", "\u2028", "\u0085",
	"-", "- ", "- ", ":", ": ", ": ", "?", "? ", ",", ", ", "[", "]", "{", "}", "[]", "{}", "#", " #", "'", `"`, `\`, "'x'", `"y"`,
	"&a", "&a ", "*a", "!", "! ", "!!null ", "!t ", "|", ">", "|\n", ">\n", "+", "1", "2", "---", "--- ", "...", "%", "@",
}

// It splices fragments of syntax into nothing, and into the odd documents.
func TestRandomTextReadsAsByTheLibrary(t *testing.T) {
	random, rounds, read := rand.New(rand.NewPCG(1, 2)), 20_000, 0
	if testing.Short() {
		rounds /= 10
	}
	for round := 0; round < rounds && !t.Failed(); round++ {
		text, edits := "", 1+random.IntN(12)
		if round%2 == 0 {
			text, edits = oddDocuments[random.IntN(len(oddDocuments))], 1+random.IntN(3)
		}
		for range edits {
			at := random.IntN(len(text) + 1)
			text = text[:at] + fragments[random.IntN(len(fragments))] + text[min(len(text), at+random.IntN(4)/2*random.IntN(4)):]
		}
		if compare(t, text) {
			read++
		}
	}
	if read < rounds/10 {
		t.Errorf("the library read only %d of %d texts", read, rounds)
	}
}
