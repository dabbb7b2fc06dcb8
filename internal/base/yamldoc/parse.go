package yamldoc

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

// MaxValues bounds the keys, scalars, lists and mappings of a document, counting each use of an alias.
const MaxValues = 2_000_000

const (
	nullTag  = "!!null"
	mergeTag = "!!merge"
)

// Parse reads one YAML or JSON document, in any encoding that [textfile.Decode] accepts, unless
// it exceeds [MaxValues] or [textfile.MaxDepth]. An empty one is null.
func Parse(data []byte) (Value, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return Value{}, err
	}
	if err := checkPunctuation(text); err != nil {
		return Value{}, err
	}
	parse := parseYAML
	if json.Valid(text) {
		parse = parseJSON
	}
	root, err := parse(text)
	if err == nil {
		err = expand(root)
	}
	if err != nil {
		return Value{}, err
	}
	return Value{root}, nil
}

// checkPunctuation refuses a document with too many values before the library spends about
// 200 bytes on each. It counts the marks that introduce values. Each introduces at least one,
// unless it is in a comment or in quotes, and at most three. [expand] makes the exact count.
func checkPunctuation(text []byte) error {
	marks := 0
	for i, c := range text {
		switch rest := text[i+1:]; c {
		case ',', '[', '{', '?':
			if rest = bytes.TrimLeft(rest, " \t\n"); c != '?' && len(rest) > 0 && (rest[0] == ']' || rest[0] == '}') {
				continue
			}
		case ':', '-':
			if !startsWithSpace(rest) && (c == '-' || i == 0 || text[i-1] != '"') {
				continue
			}
		default:
			continue
		}
		if marks++; marks >= MaxValues {
			return positionAt(text, i+1).errorf("more than %d values", MaxValues)
		}
	}
	return nil
}

// startsWithSpace also takes the line breaks that YAML 1.1 has beyond ASCII.
func startsWithSpace(text []byte) bool {
	first := string(text[:min(len(text), 3)])
	return first == "" || first[0] <= ' ' || first == "\u2028" || first == "\u2029" || strings.HasPrefix(first, "\u0085")
}

func parseYAML(text []byte) (*yaml.Node, error) {
	if err := checkJSONComment(text); err != nil {
		return nil, err
	}
	root, err := onlyDocument(text)
	if err == nil {
		return root, nil
	}
	tidied := tidy(text)
	if bytes.Contains(text, []byte(`\/`)) {
		return withEscapedSlashes(tidied)
	} else if !bytes.Equal(tidied, text) {
		return onlyDocument(tidied)
	}
	return nil, err
}

// withEscapedSlashes reads YAML 1.2's escape \/, which the library lacks. It parses the text twice, with
// two escapes of the same length in its place. Wherever the results differ, there was a slash.
func withEscapedSlashes(text []byte) (*yaml.Node, error) {
	root, err := onlyDocument(bytes.ReplaceAll(text, []byte(`\/`), []byte(`\a`)))
	if err != nil {
		return nil, err
	}
	other, err := onlyDocument(bytes.ReplaceAll(text, []byte(`\/`), []byte(`\b`)))
	if err != nil {
		return nil, err
	}
	restoreSlashes(root, other)
	return root, nil
}

func restoreSlashes(n, other *yaml.Node) {
	value := []byte(n.Value)
	for i := range value {
		if value[i] != other.Value[i] {
			value[i] = '/'
		}
	}
	n.Value = string(value)
	for i, child := range n.Content {
		restoreSlashes(child, other.Content[i])
	}
}

// tidy rewrites harmless things that the library refuses: %YAML 1.2, a tab in an empty line, after a dash, or
// before a comment or a closing bracket, and control characters in a line of comment. No value changes its position.
func tidy(text []byte) []byte {
	tidied := make([]byte, 0, len(text))
	for line := range bytes.Lines(text) {
		rest := bytes.TrimLeft(line, " \t")
		switch {
		case bytes.HasPrefix(line, []byte("%YAML 1.2")):
			line = bytes.Replace(line, []byte("1.2"), []byte("1.1"), 1)
		case len(rest) == 0 || strings.IndexByte("\n#]}", rest[0]) >= 0:
			if bytes.HasPrefix(rest, []byte("#")) && bytes.ContainsFunc(rest, isControl) {
				rest = []byte("\n")
			}
			indent := len(line) - len(bytes.TrimLeft(line, " \t"))
			line = append(bytes.Repeat([]byte(" "), indent), rest...)
		case bytes.HasPrefix(bytes.TrimLeft(line, " "), []byte("-")):
			dashes := len(line) - len(bytes.TrimLeft(line, "- \t"))
			line = append(bytes.ReplaceAll(line[:dashes], []byte("\t"), []byte(" ")), line[dashes:]...)
		}
		tidied = append(tidied, line...)
	}
	return tidied
}

// onlyDocument returns the one document that is not null.
func onlyDocument(text []byte) (*yaml.Node, error) {
	root := &yaml.Node{Kind: yaml.ScalarNode, Tag: nullTag}
	for dec := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var doc yaml.Node
		switch err := dec.Decode(&doc); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, syntaxError(text, dec, err)
		case doc.Content[0].Tag == nullTag:
		case root.Tag != nullTag:
			return nil, positionOf(&doc).errorf("a second document; the file may hold only one")
		default:
			root = doc.Content[0]
		}
	}
}
