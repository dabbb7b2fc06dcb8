package datatree

import "encoding/hex"

type dialect uint8

const (
	rfc7951   dialect = iota
	plainJSON         // no module names, and every integer a number
)

// AppendJSON appends the node as RFC 7951 JSON, on one line.
func (n *Node) AppendJSON(b []byte) []byte { return encoder{}.node(b, n, true) }

// String returns the node as RFC 7951 JSON.
func (n *Node) String() string { return string(n.AppendJSON(nil)) }

// A JSONCache speeds up writing successive versions of the data, by copying the text
// of each outermost list entry that the last version had. The zero value is ready.
type JSONCache struct {
	entries map[*Node][]byte
}

// Append is [Node.AppendJSON]. The cache refers to the result, which must not be overwritten.
func (c *JSONCache) Append(b []byte, n *Node) []byte {
	e := encoder{previous: c.entries, written: make(map[*Node][]byte, len(c.entries))}
	c.entries = e.written
	return e.node(b, n, true)
}

type encoder struct {
	dialect           dialect
	previous, written map[*Node][]byte // nil without a cache
}

func (e encoder) entry(b []byte, entry *Node) []byte {
	start := len(b)
	if text, ok := e.previous[entry]; ok {
		b = append(b, text...)
	} else {
		b = encoder{dialect: e.dialect}.node(b, entry, false)
	}
	if e.written != nil {
		e.written[entry] = b[start:]
	}
	return b
}

func (e encoder) node(b []byte, n *Node, top bool) []byte {
	d := e.dialect
	if n == nil {
		return append(b, "{}"...)
	}
	switch n.schema.Kind {
	case Leaf:
		return appendValue(b, n.schema.Type, n.values[0], d)
	case LeafList:
		b = append(b, '[')
		for _, value := range n.values {
			b = append(appendValue(b, n.schema.Type, value, d), ',')
		}
		return closeWith(b, ']')
	case List:
		b = append(b, '[')
		for _, entry := range n.kids {
			b = append(e.entry(b, entry), ',')
		}
		return closeWith(b, ']')
	}
	b = append(b, '{')
	// An entry always shows its keys, even where a selection left their leaves out.
	for i, key := range n.schema.Keys {
		b = append(appendValue(appendName(b, key, d, top), key.Type, n.values[i], d), ',')
	}
	for _, kid := range n.kids {
		if kid != nil && !kid.schema.IsKey() {
			b = append(e.node(appendName(b, kid.schema, d, top), kid, false), ',')
		}
	}
	return closeWith(b, '}')
}

// closeWith ends an array or object, replacing its trailing comma.
func closeWith(b []byte, bracket byte) []byte {
	if b[len(b)-1] == ',' {
		b = b[:len(b)-1]
	}
	return append(b, bracket)
}

func appendName(b []byte, s *Schema, d dialect, top bool) []byte {
	b = append(b, '"')
	if top && d == rfc7951 {
		b = append(append(b, s.Module.Name...), ':')
	}
	return append(append(b, s.Name...), '"', ':')
}

func appendValue(b []byte, t *Type, value string, d dialect) []byte {
	if t.base != baseString && t.base != baseEnum && (!t.wide || d == plainJSON) {
		return append(b, value...)
	}
	b = append(b, '"')
	for i := range len(value) {
		switch c := value[i]; {
		case c == '"' || c == '\\':
			b = append(b, '\\', c)
		case c < ' ':
			b = hex.AppendEncode(append(b, `\u00`...), []byte{c})
		default:
			b = append(b, c)
		}
	}
	return append(b, '"')
}
