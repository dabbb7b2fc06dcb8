package yamldoc

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"go.yaml.in/yaml/v3"
)

// parseJSON reads valid JSON with the JSON library. The YAML library refuses some, such as
// the escapes \/ and \ud83c\udf0d, and a line break before a colon.
func parseJSON(text []byte) (*yaml.Node, error) {
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.UseNumber()
	var doc yaml.Node
	open, at, offset := []*yaml.Node{&doc}, position{1, 1}, 0
	for len(open) > 1 || doc.Content == nil {
		start := len(text) - len(bytes.TrimLeft(text[dec.InputOffset():], " \t\n,:"))
		at, offset = at.after(text[offset:start]), start
		token, err := dec.Token()
		if err != nil {
			return nil, at.errorf("%w", err)
		}
		if token == json.Delim(']') || token == json.Delim('}') {
			open = open[:len(open)-1]
			continue
		}
		n, parent := jsonNode(token), open[len(open)-1]
		n.Line, n.Column, parent.Content = at.line, at.column, append(parent.Content, n)
		if n.Kind != yaml.ScalarNode {
			open = append(open, n)
		}
	}
	return doc.Content[0], nil
}

func jsonNode(token json.Token) *yaml.Node {
	switch token {
	case json.Delim('['):
		return &yaml.Node{Kind: yaml.SequenceNode}
	case json.Delim('{'):
		return &yaml.Node{Kind: yaml.MappingNode}
	case nil:
		return &yaml.Node{Kind: yaml.ScalarNode, Tag: nullTag, Value: "null"}
	}
	if text, ok := token.(string); ok {
		return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Style: yaml.DoubleQuotedStyle, Value: text}
	}
	return &yaml.Node{Kind: yaml.ScalarNode, Value: fmt.Sprint(token)}
}

// checkJSONComment refuses text that is JSON up to a comment. YAML would take the comment for a value.
func checkJSONComment(text []byte) error {
	bad, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(struct{})))
	if !ok || bad.Offset == 0 {
		return nil
	}
	at := int(bad.Offset) - 1
	if mark := string(text[at:min(len(text), at+2)]); mark == "//" || mark == "/*" {
		return positionAt(text, at).errorf("%sa %s comment; remove it, or start it with # instead", notValid, mark)
	}
	return nil
}
