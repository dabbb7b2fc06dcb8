package yangconv

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

// MaxFileSize bounds a configuration file. It leaves room for gnmic's indentation.
const MaxFileSize = 256 << 20

// ReadFile is [Parse] for a file, whose name it puts in each error.
func ReadFile(path string) (*datatree.Node, error) {
	data, err := textfile.Read(path, MaxFileSize)
	if err != nil {
		return nil, err
	}
	root, err := Parse(data)
	if err != nil {
		return nil, textfile.InFile(path, err)
	}
	return root, nil
}

// Parse reads a configuration in JSON or YAML, with or without module names, and
// validates it against the schema. It takes the value of / or of /mrh, or what
// gnmic get printed, with or without --values-only. State is ignored.
func Parse(data []byte) (*datatree.Node, error) {
	text, err := asJSON(data)
	if err != nil {
		return nil, err
	}
	editor, add := datatree.Edit(nil), addDocument
	if text[0] == '[' {
		add = addDocuments
	}
	if err := add(editor, text); err != nil {
		return nil, err
	}
	root := editor.Root()
	return root, datatree.Validate(root, nil)
}

func addDocuments(editor *datatree.Editor, list json.RawMessage) error {
	dec := json.NewDecoder(bytes.NewReader(list))
	_, err := dec.Token()
	for err == nil && dec.More() {
		var document json.RawMessage
		if err = dec.Decode(&document); err == nil {
			err = addDocument(editor, document)
		}
	}
	return err
}

// present notes that a JSON object has a member, and keeps none of it.
type present bool

func (p *present) UnmarshalJSON([]byte) error {
	*p = true
	return nil
}

func addDocument(editor *datatree.Editor, document json.RawMessage) error {
	var members struct {
		Updates, MRH present
		WithModule   present `json:"mrh:mrh"`
	}
	if json.Unmarshal(document, &members) != nil {
		return errors.New("a configuration is a mapping that starts with mrh")
	}
	switch {
	case bool(members.Updates):
		return addNotification(editor, document)
	case bool(members.MRH || members.WithModule):
		return addValue(editor, nil, document)
	}
	return addValue(editor, Path(), document)
}

// addNotification reads one element of gnmic's default output.
func addNotification(editor *datatree.Editor, document json.RawMessage) error {
	var notification struct {
		Prefix  string
		Updates []struct {
			Path   string
			Values map[string]json.RawMessage
		}
	}
	if err := json.Unmarshal(document, &notification); err != nil {
		return fmt.Errorf("not the output of gnmic get: %w", err)
	}
	for _, update := range notification.Updates {
		at, err := resolve(notification.Prefix, update.Path)
		if err != nil {
			return err
		}
		if at.End(Schema()).IsKey() {
			continue // it may be the key of a state-only entry, which must not be created
		}
		for _, value := range update.Values {
			if at.End(Schema()).Kind == datatree.LeafList {
				value = plainLeafList(value)
			}
			if err := addValue(editor, at, value); err != nil {
				return err
			}
		}
	}
	return nil
}

// plainLeafList undoes how gnmic prints a leaf-list that it got in the PROTO
// encoding, {"element": [{"Value": {"StringVal": ...}}]}, and leaves other values alone.
func plainLeafList(value json.RawMessage) json.RawMessage {
	var typed struct {
		Element []struct{ Value map[string]json.RawMessage }
	}
	if json.Unmarshal(value, &typed) != nil || typed.Element == nil {
		return value
	}
	scalars := []json.RawMessage{}
	for _, element := range typed.Element {
		for _, scalar := range element.Value {
			scalars = append(scalars, scalar)
		}
	}
	plain, _ := json.Marshal(scalars) // each was just read as valid JSON
	return plain
}

func resolve(prefixText, pathText string) (datatree.Path, error) {
	prefix, err := datatree.ParsePath(prefixText)
	if err != nil {
		return nil, err
	}
	path, err := datatree.ParsePath(pathText)
	if err != nil {
		return nil, err
	}
	return Schema().ResolveOne(prefix, path)
}

func addValue(editor *datatree.Editor, at datatree.Path, data []byte) error {
	value, err := Schema().ParseJSON(at, data, datatree.FromFile)
	editor.Update(at, value)
	return err
}

func asJSON(data []byte) ([]byte, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	if json.Valid(text) {
		return bytes.TrimSpace(text), nil
	}
	document, err := yamldoc.Parse(text)
	if err != nil {
		return nil, err
	}
	if document.IsNull() {
		// An empty file usually comes from a failed shell redirection, so it must not erase the configuration.
		return nil, errors.New("the file is empty; an empty configuration is written {}")
	}
	return appendYAML(nil, document), nil
}

// appendYAML writes every scalar but null as a string. The schema then decides its
// type, so that a node named 007 or no keeps its name.
func appendYAML(b []byte, y yamldoc.Value) []byte {
	switch {
	case y.IsNull():
		return append(b, "null"...)
	case y.Kind() == yamldoc.Scalar:
		return appendString(b, y.Text())
	case y.Kind() == yamldoc.List:
		b = append(b, '[')
		for _, item := range y.Items() {
			b = append(appendYAML(b, item), ',')
		}
		return append(bytes.TrimSuffix(b, []byte(",")), ']')
	}
	b = append(b, '{')
	for key, value := range y.Pairs() {
		b = append(appendYAML(append(appendString(b, key.Text()), ':'), value), ',')
	}
	return append(bytes.TrimSuffix(b, []byte(",")), '}')
}

// appendString writes a JSON string, and unlike the JSON library allocates nothing for it.
func appendString(b []byte, text string) []byte {
	b = append(b, '"')
	for _, c := range []byte(text) {
		if c < ' ' || c == '"' || c == '\\' {
			b = fmt.Appendf(b, `\u%04x`, c)
		} else {
			b = append(b, c)
		}
	}
	return append(b, '"')
}
