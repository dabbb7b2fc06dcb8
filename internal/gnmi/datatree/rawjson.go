package datatree

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"unicode/utf8"
)

// rawJSON is one valid JSON value, without space around it. Slicing it in place, instead of decoding it, needs
// no second copy of the data, reveals repeated members, and lets an entry's keys be read before its other
// members.
type rawJSON []byte

const jsonSpace = " \t\r\n"

func checkJSON(data []byte) (rawJSON, error) {
	if !utf8.Valid(data) {
		return nil, errors.New("the JSON is not UTF-8")
	}
	if !json.Valid(data) {
		return nil, fmt.Errorf("bad JSON: %w", json.Unmarshal(data, new(json.RawMessage)))
	}
	return bytes.Trim(data, jsonSpace), nil
}

func (r rawJSON) isObject() bool { return r[0] == '{' }
func (r rawJSON) isArray() bool  { return r[0] == '[' }
func (r rawJSON) isNull() bool   { return r[0] == 'n' }

// text returns a string's contents, or a number or boolean as written.
func (r rawJSON) text() string {
	if r[0] != '"' {
		return string(r)
	}
	if bytes.IndexByte(r, '\\') < 0 {
		return string(r[1 : len(r)-1])
	}
	var s string
	_ = json.Unmarshal(r, &s) // r is valid
	return s
}

// elements yields an array's elements, or an object's names and values in turn.
func (r rawJSON) elements() iter.Seq[rawJSON] {
	return func(yield func(rawJSON) bool) {
		for rest := r[1 : len(r)-1]; ; {
			if rest = bytes.TrimLeft(rest, jsonSpace+",:"); len(rest) == 0 {
				return
			}
			n := valueLength(rest)
			if !yield(rest[:n]) {
				return
			}
			rest = rest[n:]
		}
	}
}

func (r rawJSON) members() iter.Seq2[string, rawJSON] {
	return func(yield func(string, rawJSON) bool) {
		var name rawJSON
		for element := range r.elements() {
			if name == nil {
				name = element
			} else if yield(name.text(), element) {
				name = nil
			} else {
				return
			}
		}
	}
}

// valueLength returns the length of the value that data starts with.
func valueLength(data []byte) int {
	if c := data[0]; c != '"' && c != '{' && c != '[' {
		if end := bytes.IndexAny(data, jsonSpace+","); end >= 0 {
			return end
		}
		return len(data)
	}
	for i, depth := 0, 0; ; i++ {
		switch data[i] {
		case '"':
			for i++; data[i] != '"'; i++ {
				if data[i] == '\\' {
					i++
				}
			}
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
		if depth == 0 {
			return i + 1
		}
	}
}
