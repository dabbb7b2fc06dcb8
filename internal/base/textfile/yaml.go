package textfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Bounds on a document once its aliases are expanded.
const (
	MaxValues = 2_000_000
	MaxDepth  = 100

	// A long scalar counts as one more value for every bytesPerValue bytes.
	bytesPerValue = 32

	valuesInAnyFile  = 500_000
	minBytesPerValue = 8
)

var errTooManyValues = errors.New("more than " + strconv.Itoa(MaxValues) + " values, counting each use of an alias")

// ParseYAML reads one YAML or JSON document, in any encoding that [Decode]
// accepts. The result holds only scalars, sequences and mappings: aliases and
// merge keys are expanded, and a mapping's keys are distinct scalars. It is
// within [MaxValues] and [MaxDepth]. An empty document is a null scalar.
//
// A parsed value takes about 200 bytes, so a file may have no more of them than real
// files of its size have.
func ParseYAML(data []byte) (*yaml.Node, error) {
	return ParseYAMLWithin(data, min(max(valuesInAnyFile, len(data)/minBytesPerValue), MaxValues))
}

// ParseYAMLWithin is [ParseYAML] for a document that may spell out at most limit values.
// It refuses a larger one before it parses any of it.
func ParseYAMLWithin(data []byte, limit int) (*yaml.Node, error) {
	text, err := Decode(data)
	if err != nil {
		return nil, err
	}
	if count := countValues(text); count > limit {
		return nil, fmt.Errorf("more than %d values: the file has about %d", limit, count)
	}
	parse := parseDocument
	if json.Valid(text) {
		parse = parseJSON
	}
	root, err := parse(text)
	if err != nil {
		return nil, err
	}
	e := expander{anchors: map[*yaml.Node]extent{}}
	root, _, err = e.expand(root, 0)
	return root, err
}

func parseDocument(text []byte) (*yaml.Node, error) {
	root := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null"}
	for dec := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var doc yaml.Node
		switch err := dec.Decode(&doc); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, syntaxError(err, text)
		case doc.Content[0].Tag == "!!null":
		case root.Tag != "!!null":
			return nil, Errorf(doc.Line, 0, "a second document; the file may hold only one")
		default:
			root = doc.Content[0]
		}
	}
}

var linePrefix = regexp.MustCompile(`^line (\d+): `)

// syntaxError recovers the line, which the YAML library gives only as text.
func syntaxError(err error, source []byte) error {
	text := strings.TrimPrefix(err.Error(), "yaml: ")
	line := 0
	if m := linePrefix.FindStringSubmatch(text); m != nil {
		line, _ = strconv.Atoi(m[1])
		text = text[len(m[0]):]
	}
	return Errorf(line, 0, "not valid YAML or JSON: %s%s", text, syntaxHint(source))
}

// syntaxHint names the first line with something that editors and web pages often add
// to a file, and that the YAML library's errors do not explain.
func syntaxHint(source []byte) string {
	number := 0
	for line := range bytes.Lines(source) {
		number++
		for _, s := range []struct {
			found bool
			what  string
		}{
			{bytes.HasPrefix(bytes.TrimLeft(line, " "), []byte("\t")), "is indented with a tab"},
			{bytes.HasPrefix(line, []byte("```")), "is a Markdown fence"},
			{bytes.HasPrefix(bytes.TrimSpace(line), []byte("//")), "has a // comment"},
			{bytes.HasPrefix(bytes.TrimSpace(line), []byte("{{")), "is part of a template"},
			{bytes.ContainsRune(line, '\u00a0'), "has a no-break space"},
		} {
			if s.found {
				return fmt.Sprintf(" (line %d %s)", number, s.what)
			}
		}
	}
	return ""
}

// An extent is the size of a value with its aliases expanded.
type extent struct{ values, depth int }

// An expander replaces each alias with a pointer to the anchored value. It visits
// every value once, so it can measure a document whose aliases would expand
// exponentially without expanding it.
type expander struct {
	anchors map[*yaml.Node]extent
}

func (e expander) expand(n *yaml.Node, depth int) (*yaml.Node, extent, error) {
	at, size := n, extent{values: 1 + len(n.Value)/bytesPerValue}
	if n.Kind == yaml.AliasNode {
		var complete bool
		if size, complete = e.anchors[n.Alias]; !complete {
			return nil, size, Errorf(n.Line, n.Column, "the alias *%s is inside its own anchor", n.Value)
		}
		n = n.Alias
	}
	if depth+size.depth > MaxDepth {
		return nil, size, Errorf(at.Line, at.Column, "nested more than %d deep", MaxDepth)
	}
	if n != at {
		return n, size, nil
	}
	for i := range n.Content {
		child, inner, err := e.expand(n.Content[i], depth+1)
		if err != nil {
			return nil, size, err
		}
		n.Content[i] = child
		size = extent{size.values + inner.values, max(size.depth, inner.depth+1)}
		if size.values > MaxValues {
			return nil, size, &Error{n.Line, n.Column, errTooManyValues}
		}
	}
	if n.Anchor != "" {
		e.anchors[n] = size
	}
	if n.Kind == yaml.MappingNode {
		return n, size, mergeKeys(n)
	}
	return n, size, nil
}

// mergeKeys checks a mapping's keys, and replaces << with the pairs it brings.
func mergeKeys(n *yaml.Node) error {
	var sources []*yaml.Node
	seen := make(map[string]bool, len(n.Content)/2)
	pairs := n.Content[:0]
	for i := 0; i < len(n.Content); i += 2 {
		key, value := n.Content[i], n.Content[i+1]
		switch {
		case key.Kind != yaml.ScalarNode:
			return Errorf(key.Line, key.Column, "a key must be plain text")
		case key.Tag == "!!merge" && value.Kind == yaml.SequenceNode:
			sources = append(sources, value.Content...)
		case key.Tag == "!!merge":
			sources = append(sources, value)
		case seen[key.Value]:
			return Errorf(key.Line, key.Column, "the key %q is given twice", key.Value)
		default:
			seen[key.Value] = true
			pairs = append(pairs, key, value)
		}
	}
	for _, source := range sources {
		if source.Kind != yaml.MappingNode {
			return Errorf(n.Line, n.Column, "<< merges only mappings")
		}
		for i := 0; i < len(source.Content); i += 2 {
			if key := source.Content[i]; !seen[key.Value] {
				seen[key.Value] = true
				pairs = append(pairs, key, source.Content[i+1])
			}
		}
	}
	n.Content = pairs
	return nil
}
