package offline

import (
	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A niftSource returns a node's NIFT.
type niftSource func(*topology.Node) []fib.NIFTEntry

// wholeNIFT searches the whole network. It assumes that an IGP picks the topology's shortest paths.
func (n *Network) wholeNIFT(node *topology.Node) []fib.NIFTEntry {
	return n.network.Domain().NIFT(node.Name)
}

// niftsOnTree gives each node only the entries for the tree's egresses behind it, which are all
// that a packet of the tree asks it for. Every part of a shortest path is a shortest path too,
// so one search from the ingress finds them, where whole NIFTs take one from each node.
func (n *Network) niftsOnTree(tree *topology.Tree) (niftSource, error) {
	root, err := n.shortestPathTree(tree)
	if err != nil {
		return nil, err
	}
	subTrees := map[sdk.NodeIndex]*sdk.Node{}
	var index func(*sdk.Node)
	index = func(at *sdk.Node) {
		subTrees[at.Index] = at
		for _, b := range at.Branches {
			index(b.To)
		}
	}
	index(root)
	return func(node *topology.Node) (nift []fib.NIFTEntry) {
		at := subTrees[node.Index]
		if at == nil {
			return n.wholeNIFT(node)
		}
		if node.Role == config.RoleEdge {
			nift = append(nift, fib.NIFTEntry{Index: node.Index})
		}
		for _, b := range at.Branches {
			hop := n.byIndex[b.To.Index]
			for _, egress := range b.To.Egresses() {
				nift = append(nift, fib.NIFTEntry{Index: egress.Index, NextHopAddress: hop.Address, NextHopIndex: hop.Index, Link: b.Link.Number})
			}
		}
		return nift
	}, nil
}

// shortestPathTree leaves aside the tree's explicit paths and its partner.
func (n *Network) shortestPathTree(tree *topology.Tree) (*sdk.Node, error) {
	return n.computeTree(&topology.Tree{Ingress: tree.Ingress, Tree: config.Tree{Egresses: tree.Egresses}}, sdk.Info{}, nil)
}
