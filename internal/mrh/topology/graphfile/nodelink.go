package graphfile

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
)

// isNodeLink reports whether a document has the shape of node-link JSON.
func isNodeLink(root yamldoc.Value) bool {
	return first(root.Get("nodes")).Kind() == yamldoc.Mapping && (has(root, "directed") || has(first(nodeLinkEdges(root)), "source"))
}

// nodeLinkEdges returns the edges, which older releases of NetworkX call links.
func nodeLinkEdges(root yamldoc.Value) yamldoc.Value {
	return cmp.Or(root.Get("edges"), root.Get("links"))
}

// readNodeLink reads what NetworkX's node_link_data writes, and D3 reads.
func readNodeLink(root yamldoc.Value, cost string) (*Graph, error) {
	b := newBuilder(cost)
	numberedIDs := false
	for i, y := range root.Get("nodes").Items() {
		n := node{line: y.Line()}
		for key, value := range y.Pairs() {
			n.set(key.Text(), scalar(value))
		}
		n.id = cmp.Or(nodeLinkID(y.Get("id")), n.name, strconv.Itoa(i))
		if err := b.addNode(n); err != nil {
			return nil, err
		}
		numberedIDs = numberedIDs || has(y, "id") && isNumber(n.id)
	}
	// Where ids are names or absent, a number is a position in the list of nodes, as early D3 had it.
	end := func(y yamldoc.Value) End {
		if i, err := strconv.Atoi(scalar(y)); err == nil && !y.IsQuoted() && !numberedIDs && 0 <= i && i < len(b.inOrder) {
			return End{Node: b.inOrder[i].id}
		}
		return End{Node: nodeLinkID(y)}
	}
	directed := strings.EqualFold(scalar(root.Get("directed")), "true")
	for _, y := range nodeLinkEdges(root).Items() {
		e := edge{Link: Link{Line: y.Line(), A: end(y.Get("source")), B: end(y.Get("target")), directed: directed}}
		for key, value := range y.Pairs() {
			if name := key.Text(); name != "source" && name != "target" {
				b.costs.offer(&e.cost, name, scalar(value))
			}
		}
		if err := b.addEdge(e); err != nil {
			return nil, err
		}
	}
	return b.graph()
}

// nodeLinkID also takes a Python tuple, such as the nodes of a grid have, and joins its parts with "-".
func nodeLinkID(y yamldoc.Value) string {
	var parts []string
	for _, part := range y.Items() {
		parts = append(parts, nodeLinkID(part))
	}
	return clean(cmp.Or(scalar(y), strings.Join(parts, "-")))
}

// scalar returns a value's text, which is empty for null.
func scalar(y yamldoc.Value) string {
	if y.IsNull() {
		return ""
	}
	return y.Text()
}

// first returns a list's first item.
func first(list yamldoc.Value) yamldoc.Value {
	for _, item := range list.Items() {
		return item
	}
	return yamldoc.Value{}
}

func has(mapping yamldoc.Value, key string) bool { return mapping.Get(key).Kind() != yamldoc.Absent }
