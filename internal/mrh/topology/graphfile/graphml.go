package graphfile

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"strings"

	"golang.org/x/net/html/charset"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

const maxGraphMLKeys = 10000

// A graphMLKey identifies an attribute of the nodes or of the edges.
type graphMLKey struct{ domain, id string }

type graphMLParser struct {
	*builder
	dec         *xml.Decoder
	line, depth int
	// names has the name of each attribute. It is empty in a domain for which the key is not meant.
	names map[graphMLKey]string
	// Each node and edge starts as a copy of these.
	defaultNode node
	defaultEdge edge
	hasGraph    bool
}

// readGraphML expands no entities but XML's own, and opens no other file.
func readGraphML(data []byte, cost string) (*Graph, error) {
	p := &graphMLParser{builder: newBuilder(cost), dec: newXMLDecoder(data), names: map[graphMLKey]string{}}
	_, err := p.children(p.topLevel)
	if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
		return nil, errorf(syntax.Line, "not valid XML: %s", syntax.Msg)
	} else if !errors.Is(err, io.EOF) {
		return nil, err
	} else if !p.hasGraph {
		return nil, errors.New("no <graph> in this GraphML file")
	}
	return p.builder.graph()
}

// newXMLDecoder trusts the declared encoding only for a file that is not
// Unicode: editors convert files and leave the declaration as it was.
func newXMLDecoder(data []byte) *xml.Decoder {
	text, err := textfile.Decode(data)
	if err != nil {
		dec := xml.NewDecoder(bytes.NewReader(data))
		dec.CharsetReader = charset.NewReaderLabel
		return dec
	}
	dec := xml.NewDecoder(bytes.NewReader(text))
	dec.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	return dec
}

// children reads to the end of the current element, and returns its own text. visit
// gets each child's start, and must read to that child's end.
func (p *graphMLParser) children(visit func(xml.StartElement) error) (string, error) {
	if p.depth++; p.depth > textfile.MaxDepth {
		return "", errorf(p.line, "nested more than %d deep", textfile.MaxDepth)
	}
	var text []byte
	for {
		p.line, _ = p.dec.InputPos()
		token, err := p.dec.Token()
		switch t := token.(type) {
		case xml.StartElement:
			err = visit(t)
		case xml.CharData:
			text = append(text, t...)
		case xml.EndElement:
			p.depth--
			return string(text), nil
		}
		if err != nil {
			return "", err
		}
	}
}

func (p *graphMLParser) skip(xml.StartElement) error {
	_, err := p.children(p.skip)
	return err
}

func attribute(e xml.StartElement, name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}

func (p *graphMLParser) topLevel(e xml.StartElement) (err error) {
	switch name := e.Name.Local; {
	case name == "graphml":
		_, err = p.children(p.topLevel)
		return err
	case name == "key":
		return p.key(e)
	case name == "graph" && p.hasGraph:
		return errorf(p.line, "a second graph; the file may hold only one")
	case name == "graph":
		p.hasGraph = true
		return p.graph(e)
	}
	return p.skip(e)
}

func (p *graphMLParser) key(e xml.StartElement) error {
	if len(p.names) > 2*maxGraphMLKeys {
		return errorf(p.line, "more than the limit of %d keys", maxGraphMLKeys)
	}
	id, meantFor := attribute(e, "id"), cmp.Or(attribute(e, "for"), "all")
	name := cmp.Or(attribute(e, "attr.name"), id)
	appliesTo := func(domain string) bool { return meantFor == domain || meantFor == "all" }
	for _, domain := range []string{"node", "edge"} {
		if key := (graphMLKey{domain, id}); appliesTo(domain) {
			p.names[key] = name
		} else if _, declared := p.names[key]; !declared {
			p.names[key] = ""
		}
	}
	_, err := p.children(func(child xml.StartElement) error {
		value, err := p.children(p.skip)
		if child.Name.Local == "default" && appliesTo("node") {
			p.defaultNode.set(name, value)
		}
		if child.Name.Local == "default" && appliesTo("edge") {
			p.costs.offer(&p.defaultEdge.cost, name, value)
		}
		return err
	})
	return err
}

func (p *graphMLParser) graph(e xml.StartElement) error {
	directed := attribute(e, "edgedefault") == "directed"
	_, err := p.children(func(child xml.StartElement) error {
		switch child.Name.Local {
		case "node":
			return p.node(child)
		case "edge":
			return p.edge(child, directed)
		case "hyperedge":
			return errorf(p.line, "hyperedges are not supported; a link joins two nodes")
		}
		return p.skip(child)
	})
	return err
}

// node reads a node. One that holds a graph is a group, and the nodes inside it join the others.
func (p *graphMLParser) node(e xml.StartElement) error {
	n := p.defaultNode
	n.line, n.group = p.line, attribute(e, "yfiles.foldertype") != ""
	_, err := p.children(func(child xml.StartElement) error {
		if child.Name.Local == "graph" {
			n.group = true
			return p.graph(child)
		}
		d, err := p.data("node", child)
		n.set(d.name, d.value)
		n.label, n.drawn = cmp.Or(d.yEdLabel, n.label), cmp.Or(n.drawn, d.yFilesLabel)
		return err
	})
	if err != nil {
		return err
	}
	n.set("id", attribute(e, "id"))
	return p.addNode(n)
}

func (p *graphMLParser) edge(start xml.StartElement, directed bool) error {
	e := p.defaultEdge
	e.Link = Link{Line: p.line, A: End{Node: attribute(start, "source")}, B: End{Node: attribute(start, "target")}, directed: directed}
	if own := attribute(start, "directed"); own != "" {
		e.directed = own == "true" || own == "1"
	}
	_, err := p.children(func(child xml.StartElement) error {
		if child.Name.Local == "graph" {
			return errorf(p.line, "a graph inside an edge is not supported")
		}
		d, err := p.data("edge", child)
		if label := cmp.Or(d.yEdLabel, d.yFilesLabel); label != "" {
			d.name, d.value = "label", label
		}
		if d.name != "" {
			p.costs.offer(&e.cost, d.name, d.value)
		}
		return err
	})
	if err != nil {
		return err
	}
	return p.addEdge(e)
}

// graphMLData is one attribute of a node or an edge.
type graphMLData struct {
	name, value string
	// yEd keeps labels inside a shape, and yEd Live and yFiles in a list. These are the first that have text.
	yEdLabel, yFilesLabel string
}

// data reads a child of a node or an edge. It is zero unless that is a data element of the domain.
func (p *graphMLParser) data(domain string, e xml.StartElement) (d graphMLData, err error) {
	name, declared := p.names[graphMLKey{domain, attribute(e, "key")}]
	if e.Name.Local != "data" || declared && name == "" {
		return d, p.skip(e)
	}
	var findLabels func(xml.StartElement) error
	findLabels = func(e xml.StartElement) error {
		text, err := p.children(findLabels)
		switch e.Name.Local {
		case "NodeLabel", "EdgeLabel":
			d.yEdLabel = cmp.Or(d.yEdLabel, clean(text))
		case "Label.Text":
			d.yFilesLabel = cmp.Or(d.yFilesLabel, clean(text))
		case "Label":
			// In XAML, {} escapes text that starts with a brace.
			d.yFilesLabel = cmp.Or(d.yFilesLabel, clean(strings.TrimPrefix(attribute(e, "Text"), "{}")))
		}
		return err
	}
	value, err := p.children(findLabels)
	d.name, d.value = cmp.Or(name, attribute(e, "key")), value
	return d, err
}
