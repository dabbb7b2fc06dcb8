package sdk

// A Node is the root of a tree or sub-tree to encode. Every leaf is an egress.
// The ingress itself is never one: it serves its own receivers without a header.
//
// A best-effort scheme cannot know the paths, so its tree has two levels: the
// ingress's next hops, and under each the other egresses that it leads to. Its
// link numbers are zero, and its copies name a next hop.
type Node struct {
	Name   string
	Index  NodeIndex
	Egress bool
	// LocalLink and SplitLink are zero where the node has none.
	LocalLink LinkNumber
	SplitLink LinkNumber
	// MaxLink equals MaxLink in the node's own [Tables].
	MaxLink LinkNumber
	// Branches ascends by link number.
	Branches []Branch
}

// A Branch is a link on the tree and the sub-tree behind it.
type Branch struct {
	Link Link
	To   *Node
}

// Egresses returns the egresses of the sub-tree, depth first, n before its branches.
func (n *Node) Egresses() []*Node {
	return n.appendEgresses(nil)
}

func (n *Node) appendEgresses(found []*Node) []*Node {
	if n.Egress {
		found = append(found, n)
	}
	for _, b := range n.Branches {
		found = b.To.appendEgresses(found)
	}
	return found
}
