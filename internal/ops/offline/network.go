// Package offline follows packets through a topology with no network at all. It
// asks the same plugins, and makes the same checks, as a running node.
//
// The program must have called [pluginhost.ServeIfChild]. Nothing here is safe
// for concurrent use.
package offline

import (
	"context"
	"fmt"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A Network is a topology with every link up, unless [NewNetwork] was told otherwise.
type Network struct {
	// Progress, if set, is told how many hops a trace has followed so far.
	Progress func(scheme string, hops int)

	topology *topology.Topology
	network  *topology.Network
	byIndex  map[sdk.NodeIndex]*topology.Node
}

// NewNetwork prepares a topology for use with any number of schemes and trees. The links
// at the given indexes into t.Links are down.
func NewNetwork(t *topology.Topology, down ...int) (*Network, error) {
	network, err := t.Network(down...)
	if err != nil {
		return nil, err
	}
	n := &Network{topology: t, network: network, byIndex: map[sdk.NodeIndex]*topology.Node{}}
	for i := range t.Nodes {
		n.byIndex[t.Nodes[i].Index] = &t.Nodes[i]
	}
	return n, nil
}

// Expect returns the hops and deliveries that a real network of this topology
// shows for one IPv6 datagram on the tree. For IPv4, only the headers' first
// byte, Next Header, differs: it is 4.
func Expect(ctx context.Context, host *pluginhost.Host, t *topology.Topology, tree *topology.Tree, down ...int) (*Trace, error) {
	network, err := NewNetwork(t, down...)
	if err != nil {
		return nil, err
	}
	catalog, err := NewCatalog(ctx, host, t.Schemes)
	if err != nil {
		return nil, err
	}
	entry, err := catalog.Entry(tree.Scheme)
	if err != nil {
		return nil, err
	}
	scheme, err := network.Open(ctx, host, entry)
	if err != nil {
		return nil, err
	}
	defer scheme.Close()
	return scheme.Trace(ctx, tree)
}

// router returns the named node, if it reads routing headers.
func (n *Network) router(name string) (*topology.Node, error) {
	switch node := n.network.Domain().Node(name); {
	case node == nil:
		return nil, fmt.Errorf("%s has no node %q%s", n.topology.Name, name, suggest.Among(name, n.topology.Nodes, func(n topology.Node) string { return n.Name }))
	case node.Role == config.RoleClient:
		return nil, fmt.Errorf("%q is a client, which reads no routing header", name)
	default:
		return n.byIndex[node.Index], nil
	}
}

// tables returns a node's tables, with a NIFT only for a scheme that needs one.
func (n *Network) tables(node *topology.Node, info sdk.Info, nift niftSource) (*fib.Tables, error) {
	spec := fib.Spec{Self: node.Index, MaxLink: node.MaxLink, Links: n.network.Links(node.Name)}
	if info.NeedsNIFT {
		spec.NIFT = nift(node)
	}
	tables, err := fib.NewTables(spec)
	if err != nil {
		return nil, fmt.Errorf("node %q: %w", node.Name, err)
	}
	return tables, nil
}

// views returns what a decoder may know of each node.
func (n *Network) views() (map[sdk.NodeIndex]sdk.NodeView, error) {
	info := sdk.Info{NeedsLinks: true}
	views := make(map[sdk.NodeIndex]sdk.NodeView, len(n.byIndex))
	for index, node := range n.byIndex {
		tables, err := n.tables(node, info, nil)
		if err != nil {
			return nil, err
		}
		views[index] = sdk.NodeView{Name: node.Name, Tables: tables.ForScheme(info)}
	}
	return views, nil
}
