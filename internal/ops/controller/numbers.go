package controller

import (
	"cmp"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// numbersInUse returns the numbers of the topology's nodes that run already. What a node says of
// itself comes first. The others' domains tell of clients, and of routers that are empty or out of reach.
func (s survey) numbersInUse(t *topology.Topology) (running []topology.RunningNode) {
	inFile := map[string]bool{}
	for _, n := range t.Nodes {
		inFile[n.Name] = true
	}
	// A name that the file lacks is that of a renamed router, if one answers with the same index.
	byIndex := map[sdk.NodeIndex]string{}
	for _, r := range s {
		byIndex[r.config.Node.Index] = r.name
	}
	nameOf := func(n *config.DomainNode) string {
		if inFile[n.Name] {
			return n.Name
		}
		return byIndex[n.Index]
	}
	known := map[string]bool{"": true}
	for _, own := range []bool{true, false} {
		for _, r := range s {
			names := make(map[string]string, len(r.config.Domain))
			for _, n := range r.config.Domain {
				names[n.Name] = nameOf(n)
			}
			for _, n := range r.config.Domain {
				name := names[n.Name]
				if known[name] || own && name != r.name {
					continue
				}
				var table []fib.Link
				if own {
					table = r.config.Links
				}
				known[name], running = true, append(running, runningNode(n, names, table))
			}
		}
	}
	return running
}

// runningNode converts a domain's entry, given the file's name for each of the domain's nodes.
func runningNode(n *config.DomainNode, names map[string]string, table []fib.Link) topology.RunningNode {
	running := topology.RunningNode{Name: names[n.Name], Index: n.Index, Address: n.Address, LocalLink: n.LocalLink}
	for _, l := range n.Links {
		link := topology.RunningLink{Number: l.Number, Neighbor: names[l.Neighbor]}
		if i, found := slices.BinarySearchFunc(table, l.Number, func(l fib.Link, n sdk.LinkNumber) int { return cmp.Compare(l.Number, n) }); found {
			link.Interface = table[i].Interface
		}
		running.Links = append(running.Links, link)
	}
	return running
}
