package yamldoc

import (
	"cmp"
	"encoding/json"
	"net/url"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

// Parse reads one YAML or JSON document, in any encoding that [textfile.Decode] accepts. It stops
// as soon as the document exceeds [MaxValues] or [textfile.MaxDepth]. An empty one is null.
func Parse(data []byte) (Value, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return Value{}, err
	}
	s := &scanner{position: position{1, 1}, isJSON: json.Valid(text), source: string(text)}
	if !s.isJSON {
		s.source = strings.ReplaceAll(s.source, "\u0085", "\n") // a line break in YAML 1.1
	}
	s.rest = s.source
	if i := strings.IndexFunc(s.source, func(r rune) bool { return r < ' ' && r != '\t' && r != '\n' }); i >= 0 {
		s.take(i)
		s.failSyntax(s.position, "the control character %q", s.peek())
	}
	p := parser{builder: builder{scanner: s, doc: &document{source: s.source}, anchors: map[string]anchor{}, parent: new(record)}}
	if root := p.documents(); p.err == nil {
		return root, nil
	}
	return Value{}, p.err
}

// A parser reads the structure of a document by recursive descent.
type parser struct {
	builder
	// tagPrefixes holds the %TAG lines before the document.
	tagPrefixes map[string]string
}

// documents returns the only document that is not null.
func (p *parser) documents() (root Value) {
	for p.skip(); p.rest != ""; p.skip() {
		if p.at("...") && p.column == 1 {
			p.take(len("..."))
			continue
		}
		p.directives()
		at, next := p.position, Value{p.doc, p.records}
		if p.at("---") && p.column == 1 {
			p.take(len("---"))
		}
		p.blockValue(0, afterKey)
		if p.skip(); !p.atDocumentEnd() {
			p.expected("the end of the file")
		}
		if p.err == nil && !next.IsNull() {
			if root.Kind() != Absent {
				p.fail(at, "a second document; the file may hold only one")
			}
			root = next
		}
	}
	if root.Kind() == Absent {
		root = Value{p.doc, p.records}
		p.addEmpty(header{})
	}
	return root
}

func (p *parser) directives() {
	for p.tagPrefixes = nil; p.column == 1 && p.peek() == '%'; p.skip() {
		word := func() string { p.take(blankLen(p.rest)); return p.take(wordLen(p.rest)) }
		switch {
		case p.at("%TAG"):
			if word(); p.tagPrefixes == nil {
				p.tagPrefixes = map[string]string{}
			}
			handle := word()
			p.tagPrefixes[handle] = word()
		case p.at("%YAML"):
			p.take(lineLen(p.rest))
		default:
			p.expected("%YAML or %TAG")
		}
	}
}

// A place is what comes before a value outside brackets.
type place uint8

const (
	// afterKey is "key:". A list or a mapping starts on a later line, and a list need not be indented.
	afterKey place = iota
	// afterDash is "-". A list or a mapping may start on the same line.
	afterDash
	// afterMark is the "?" before a key, or the ":" before its value. It allows both.
	afterMark
)

// blockValue reads a value outside brackets. The list or mapping around it starts at the column parent.
func (p *parser) blockValue(parent uint32, where place) {
	h := header{position: p.position}
	for {
		p.skip()
		outdented := p.column < parent || p.column == parent && p.peek() != '|' && p.peek() != '>' && (where == afterDash || !p.at("-"))
		if p.atDocumentEnd() || !p.midLine && outdented {
			p.addEmpty(h)
			return
		}
		if h.isBare() {
			h.position = p.position
		}
		switch mayNest := !p.midLine || where != afterKey && h.isBare(); {
		case mayNest && p.at("-"):
			p.addCollection(h, List, p.blockList)
		case mayNest && (p.at("?") || p.atKey()):
			p.addCollection(h, Mapping, p.blockMapping)
		case p.property(&h):
			continue
		default:
			p.content(h, parent)
			p.endLine(h.position, mayNest)
		}
		return
	}
}

// endLine checks that nothing follows a value on its line.
func (p *parser) endLine(value position, mayBeKey bool) {
	switch p.skip(); {
	case !p.midLine || p.rest == "":
	case !p.at(":"):
		p.expected("the end of the line")
	case mayBeKey && value.line == p.line:
		p.failKey(value)
	default:
		p.failSyntax(p.position, "a key cannot end here; check the indentation, or put the text in quotes")
	}
}

// continuesAt reports whether another entry of a list or a mapping may start here.
func (p *parser) continuesAt(column uint32) bool {
	if p.skip(); !p.atDocumentEnd() && p.column > column {
		p.failSyntax(p.position, "this line is not indented like any above it")
	}
	return !p.atDocumentEnd() && p.column == column
}

func (p *parser) blockList() {
	for column := p.column; p.continuesAt(column) && p.at("-"); {
		p.take(1)
		p.blockValue(column, afterDash)
	}
}

func (p *parser) blockMapping() {
	for column := p.column; p.continuesAt(column); {
		switch {
		case p.atKey():
			p.flowValue()
			p.skip()
			p.accept(':')
			p.blockValue(column, afterKey)
		case p.at("?"):
			p.take(1)
			if p.blockValue(column, afterMark); p.continuesAt(column) && p.at(":") {
				p.take(1)
				p.blockValue(column, afterMark)
			} else {
				p.addEmpty(header{position: p.position})
			}
		default:
			p.expected(`a key and ": "`)
		}
	}
}

// atKey reports whether a scalar or an alias comes next, and then a colon on the same line.
func (p *parser) atKey() bool {
	n := 0
	for range 2 {
		n += propertyLen(p.rest[n:])
		n += blankLen(p.rest[n:])
	}
	switch text := p.rest[n:]; {
	case text == "":
	case text[0] == '*':
		n += 1 + nameLen(text[1:])
	case text[0] == '"' || text[0] == '\'':
		n += quotedLen(text)
	default:
		n += p.plainLen(text, p.column)
	}
	after := p.rest[n+blankLen(p.rest[n:]):]
	return n > 0 && strings.HasPrefix(after, ":") && (p.brackets > 0 || endsWord(after[1:])) && lineLen(p.rest[:n]) == n
}

// flowValue reads a key, or a value inside brackets.
func (p *parser) flowValue() {
	h := header{position: p.position}
	for p.property(&h) {
		p.skip()
	}
	p.content(h, p.column)
}

// content reads any value but a list or a mapping that is made by indentation.
func (p *parser) content(h header, parent uint32) {
	switch c, offset := p.peek(), p.offset(); {
	case p.atDocumentEnd():
		p.addEmpty(h) // inside brackets, which will be reported as never closed
	case c == '[':
		p.addCollection(h, List, func() { p.flowEntries(']', p.flowItem) })
	case c == '{':
		p.addCollection(h, Mapping, func() { p.flowEntries('}', p.flowPair) })
	case p.accept('*'):
		p.addAlias(h, p.take(nameLen(p.rest)))
	case c == '"' || c == '\'':
		h.tag = cmp.Or(h.tag, tagText)
		p.addScalar(h, p.quoted(), offset+1)
	case p.brackets == 0 && (c == '|' || c == '>'):
		h.tag = cmp.Or(h.tag, tagText)
		p.addScalar(h, p.blockScalar(parent), offset)
	default:
		text := fold(p.take(p.plainLen(p.rest, parent)))
		if text == "" && h.isBare() {
			p.expected("a value")
		}
		h.tag = cmp.Or(h.tag, impliedTag(text))
		p.addScalar(h, text, offset)
	}
}

func (p *parser) addEmpty(h header) {
	h.tag = cmp.Or(h.tag, tagNull)
	p.addScalar(h, "", 0)
}

// flowEntries reads from an opening bracket to its closing one.
func (p *parser) flowEntries(closing byte, entry func()) {
	at := p.position
	opening := p.take(1)
	p.brackets++
	for p.skip(); !p.accept(closing); p.skip() {
		if p.atDocumentEnd() {
			p.failSyntax(at, "this %s is never closed", opening)
			return
		}
		entry()
		if p.skip(); !p.accept(',') && p.peek() != closing && !p.atDocumentEnd() {
			p.failSyntax(p.position, "expected a comma, or a %c to close the %s on line %d", closing, opening, at.line)
		}
	}
	p.brackets--
}

// flowItem reads an item of a [list], where one pair stands for a mapping.
func (p *parser) flowItem() {
	if p.peek() == '?' || p.atKey() {
		p.addCollection(header{position: p.position}, Mapping, p.flowPair)
	} else {
		p.flowValue()
	}
}

func (p *parser) flowPair() {
	if p.accept('?') {
		p.flowValueOrEmpty()
	} else {
		p.flowValue()
	}
	if p.skip(); p.accept(':') {
		p.flowValueOrEmpty()
	} else {
		p.addEmpty(header{position: p.position})
	}
}

func (p *parser) flowValueOrEmpty() {
	if p.skip(); strings.IndexByte(",:]}", p.peek()) >= 0 {
		p.addEmpty(header{position: p.position})
	} else {
		p.flowValue()
	}
}

// propertyLen measures an anchor or a tag.
func propertyLen(text string) int {
	switch {
	case strings.HasPrefix(text, "&"):
		return 1 + nameLen(text[1:])
	case strings.HasPrefix(text, "!"):
		return wordLen(text)
	}
	return 0
}

// property takes an anchor or a tag, if one comes next.
func (p *parser) property(h *header) bool {
	at := p.position
	switch text := p.take(propertyLen(p.rest)); {
	case text == "":
		return false
	case text[0] == '!' && !h.hasTag:
		h.tag, h.hasTag = p.resolveTag(text), true
	case text[0] == '&' && h.anchor == "" && text != "&" && (endsWord(p.rest) || strings.IndexByte("?,:]}", p.peek()) >= 0):
		h.anchor = text[1:]
	default:
		p.failSyntax(at, "a value may have one tag, and one anchor of letters, digits, '_' and '-'")
	}
	return true
}

func (p *parser) resolveTag(text string) tag {
	const standard = "tag:yaml.org,2002:"
	handle := "!"
	if n := 1 + nameLen(text[1:]); strings.HasPrefix(text[n:], "!") {
		handle = text[:n+1]
	}
	name := cmp.Or(p.tagPrefixes[handle], handle) + text[len(handle):]
	if text == "!" || strings.HasPrefix(text, "!<") {
		name = strings.TrimSuffix(strings.TrimPrefix(text, "!<"), ">")
	}
	switch name, _ = url.PathUnescape(name); name {
	case "!":
		return untagged
	case "!!null", standard + "null":
		return tagNull
	case "!!merge", standard + "merge":
		return tagMerge
	}
	return tagText
}

func impliedTag(plain string) tag {
	switch plain {
	case "", "~", "null", "Null", "NULL":
		return tagNull
	case "<<":
		return tagMerge
	}
	return untagged
}
