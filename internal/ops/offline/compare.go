package offline

import (
	"context"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const (
	ipv6HeaderLen = 40

	// RFC 8296, section 2: three words and the BitString.
	bierBits      = 256
	bierHeaderLen = 12 + bierBits/8
)

// A Comparison is what one datagram on one tree costs in each scheme.
type Comparison struct {
	// Tree is empty for a tree that the topology does not name.
	Tree     string `json:"tree"`
	Ingress  string `json:"ingress"`
	Egresses int    `json:"egresses"`
	// Links counts the links of the shortest-path tree, each of which needs at least one copy.
	Links        int    `json:"links"`
	DatagramSize int    `json:"datagram-size"`
	Schemes      []Cost `json:"schemes"`
	Baselines    []Cost `json:"baselines"`
}

// A Cost is one row of a [Comparison]. Its figures are zero if it has an Error.
type Cost struct {
	Name string `json:"name"`
	// Packets counts what the ingress sends, and HeaderBytes adds up their multicast headers.
	Packets       int `json:"packets"`
	HeaderBytes   int `json:"header-bytes"`
	LargestHeader int `json:"largest-header"`
	// Copies counts the packets on all links. OverheadBytes adds up their
	// encapsulation, and TotalBytes also includes their datagrams.
	Copies        int    `json:"copies"`
	OverheadBytes int    `json:"overhead-bytes"`
	TotalBytes    int    `json:"total-bytes"`
	Error         string `json:"error,omitempty"`
}

// A linkCopy is one copy on one link.
type linkCopy struct {
	first         bool // leaves the ingress
	to            fib.Encapsulation
	outer, header int
}

func (c *Cost) add(x linkCopy, datagramSize int) {
	switch x.to {
	case fib.EncapBare:
		x.outer, x.header = 0, 0
	case fib.EncapUnicast:
		x.outer, x.header = ipv6HeaderLen, 0
	}
	if x.first {
		c.Packets++
		c.HeaderBytes += x.header
	}
	c.LargestHeader = max(c.LargestHeader, x.header)
	c.Copies++
	c.OverheadBytes += x.outer + x.header
	c.TotalBytes += x.outer + x.header + datagramSize
}

// Compare returns a comparison for each tree. A scheme that cannot carry one
// gets a row that says why.
func (n *Network) Compare(ctx context.Context, host *pluginhost.Host, schemes []config.Scheme, trees []*topology.Tree, datagramSize int) ([]*Comparison, error) {
	all := make([]*Comparison, len(trees))
	for i, tree := range trees {
		var err error
		if all[i], err = n.newComparison(tree, datagramSize); err != nil {
			return nil, err
		}
	}
	for _, entry := range schemes {
		scheme, openErr := n.Open(ctx, host, entry)
		for i, tree := range trees {
			cost, err := Cost{}, openErr
			if err == nil {
				cost, err = scheme.cost(ctx, tree, datagramSize)
			}
			if err != nil {
				cost = Cost{Name: entry.Name, Error: err.Error()}
			}
			all[i].Schemes = append(all[i].Schemes, cost)
		}
		if openErr == nil {
			scheme.Close()
		}
	}
	return all, ctx.Err()
}

// cost traces the tree and adds up its hops. It fails unless each egress gets one copy.
func (s *Scheme) cost(ctx context.Context, tree *topology.Tree, datagramSize int) (Cost, error) {
	trace, err := s.Trace(ctx, tree)
	if err != nil {
		return Cost{}, err
	}
	if err := trace.Check(tree); err != nil {
		return Cost{}, err
	}
	cost := Cost{Name: s.name()}
	for _, h := range trace.Hops {
		cost.add(linkCopy{h.parent == noHop, h.to.Receives, ipv6HeaderLen, len(h.Header)}, datagramSize)
	}
	return cost, nil
}

// newComparison returns a comparison with no scheme yet, and with two computed
// baselines that follow shortest paths. Ingress replication sends each egress
// its own copy in plain IPv6. BIER runs straight over the link layer, and sends
// one packet for each set of 256 egresses, which are numbered with no gaps.
func (n *Network) newComparison(tree *topology.Tree, datagramSize int) (*Comparison, error) {
	root, err := n.shortestPathTree(tree)
	if err != nil {
		return nil, err
	}
	b := baselines{network: n, root: root, datagramSize: datagramSize, bierSet: n.bierSets()}
	b.replication.Name, b.bier.Name = "ingress-replication", "bier-256"
	egresses, _ := b.walk(root)
	return &Comparison{
		Tree: tree.Name, Ingress: tree.Ingress, Egresses: egresses, Links: b.links, DatagramSize: datagramSize,
		Schemes: []Cost{}, Baselines: []Cost{b.replication, b.bier},
	}, nil
}

func (n *Network) bierSets() map[sdk.NodeIndex]int {
	sets := map[sdk.NodeIndex]int{}
	for _, node := range n.topology.Nodes {
		if node.Role != config.RoleTransit {
			position := len(sets)
			sets[node.Index] = position / bierBits
		}
	}
	return sets
}

type baselines struct {
	network           *Network
	root              *sdk.Node
	datagramSize      int
	bierSet           map[sdk.NodeIndex]int
	links             int
	replication, bier Cost
}

// walk counts the copies in a sub-tree, and returns its egresses and their BIER sets.
func (b *baselines) walk(n *sdk.Node) (egresses int, sets map[int]bool) {
	sets = map[int]bool{}
	if n.Egress {
		egresses, sets[b.bierSet[n.Index]] = 1, true
	}
	for _, branch := range n.Branches {
		behind, setsBehind := b.walk(branch.To)
		first, to := n == b.root, b.network.byIndex[branch.To.Index].Receives
		for range behind {
			b.replication.add(linkCopy{first, to, ipv6HeaderLen, 0}, b.datagramSize)
		}
		for set := range setsBehind {
			b.bier.add(linkCopy{first, to, 0, bierHeaderLen}, b.datagramSize)
			sets[set] = true
		}
		egresses += behind
		b.links++
	}
	return egresses, sets
}
