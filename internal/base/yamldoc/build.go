package yamldoc

import (
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

// MaxValues bounds the keys, scalars, lists and mappings of a document, counting each use of an alias.
const MaxValues = 2_000_000

// A long scalar counts as one more value for every bytesPerValue bytes.
const bytesPerValue = 32

// A header is where a value starts, and the anchor and the tag that stand before it.
type header struct {
	position
	anchor string
	tag    tag
	hasTag bool
}

func (h header) isBare() bool { return h.anchor == "" && !h.hasTag }

// An anchor names a record, and holds the size of that value with its aliases expanded.
// That measures a document whose aliases would expand exponentially without expanding it.
type anchor struct {
	index uint32
	// values is zero until the value has ended.
	values, height int32
}

// A builder appends the records of a document, and keeps it within the limits.
type builder struct {
	*scanner
	doc       *document
	rewritten strings.Builder
	records   uint32
	anchors   map[string]anchor
	// values counts toward MaxValues.
	values int
	// parent is the list or mapping that is being read. depth counts it and those around
	// it, and deepest is the greatest depth of a value in it so far.
	parent         *record
	depth, deepest int
}

func (b *builder) add(h header, kind Kind, values, height int) *record {
	if b.records%recordsPerPage == 0 {
		b.doc.pages = append(b.doc.pages, new([recordsPerPage]record))
	}
	r := b.doc.at(b.records)
	*r = record{line: h.line, column: h.column, kind: kind, tag: h.tag}
	if h.anchor != "" {
		b.anchors[h.anchor] = anchor{index: b.records}
	}
	b.records++
	b.parent.from++
	if b.values += values; b.values > MaxValues {
		b.fail(h.position, "more than %d values, counting each use of an alias", MaxValues)
	}
	if b.deepest = max(b.deepest, b.depth+height); b.deepest > textfile.MaxDepth {
		b.fail(h.position, "nested more than %d deep", textfile.MaxDepth)
	}
	return r
}

// endAnchor records the size of a value, unless one inside it has taken over its anchor.
func (b *builder) endAnchor(name string, index uint32, values, height int) {
	if name != "" && b.anchors[name].index == index {
		b.anchors[name] = anchor{index, int32(values), int32(height)}
	}
}

// addScalar stores the text only if the source does not have it at offset.
func (b *builder) addScalar(h header, text string, offset int) {
	values := 1 + len(text)/bytesPerValue
	r := b.add(h, Scalar, values, 0)
	if r.rewritten = !strings.HasPrefix(b.doc.source[offset:], text); r.rewritten {
		offset = b.rewritten.Len()
		b.rewritten.WriteString(text)
		b.doc.rewritten = b.rewritten.String()
	}
	r.from, r.to = uint32(offset), uint32(offset+len(text))
	b.endAnchor(h.anchor, b.records-1, values, 0)
}

func (b *builder) addAlias(h header, name string) {
	switch a, known := b.anchors[name]; {
	case !h.isBare():
		b.failSyntax(h.position, "an alias cannot have an anchor or a tag")
	case !known:
		b.failSyntax(h.position, "no anchor &%.40s comes before this alias", name)
	case a.values == 0:
		b.fail(h.position, "the alias *%.40s is inside its own anchor", name)
	default:
		b.add(h, alias, int(a.values), int(a.height)).from = a.index
	}
}

// addCollection adds a list or a mapping, and has fill add the values in it.
func (b *builder) addCollection(h header, kind Kind, fill func()) {
	index, values, parent, deepest := b.records, b.values, b.parent, b.deepest
	b.deepest = b.depth
	r := b.add(h, kind, 1, 0)
	b.parent, b.depth = r, b.depth+1
	fill()
	b.parent, b.depth, r.to = parent, b.depth-1, b.records
	b.endAnchor(h.anchor, index, b.values-values, b.deepest-b.depth)
	b.deepest = max(b.deepest, deepest)
	if kind == Mapping && b.err == nil {
		b.checkKeys(Value{b.doc, index})
	}
}

func (b *builder) checkKeys(mapping Value) {
	r := mapping.record()
	seen := make(map[string]struct{}, r.from/2)
	for key := range mapping.writtenPairs {
		switch _, repeated := seen[key.Text()]; {
		case key.Kind() != Scalar:
			b.failKey(key.position())
		case key.record().tag == tagMerge:
			r.merges = true
		case repeated:
			b.fail(key.position(), "the key %.40q is given twice", key.Text())
		default:
			seen[key.Text()] = struct{}{}
		}
	}
	for source := range mapping.mergeSources {
		if source.Kind() != Mapping {
			b.fail(mapping.position(), "<< merges only mappings")
		}
	}
}

func (b *builder) failKey(at position) { b.failSyntax(at, "a key must be plain text") }

func (v Value) position() position { return position{v.record().line, v.record().column} }
