package graphfile

import (
	"cmp"
	"errors"
	"html"
	"strings"

	"golang.org/x/text/encoding/charmap"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

// gmlSpace is the white space between tokens. It includes the no-break space, which is
// common in text copied from a web page.
const gmlSpace = " \t\n\u00a0"

// readGML reads the Graph Modelling Language: keys, each followed by a number,
// a quoted string or a bracketed list of more keys.
func readGML(data []byte, cost string) (*Graph, error) {
	text, _, err := decode(data, charmap.ISO8859_1) // GML is defined on that encoding
	if err != nil {
		return nil, err
	}
	p, hasGraph := &gmlParser{builder: newBuilder(cost), rest: string(text), line: 1}, false
	err = p.pairs(0, func(key string, line int) error {
		switch {
		case !strings.EqualFold(key, "graph"):
			return p.skipValue()
		case hasGraph:
			return errorf(line, "a second graph; the file may hold only one")
		}
		hasGraph = true
		return p.readGraph()
	})
	if err != nil {
		return nil, err
	}
	if !hasGraph {
		return nil, errors.New("no graph [ ... ] in this GML file")
	}
	return p.graph()
}

type gmlParser struct {
	*builder
	rest        string
	line, depth int
}

func (p *gmlParser) readGraph() error {
	directed := false
	err := p.list(func(key string, line int) error {
		switch strings.ToLower(key) {
		case "node":
			return p.node(line)
		case "edge":
			return p.edge(line)
		case "directed":
			value, err := p.scalar()
			directed = value == "1"
			return err
		}
		return p.skipValue()
	})
	for _, l := range p.links {
		l.directed = directed
	}
	return err
}

func (p *gmlParser) node(line int) error {
	n := node{line: line}
	err := p.attributes(func(key, value string) {
		n.set(key, value)
		if key == yEdLabel {
			n.drawn = cmp.Or(n.drawn, clean(value))
		}
		n.group = n.group || strings.EqualFold(key, "isGroup") && value == "1"
	})
	if err != nil {
		return err
	}
	return p.addNode(n)
}

func (p *gmlParser) edge(line int) error {
	e := edge{Link: Link{Line: line}}
	err := p.attributes(func(key, value string) {
		switch strings.ToLower(key) {
		case "source":
			e.A.Node = value
		case "target":
			e.B.Node = value
		default:
			p.costs.offer(&e.cost, key, value)
		}
	})
	if err != nil {
		return err
	}
	return p.addEdge(e)
}

// yEdLabel stands for the text of a LabelGraphics list, which yEd draws on a node.
const yEdLabel = "LabelGraphics.text"

// attributes reads the list of a node or an edge, and gives set each key that has a single value.
func (p *gmlParser) attributes(set func(key, value string)) error {
	var visit func(prefix string) func(string, int) error
	visit = func(prefix string) func(string, int) error {
		return func(key string, _ int) error {
			if p.peek() != '[' {
				value, err := p.scalar()
				set(prefix+key, value)
				return err
			} else if key == "LabelGraphics" {
				return p.list(visit(key + "."))
			}
			return p.skipValue()
		}
	}
	return p.list(visit(""))
}

// list reads a bracketed list. visit gets each key, and must read its value.
func (p *gmlParser) list(visit func(key string, line int) error) error {
	if p.peek() != '[' {
		return errorf(p.line, "expected [")
	}
	if p.depth++; p.depth > textfile.MaxDepth {
		return errorf(p.line, "nested more than %d deep", textfile.MaxDepth)
	}
	p.take(1)
	err := p.pairs(p.line, visit)
	p.depth--
	return err
}

// pairs reads to the end of the list that opened at open, or of the file.
func (p *gmlParser) pairs(open int, visit func(key string, line int) error) error {
	for {
		switch c := p.peek(); {
		case c == 0 && p.depth == 0:
			return nil
		case c == 0:
			return errorf(open, "this [ is never closed")
		case c == ']' && p.depth > 0:
			p.take(1)
			return nil
		case c != '_' && (c|0x20 < 'a' || c|0x20 > 'z'):
			return errorf(p.line, "expected a GML key, not %.20q", p.rest)
		}
		if err := visit(p.word(), p.line); err != nil {
			return err
		}
	}
}

func (p *gmlParser) skipValue() error {
	if p.peek() == '[' {
		return p.list(func(string, int) error { return p.skipValue() })
	}
	_, err := p.scalar()
	return err
}

func (p *gmlParser) scalar() (string, error) {
	switch p.peek() {
	case 0, '[', ']':
		return "", errorf(p.line, "expected a number or a quoted string")
	case '"':
		n := strings.IndexByte(p.rest[1:], '"')
		if n < 0 {
			return "", errorf(p.line, "this string is never closed")
		}
		return html.UnescapeString(p.take(n + 2)[1 : n+1]), nil
	}
	return p.word(), nil
}

func (p *gmlParser) word() string { return p.takeUntil(gmlSpace + `[]"`) }

// peek skips space and comments, and returns the next byte, or zero at the end.
func (p *gmlParser) peek() byte {
	for {
		p.take(len(p.rest) - len(strings.TrimLeft(p.rest, gmlSpace)))
		if p.rest == "" {
			return 0
		}
		if p.rest[0] != '#' {
			return p.rest[0]
		}
		p.takeUntil("\n")
	}
}

func (p *gmlParser) takeUntil(stops string) string {
	if n := strings.IndexAny(p.rest, stops); n >= 0 {
		return p.take(n)
	}
	return p.take(len(p.rest))
}

func (p *gmlParser) take(n int) string {
	taken := p.rest[:n]
	p.rest, p.line = p.rest[n:], p.line+strings.Count(taken, "\n")
	return taken
}
