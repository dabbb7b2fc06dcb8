// Package yamldoc reads a YAML or JSON document into 20 bytes for each value.
//
// Go's YAML libraries offer no way to read a document but as a tree of about 200 bytes
// a value, so a file of a few megabytes would take most of a gigabyte before its first key
// could be checked. The tests hold this parser to go.yaml.in/yaml/v3: it reads all that
// the library reads, with the same result.
package yamldoc

import "iter"

// A Kind is the shape of a value.
type Kind uint8

// The kinds of value. Only the zero [Value] is Absent.
const (
	Absent Kind = iota
	Scalar
	List
	Mapping
	alias
)

// A tag is as much of a value's YAML type as matters to a reader that parses the text itself.
type tag uint8

const (
	untagged tag = iota
	tagText      // quoted, or with any tag but the two below
	tagNull
	tagMerge
)

// A record is one value. Those inside a list or a mapping follow it, in the file's order.
type record struct {
	line, column uint32
	// For a scalar, from and to bound its text. For a list or a mapping, from counts the
	// values directly inside it, and to is the record after it. For an alias, from is its anchor.
	from, to uint32
	kind     Kind
	tag      tag
	// rewritten marks a scalar whose text is not in the source as it stands.
	rewritten bool
	// merges marks a mapping with a << key.
	merges bool
}

const recordsPerPage = 1024

type document struct {
	source, rewritten string
	// pages spare a growing document the copying of one slice.
	pages []*[recordsPerPage]record
}

func (d *document) at(i uint32) *record { return &d.pages[i/recordsPerPage][i%recordsPerPage] }

// A Value is a part of a document, with aliases and merge keys expanded. A mapping's keys
// are distinct scalars. Each method finds nothing in a value of another kind.
type Value struct {
	doc   *document
	index uint32
}

func (v Value) record() *record {
	if v.doc == nil {
		return new(record)
	}
	return v.doc.at(v.index)
}

// Kind returns the value's shape.
func (v Value) Kind() Kind { return v.record().kind }

// IsNull reports whether the value is left empty, or written as null.
func (v Value) IsNull() bool { return v.record().tag == tagNull }

// IsQuoted reports whether quotes or a tag mark a scalar as text, and so as no number.
func (v Value) IsQuoted() bool { return v.record().tag == tagText }

// Line returns the line on which the value starts, counting from 1.
func (v Value) Line() int { return int(v.record().line) }

// Column returns the character of its line at which the value starts, counting from 1.
func (v Value) Column() int { return int(v.record().column) }

// Text returns a scalar's text, whatever its YAML type.
func (v Value) Text() string {
	switch r := v.record(); {
	case r.kind != Scalar:
		return ""
	case r.rewritten:
		return v.doc.rewritten[r.from:r.to]
	default:
		return v.doc.source[r.from:r.to]
	}
}

// Len returns the number of a list's items.
func (v Value) Len() int {
	if v.Kind() != List {
		return 0
	}
	return int(v.record().from)
}

// Items yields a list's items.
func (v Value) Items() iter.Seq2[int, Value] {
	return func(yield func(int, Value) bool) {
		var item Value
		for i, next := 0, v.index+1; i < v.Len(); i++ {
			if item, next = v.doc.value(next); !yield(i, item) {
				return
			}
		}
	}
}

// Pairs yields a mapping's keys and values: its own, and then those that it merges.
func (v Value) Pairs() iter.Seq2[Value, Value] {
	return func(yield func(key, value Value) bool) {
		if v.record().merges {
			v.mergedPairs(map[string]bool{}, yield)
		} else {
			v.writtenPairs(yield)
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

// value returns the value at a record, and the record of the next value beside it.
func (d *document) value(i uint32) (v Value, next uint32) {
	switch r := d.at(i); r.kind {
	case alias:
		return Value{d, r.from}, i + 1
	case Scalar:
		return Value{d, i}, i + 1
	default:
		return Value{d, i}, r.to
	}
}

func (v Value) writtenPairs(yield func(key, value Value) bool) {
	r := v.record()
	for next := v.index + 1; r.kind == Mapping && next < r.to; {
		var key, value Value
		key, next = v.doc.value(next)
		if value, next = v.doc.value(next); !yield(key, value) {
			return
		}
	}
}

// mergedPairs yields the pairs whose keys it has not seen, until yield returns false.
func (v Value) mergedPairs(seen map[string]bool, yield func(key, value Value) bool) bool {
	for key, value := range v.writtenPairs {
		if key.record().tag != tagMerge && !seen[key.Text()] {
			if seen[key.Text()] = true; !yield(key, value) {
				return false
			}
		}
	}
	for source := range v.mergeSources {
		if !source.mergedPairs(seen, yield) {
			return false
		}
	}
	return true
}

// mergeSources yields what a mapping's << keys name.
func (v Value) mergeSources(yield func(Value) bool) {
	for key, value := range v.writtenPairs {
		if key.record().tag != tagMerge {
			continue
		}
		if value.Kind() != List && !yield(value) {
			return
		}
		for _, item := range value.Items() {
			if !yield(item) {
				return
			}
		}
	}
}
