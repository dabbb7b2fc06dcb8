package graphfile

import (
	"cmp"
	"iter"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// isNodeLink reports whether a document has the shape of node-link JSON.
func isNodeLink(root *yaml.Node) bool {
	nodes, edges := items(member(root, "nodes")), nodeLinkEdges(root)
	if len(nodes) == 0 || nodes[0].Kind != yaml.MappingNode {
		return false
	}
	return member(root, "directed") != nil || len(edges) > 0 && member(edges[0], "source") != nil
}

// nodeLinkEdges returns the edges, which older releases of NetworkX call links.
func nodeLinkEdges(root *yaml.Node) []*yaml.Node {
	return items(cmp.Or(member(root, "edges"), member(root, "links")))
}

// readNodeLink reads what NetworkX's node_link_data writes, and D3 reads.
func readNodeLink(root *yaml.Node, cost string) (*Graph, error) {
	b := newBuilder(cost)
	numberedIDs := false
	for i, y := range items(member(root, "nodes")) {
		n := node{line: y.Line}
		for key, value := range members(y) {
			n.set(key, scalar(value))
		}
		n.id = cmp.Or(nodeLinkID(member(y, "id")), n.name, strconv.Itoa(i))
		if err := b.addNode(n); err != nil {
			return nil, err
		}
		numberedIDs = numberedIDs || member(y, "id") != nil && isNumber(n.id)
	}
	// Where ids are names or absent, a number is a position in the list of nodes, as early D3 had it.
	end := func(y *yaml.Node) End {
		if i, err := strconv.Atoi(scalar(y)); err == nil && y.Tag == "!!int" && !numberedIDs && 0 <= i && i < len(b.inOrder) {
			return End{Node: b.inOrder[i].id}
		}
		return End{Node: nodeLinkID(y)}
	}
	directed := strings.EqualFold(scalar(member(root, "directed")), "true")
	for _, y := range nodeLinkEdges(root) {
		e := edge{Link: Link{Line: y.Line, A: end(member(y, "source")), B: end(member(y, "target")), directed: directed}}
		for key, value := range members(y) {
			if key != "source" && key != "target" {
				b.costs.offer(&e.cost, key, scalar(value))
			}
		}
		if err := b.addEdge(e); err != nil {
			return nil, err
		}
	}
	return b.graph()
}

// nodeLinkID also takes a Python tuple, such as the nodes of a grid have, and joins its parts with "-".
func nodeLinkID(y *yaml.Node) string {
	var parts []string
	for _, part := range items(y) {
		parts = append(parts, nodeLinkID(part))
	}
	return clean(cmp.Or(scalar(y), strings.Join(parts, "-")))
}

// These read a parsed document. They take nil, and find nothing in a value of another kind.

func members(y *yaml.Node) iter.Seq2[string, *yaml.Node] {
	return func(yield func(string, *yaml.Node) bool) {
		if y == nil || y.Kind != yaml.MappingNode {
			return
		}
		for pair := range slices.Chunk(y.Content, 2) {
			if !yield(pair[0].Value, pair[1]) {
				return
			}
		}
	}
}

func member(y *yaml.Node, name string) *yaml.Node {
	for key, value := range members(y) {
		if key == name {
			return value
		}
	}
	return nil
}

func items(y *yaml.Node) []*yaml.Node {
	if y == nil || y.Kind != yaml.SequenceNode {
		return nil
	}
	return y.Content
}

func scalar(y *yaml.Node) string {
	if y == nil || y.Tag == "!!null" {
		return ""
	}
	return y.Value
}
