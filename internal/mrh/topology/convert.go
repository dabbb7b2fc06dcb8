package topology

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"

	"go.yaml.in/yaml/v3"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
)

const exampleTree = `# trees:
#   - {name: tv, ingress: NODE, group: 239.1.1.1, egresses: all}
`

// Convert reads a topology file, and also returns it as YAML that gives the same topology
// with the default options. A file that is such YAML already keeps its text and comments.
func (o Options) Convert(path string) (*Topology, []byte, error) {
	data, err := textfile.Read(path, MaxFileSize)
	if err != nil {
		return nil, nil, err
	}
	t, err := o.Parse(path, data)
	if err != nil {
		return nil, nil, err
	}
	text, err := o.toYAML(path, data)
	if err == nil {
		_, err = Options{}.read("converted.yaml", text)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s: as YAML, it could not be read back: %w", path, err)
	}
	return t, text, nil
}

// toYAML reads the file anew, because resolving it has filled in the defaults.
func (o Options) toYAML(name string, data []byte) ([]byte, error) {
	f, err := o.read(name, data)
	if err != nil {
		return nil, err
	} else if f.foreign {
		if values := len(f.nodes) + 5*len(f.links); values > yamldoc.MaxValues {
			return nil, fmt.Errorf("more than %d values", yamldoc.MaxValues)
		}
		text, err := EncodeYAML(f.document())
		return append(text, exampleTree...), err
	}
	text, err := textfile.Decode(data)
	if err != nil || !json.Valid(text) {
		return text, err
	}
	root, err := yamldoc.Parse(text)
	if err != nil {
		return nil, err
	}
	return EncodeYAML(nodeOf(root))
}

func nodeOf(v yamldoc.Value) *yaml.Node {
	y := &yaml.Node{Kind: yaml.ScalarNode, Value: v.Text()}
	switch {
	case v.IsQuoted():
		y = textNode(v.Text())
	case v.Kind() == yamldoc.List:
		y.Kind = yaml.SequenceNode
	case v.Kind() == yamldoc.Mapping:
		y.Kind = yaml.MappingNode
	}
	for _, item := range v.Items() {
		y.Content = append(y.Content, nodeOf(item))
	}
	for key, value := range v.Pairs() {
		y.Content = append(y.Content, nodeOf(key), nodeOf(value))
	}
	return y
}

// document holds what other tools' files can say, and leaves out the defaults.
func (f *file) document() *yaml.Node {
	nodes, links := &yaml.Node{Kind: yaml.SequenceNode}, &yaml.Node{Kind: yaml.SequenceNode}
	for _, n := range f.nodes {
		y := textNode(n.Name)
		if at := n.Location; at != nil {
			y = mapping(textNode("name"), y, textNode("latitude"), numberNode(at.Latitude), textNode("longitude"), numberNode(at.Longitude))
		}
		nodes.Content = append(nodes.Content, y)
	}
	for _, l := range f.links {
		if l.A.Node == l.B.Node {
			continue
		}
		y := mapping()
		add := func(key string, value *yaml.Node, wanted bool) {
			if wanted {
				y.Content = append(y.Content, textNode(key), value)
			}
		}
		symmetric := l.costs[0] == l.costs[1]
		add("a", textNode(l.A.Node), true)
		add("b", textNode(l.B.Node), true)
		add("a-interface", textNode(l.A.Interface), l.A.Interface != "")
		add("b-interface", textNode(l.B.Interface), l.B.Interface != "")
		add("cost", numberNode(l.costs[0]), symmetric && l.costs[0] != 1)
		add("a-cost", numberNode(l.costs[0]), !symmetric)
		add("b-cost", numberNode(l.costs[1]), !symmetric)
		links.Content = append(links.Content, y)
	}
	return mapping(textNode("nodes"), nodes, textNode("links"), links)
}

func mapping(pairs ...*yaml.Node) *yaml.Node {
	return &yaml.Node{Kind: yaml.MappingNode, Content: pairs}
}

func textNode(text string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
}

func numberNode(f float64) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Value: strconv.FormatFloat(f, 'f', -1, 64)}
}

// EncodeYAML gives each entry of a top-level list a line, and quotes text only where it must.
func EncodeYAML(root *yaml.Node) ([]byte, error) {
	var restyle func(y *yaml.Node, depth int)
	restyle = func(y *yaml.Node, depth int) {
		if y.Style = 0; y.Kind != yaml.ScalarNode && depth >= 2 {
			y.Style = yaml.FlowStyle
		}
		for _, child := range y.Content {
			restyle(child, depth+1)
		}
	}
	restyle(root, 0)
	var text bytes.Buffer
	enc := yaml.NewEncoder(&text)
	enc.SetIndent(2)
	err := enc.Encode(root)
	return text.Bytes(), err
}
