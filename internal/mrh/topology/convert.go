package topology

import (
	"bytes"
	"cmp"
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
	f, err := o.read(path, data)
	if err != nil {
		return nil, nil, textfile.InFile(path, err)
	}
	text, unwritable := f.asYAML(data) // before resolve fills in the defaults
	t, err := f.resolve(path)
	if err != nil {
		return nil, nil, textfile.InFile(path, err)
	} else if unwritable != nil {
		return nil, nil, fmt.Errorf("%s: as YAML, it could not be read back: %w", path, unwritable)
	}
	return t, text, nil
}

// asYAML returns YAML for the file that was read from data, unless that would exceed a reader's limits.
func (f *file) asYAML(data []byte) (text []byte, err error) {
	if f.foreign {
		document := f.document()
		if countValues(document) > yamldoc.MaxValues {
			return nil, fmt.Errorf("more than %d values", yamldoc.MaxValues)
		}
		text, err = EncodeYAML(document)
		text = append(text, exampleTree...)
	} else if text, err = textfile.Decode(data); err == nil && json.Valid(text) {
		text, err = EncodeYAML(f.root.Node())
	}
	return text, cmp.Or(err, textfile.CheckSize(text, MaxFileSize))
}

func countValues(y *yaml.Node) int {
	count := 1
	for _, child := range y.Content {
		count += countValues(child)
	}
	return count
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
