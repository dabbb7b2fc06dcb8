// Package linkstate is what nodes tell each other: each node's record, and its hosts' joins.
package linkstate

import (
	"net/netip"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A Record is what one node says of itself. It is immutable once it has been handed over.
type Record struct {
	// Address identifies the node.
	Address netip.Addr
	// Version is set by the Database. The higher one wins.
	Version uint64
	Name    string
	Index   sdk.NodeIndex
	// HasCustomers is set if the node has a customer interface. Only then does it keep the others' joins.
	HasCustomers bool
	// CustomerMTU is the smallest MTU of those interfaces, or zero.
	CustomerMTU int
	// Automatic is set if the node has picked its own index and link numbers.
	Automatic                     bool
	LocalLink, SplitLink, MaxLink sdk.LinkNumber
	// IndexClaim decides which of two nodes keeps an index that both have picked. Its high half is the size of
	// the node's domain when that was last stable, and its low half breaks ties.
	IndexClaim uint32
	// Reserved are the configured indexes, ascending, that the node knows if it has discovery. No node may pick them.
	Reserved []sdk.NodeIndex
	Schemes  []Scheme
	Links    []Link // by ascending number
	// CustomerInterfaces, which may be patterns, and LocalInterface are only for operators.
	CustomerInterfaces []string
	LocalInterface     string
	// Upstreams has the boundary of each upstream interface that works, in the order of their names.
	Upstreams []config.Boundary
	// Probes are set by the Database, from SetProbes.
	Probes []Probe
}

// A Probe is what a node has seen of one run of probes.
type Probe struct{ ID, Received, Delivered uint64 }

// A Scheme is one that a node runs.
type Scheme struct {
	Name        string
	RoutingType uint8
}

// A Link is a node's end of a link.
type Link struct {
	Number   sdk.LinkNumber
	Neighbor netip.Addr
	// Ifindex and RemoteIfindex pair the ends of parallel links. The latter is zero until there has been a session.
	Ifindex, RemoteIfindex int
	Cost                   uint32
	MTU                    int
	Up, Drained            bool
	// Adjacent is set while the link's session is up, or the neighbor is restarting. A node's record expires if
	// no chain of such links leads to it.
	Adjacent bool
	// ToLeaf is set if the link has the type egress.
	ToLeaf bool
	// LossPPM is the share of the neighbor's packets that was lately lost on the way to this end, in parts per million.
	LossPPM uint32
	// Interface is only for operators.
	Interface string
}

// A Join is what a node's hosts want of a group: only Sources or, with Exclude, all but Sources.
// The zero Join wants nothing.
type Join struct {
	Exclude bool
	Sources []netip.Addr // ascending, and shared
}

// Wants reports whether the hosts want what a source sends. An invalid source means any.
func (j Join) Wants(source netip.Addr) bool {
	if !source.IsValid() {
		return j.weight() > 0
	}
	return contains(j.Sources, source) != j.Exclude
}

// Progress tells a neighbor how far a node has got with its NIFT. It is not passed on.
type Progress struct {
	// Topology is a digest of the links that the node now routes by.
	Topology uint64
	// Pending are the egresses, ascending, for which some node on the path from this one does not route by
	// Topology yet.
	Pending []sdk.NodeIndex
}
