// Package yamldoc reads a YAML or JSON document with go.yaml.in/yaml/v3, and adds what
// that library leaves to its caller: limits, expanded aliases, and errors with a column.
package yamldoc

import (
	"iter"

	"go.yaml.in/yaml/v3"
)

// A Kind is the shape of a value.
type Kind yaml.Kind

// The kinds of value. Only the zero [Value] is Absent.
const (
	Absent  Kind = 0
	Scalar       = Kind(yaml.ScalarNode)
	List         = Kind(yaml.SequenceNode)
	Mapping      = Kind(yaml.MappingNode)
)

// A Value is a part of a document, with aliases and merge keys expanded. A mapping's keys
// are distinct scalars. Each method finds nothing in a value of another kind.
type Value struct{ n *yaml.Node }

var absent yaml.Node

// Node returns the library's form of the value.
func (v Value) Node() *yaml.Node {
	if v.n == nil {
		return &absent
	}
	return v.n
}

// Kind returns the value's shape.
func (v Value) Kind() Kind { return Kind(v.Node().Kind) }

// IsNull reports whether the value is left empty, or written as null.
func (v Value) IsNull() bool { return v.Node().Tag == nullTag }

// IsQuoted reports whether quotes or a tag mark a scalar as text, and so as no number.
func (v Value) IsQuoted() bool { return v.Kind() == Scalar && v.n.Style != 0 && !v.IsNull() }

// Line returns the line on which the value starts, counting from 1.
func (v Value) Line() int { return v.Node().Line }

// Column returns the character of its line at which the value starts, counting from 1.
func (v Value) Column() int { return v.Node().Column }

// Text returns a scalar's text, whatever its YAML type.
func (v Value) Text() string { return v.Node().Value }

// Len returns the number of a list's items.
func (v Value) Len() int {
	if v.Kind() != List {
		return 0
	}
	return len(v.n.Content)
}

// Items yields a list's items.
func (v Value) Items() iter.Seq2[int, Value] {
	return func(yield func(int, Value) bool) {
		for i := range v.Len() {
			if !yield(i, Value{v.n.Content[i]}) {
				return
			}
		}
	}
}

// Pairs yields a mapping's keys and values: its own, and then those that it merges.
func (v Value) Pairs() iter.Seq2[Value, Value] {
	return func(yield func(key, value Value) bool) {
		for i := 0; v.Kind() == Mapping && i < len(v.n.Content); i += 2 {
			if !yield(Value{v.n.Content[i]}, Value{v.n.Content[i+1]}) {
				return
			}
		}
	}
}

// Get returns the value of a mapping's key.
func (v Value) Get(name string) Value {
	for key, value := range v.Pairs() {
		if key.Text() == name {
			return value
		}
	}
	return Value{}
}
