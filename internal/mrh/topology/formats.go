package topology

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology/graphfile"
)

// tellingKey finds the first key outside comments that only a topology, or only a node's
// configuration, would start with.
var tellingKey = regexp.MustCompile(`(?m)^[^#\n]*?\b(?:(nodes|topology)|mrh|domain|updates|config)(?:["']\s*:|\s*:\s)`)

// Resembles reports whether a file looks more like a topology than like a node's configuration.
func Resembles(name string, data []byte) bool {
	if read, err := graphfile.Detect(name, data); read != nil || err != nil {
		return true
	}
	text, _ := textfile.Decode(data)
	match := tellingKey.FindSubmatch(text[:min(len(text), MaxFileSize)])
	return match != nil && match[1] != nil
}

// read parses a file of any format.
func (o Options) read(name string, data []byte) (*file, error) {
	if err := textfile.CheckSize(data, MaxFileSize); err != nil {
		return nil, err
	}
	read, err := graphfile.Detect(name, data)
	if err != nil {
		return nil, err
	} else if read == nil {
		return o.readDocument(data)
	}
	g, err := read(data, o.Cost)
	if err != nil {
		return nil, err
	}
	return fileOf(g)
}

func (o Options) readDocument(data []byte) (*file, error) {
	root, err := yamldoc.Parse(data)
	if err != nil {
		return nil, err
	}
	switch g, err := graphfile.ReadDocument(root, o.Cost); {
	case err != nil:
		return nil, err
	case g != nil:
		return fileOf(g)
	case root.Kind() != yamldoc.Mapping && !root.IsNull():
		return nil, positionOf(root).errorf("the topology must be a mapping with nodes and links; a topology is %s", graphfile.Formats)
	case o.Cost != "" && !strings.EqualFold(o.Cost, graphfile.DefaultCost):
		return nil, fmt.Errorf("no link has the attribute %q; in this format, the key is cost", o.Cost)
	}
	return readYAML(root)
}

// fileOf takes the nodes and links of another tool's file.
func fileOf(g *graphfile.Graph) (*file, error) {
	f := &file{foreign: true, warnings: g.Warnings}
	for _, n := range g.Nodes {
		at := position{line: int32(n.Line)}
		name, err := parseName(n.Name)
		if err != nil {
			return nil, at.errorf("%w", err)
		}
		// Coordinates are used only for drawing. Some tools store canvas positions under these
		// names, so values that are not a valid latitude and longitude are ignored.
		location, _ := parseLocation(n.Latitude, n.Longitude)
		f.nodes = append(f.nodes, &fileNode{Node: Node{Name: name, Location: location}, position: at})
	}
	warned := false
	for i, l := range g.Links {
		g.Links[i] = nil // so that a large file is not held twice
		at := position{line: int32(l.Line)}
		end := func(e graphfile.End) End {
			if e.Interface == "" || linuxInterface.MatchString(e.Interface) {
				return End{Node: e.Node, Interface: e.Interface}
			}
			if !warned {
				f.warnings, warned = append(f.warnings, at.errorf("ignoring interface names that Linux does not allow, such as %.40q", e.Interface)), true
			}
			return End{Node: e.Node}
		}
		f.links = append(f.links, &fileLink{Link{A: end(l.A), B: end(l.B)}, at, [2]float64{l.A.Cost, l.B.Cost}})
	}
	return f, nil
}
