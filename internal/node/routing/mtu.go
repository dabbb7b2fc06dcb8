package routing

import (
	"cmp"
	"hash/maphash"
	"math"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// mtus sums up what the nodes' records say of sizes.
type mtus struct {
	// digest changes with any node's or link's MTU.
	digest uint64
	// narrowest and widest are over all links.
	narrowest, widest int
}

var mtuSeed = maphash.MakeSeed()

func readMTUs(records Records) (m mtus) {
	for name, r := range records {
		hash := maphash.String(mtuSeed, name) + uint64(r.CustomerMTU)
		for _, l := range r.Links {
			if l.MTU > 0 {
				hash = maphash.Comparable(mtuSeed, [3]uint64{hash, uint64(l.Number), uint64(l.MTU)})
				m.narrowest, m.widest = min(cmp.Or(m.narrowest, l.MTU), l.MTU), max(m.widest, l.MTU)
			}
		}
		m.digest += maphash.Comparable(mtuSeed, hash)
	}
	return m
}

// mtuAt returns a link's MTU at one end, or zero.
func (t *Topology) mtuAt(node string, number sdk.LinkNumber) int {
	if r := t.records[node]; r != nil {
		if i, found := slices.BinarySearchFunc(r.Links, number, func(l linkstate.Link, n sdk.LinkNumber) int { return cmp.Compare(l.Number, n) }); found {
			return r.Links[i].MTU
		}
	}
	return 0
}

// Limits returns the sizes that a tree can carry. A best-effort tree does not list its paths. They are the
// shortest ones, unless an IGP or the operator fills the NIFTs, in which case any link may be on them.
func (r *Routes) Limits(root *sdk.Node, bestEffort bool) packet.PathLimits {
	limits := packet.PathLimits{MTU: r.mtus.narrowest, Whole: math.MaxUint16}
	if r.mtus.narrowest != r.mtus.widest {
		if !bestEffort {
			limits.MTU = 0
		} else if paths := r.shortestPaths(root); paths != nil {
			limits.MTU, root = 0, paths
		}
	}
	r.lower(&limits, root)
	return limits
}

// shortestPaths returns every node on the way to a best-effort tree's egresses, or nil if those are not known.
func (r *Routes) shortestPaths(root *sdk.Node) *sdk.Node {
	if r.config.Node.NIFTFromRoutes || len(r.config.NIFT) > 0 {
		return nil
	}
	var tree config.Tree
	for _, egress := range root.Egresses() {
		tree.Egresses = append(tree.Egresses, egress.Name)
	}
	paths, _ := r.Tree(root.Name, &tree, sdk.Info{}, nil) // it fails if the domain lists no links
	return paths.Root
}

// lower fits limits to the sub-tree of a node.
func (t *Topology) lower(limits *packet.PathLimits, n *sdk.Node) {
	for _, b := range n.Branches {
		mtu, whole, hasRecord := t.mtuAt(n.Name, b.Link.Number), 0, false
		if r := t.records[b.To.Name]; r != nil {
			whole, hasRecord = cmp.Or(r.CustomerMTU, math.MaxUint16), true
		}
		if b.Link.Client { // n takes the MRH off for it
			whole, hasRecord = mtu, mtu != 0
		} else if limits.MTU != t.mtus.narrowest {
			for _, end := range []int{mtu, t.farMTU(n, b.To)} {
				if end != 0 {
					limits.MTU = limits.Narrow(end)
				}
			}
		}
		if b.To.Egress {
			limits.Whole = min(limits.Whole, cmp.Or(whole, packet.MinIPv6MTU))
			limits.SomeReassemble = limits.SomeReassemble || hasRecord
		}
		t.lower(limits, b.To)
	}
}

// farMTU returns the MTU at the far end of a link, or zero. Of parallel links it takes the widest.
func (t *Topology) farMTU(from, to *sdk.Node) (mtu int) {
	for _, l := range t.Node(to.Name).Links {
		if l.Neighbor == from.Name {
			mtu = max(mtu, t.mtuAt(to.Name, l.Number))
		}
	}
	return mtu
}
