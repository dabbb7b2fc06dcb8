package datatree

import "fmt"

type dialect uint8

const (
	rfc7951   dialect = iota
	plainJSON         // no module names, and every integer a number
)

// AppendJSON appends the node as RFC 7951 JSON, on one line.
func (n *Node) AppendJSON(b []byte) []byte { return appendNode(b, n, rfc7951, true) }

// String returns the node as RFC 7951 JSON.
func (n *Node) String() string { return string(n.AppendJSON(nil)) }

func appendNode(b []byte, n *Node, d dialect, top bool) []byte {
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
			b = append(appendNode(b, entry, d, false), ',')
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
			b = append(appendNode(appendName(b, kid.schema, d, top), kid, d, false), ',')
		}
	}
	return closeWith(b, '}')
}

// closeWith ends an array or object, in the place of its last comma.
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
			b = fmt.Appendf(b, `\u%04x`, c)
		default:
			b = append(b, c)
		}
	}
	return append(b, '"')
}
