// Package topology reads a whole network from one file, and derives each node's
// configuration from it. docs/reference/topology.md describes the file.
package topology

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// MaxFileSize is the size in bytes of the largest topology file.
const MaxFileSize = 8 << 20

// A Topology is a checked file with its defaults resolved. Its lists keep the file's order.
type Topology struct {
	// Name is the file's name, as given.
	Name    string
	Routing Routing
	// BFD is for every link between two routers.
	BFD     fib.BFD
	Nodes   []Node
	Links   []Link
	LANs    []LAN
	Trees   []Tree
	Schemes []config.Scheme
	// FastReroute has each node repair its own links.
	FastReroute bool
	// Warnings say what was ignored, each with its position in the file.
	Warnings []string

	omitted omissions
}

// Routing says how each node gets its node index forwarding table (NIFT).
type Routing uint8

const (
	// RoutingStatic takes each NIFT from the topology's shortest paths.
	RoutingStatic Routing = iota
	// RoutingIGP lets each NIFT follow the kernel's routes.
	RoutingIGP
)

// A Node is a router or a client.
type Node struct {
	Name    string
	Index   sdk.NodeIndex
	Role    config.Role
	Address netip.Addr
	// LocalLink and SplitLink are zero where the node has none, and MaxLink
	// where it reserves no link numbers.
	LocalLink, SplitLink, MaxLink sdk.LinkNumber
	// GNMI is the target of a real machine, or empty.
	GNMI               string
	CustomerInterfaces []string
	Membership         bool
	// Customers has the settings of those customer interfaces for which the file gives any.
	Customers map[string]CustomerSettings
	// SenderRate holds on the local interface too.
	SenderRate config.Rate
	// LocalInterface is the device through which the router's own programs send and receive, or empty.
	LocalInterface string
	// LocalBoundary is nil unless the file gives the local interface as a mapping.
	LocalBoundary *config.Boundary
	// MayBeAbsent is for all of the node's interfaces. It is nil where the file does not say.
	MayBeAbsent *bool
	// Receives is what the links toward the node carry: the MRH, unless it is a client.
	Receives fib.Encapsulation
	// Location is nil where the file gives none.
	Location *Location
}

// A Location is a place on the globe, in degrees.
type Location struct{ Latitude, Longitude float64 }

// A Link joins two nodes.
type Link struct {
	A, B End
	// Cost is the cost from A to B, and ReverseCost that from B to A. They are the file's
	// costs, scaled to whole numbers.
	Cost, ReverseCost uint32
	// MayBeAbsent is for the interfaces at both ends. It is nil where the file does not say.
	MayBeAbsent *bool
}

// An End is a link as one of its two nodes knows it.
type End struct {
	Node      string
	Number    sdk.LinkNumber
	Interface string
}

// A LAN is a switch that joins hosts to the customer interfaces of some routers.
type LAN struct {
	Name    string
	Routers []Attachment
	Hosts   []string
}

// An Attachment is a router's customer interface on a LAN.
type Attachment struct{ Node, Interface string }

// A Tree is a tree and the node that it starts at. Its egresses are in no particular order,
// and may share their memory with other trees.
type Tree struct {
	config.Tree
	// Ingress is empty if the tree starts at every edge node, as AllIngresses then says.
	Ingress      string
	AllIngresses bool
	// Dynamic adds the nodes whose hosts have joined to the egresses.
	Dynamic bool
}

// IsDynamicRange overrides the method of config.Tree, which needs EgressMode. That is not set until
// [Tree.From].
func (t *Tree) IsDynamicRange() bool { return t.Dynamic && t.HasPrefix() }

// StartsAt reports whether a node is an ingress of the tree.
func (t *Tree) StartsAt(n *Node) bool {
	return t.Ingress == n.Name || t.AllIngresses && n.Role == config.RoleEdge
}

// From returns a copy of the tree as it starts at one of its ingresses, with sorted egresses.
func (t *Tree) From(ingress string) *Tree {
	from := *t
	from.Ingress, from.AllIngresses, from.Egresses = ingress, false, nil
	for _, name := range t.Egresses {
		if name != ingress || !t.AllIngresses {
			from.Egresses = append(from.Egresses, name)
		}
	}
	slices.Sort(from.Egresses)
	if from.EgressMode = config.EgressesStatic; t.Dynamic {
		from.EgressMode, from.FixedEgresses = config.EgressesDynamic, from.Egresses
	}
	return &from
}

// Options say how to read a topology file.
type Options struct {
	// Cost names the attribute or column that holds a link's cost, in any letter case.
	// If it is empty, that is "cost", which the file need not have.
	Cost string
}

// Load reads a topology file with the default options.
func Load(path string) (*Topology, error) { return Options{}.Load(path) }

// Parse reads a topology with the default options.
func Parse(name string, data []byte) (*Topology, error) { return Options{}.Parse(name, data) }

// Load reads a topology file.
func (o Options) Load(path string) (*Topology, error) {
	data, err := textfile.Read(path, MaxFileSize)
	if err != nil {
		return nil, err
	}
	return o.Parse(path, data)
}

// Parse reads a topology in any format. Errors start with the
// name and, where there is one, the line.
func (o Options) Parse(name string, data []byte) (*Topology, error) {
	f, err := o.read(name, data)
	if err != nil {
		return nil, textfile.InFile(name, err)
	}
	t, err := f.resolve(name)
	if err != nil {
		return nil, textfile.InFile(name, err)
	}
	return t, nil
}

// Node returns the node of that name, or nil.
func (t *Topology) Node(name string) *Node {
	for i := range t.Nodes {
		if t.Nodes[i].Name == name {
			return &t.Nodes[i]
		}
	}
	return nil
}

// Tree returns the tree of that name, or nil.
func (t *Topology) Tree(name string) *Tree {
	for i := range t.Trees {
		if t.Trees[i].Name == name {
			return &t.Trees[i]
		}
	}
	return nil
}

// AllEgresses returns the name of every edge node but the ingress.
func (t *Topology) AllEgresses(ingress string) []string {
	var names []string
	for _, n := range t.Nodes {
		if n.Role == config.RoleEdge && n.Name != ingress {
			names = append(names, n.Name)
		}
	}
	return names
}

// SplitNames splits a list of nodes at its commas, except those that are part
// of a node's name, as in "Washington, DC".
func (t *Topology) SplitNames(list string) []string {
	known, commas := map[string]bool{}, 0
	for _, n := range t.Nodes {
		known[n.Name], commas = true, max(commas, strings.Count(n.Name, ","))
	}
	var names []string
	for parts := strings.Split(list, ","); len(parts) > 0; {
		n := min(commas+1, len(parts))
		for n > 1 && !known[CleanName(strings.Join(parts[:n], ","))] {
			n--
		}
		if name := CleanName(strings.Join(parts[:n], ",")); name != "" {
			names = append(names, name)
		}
		parts = parts[n:]
	}
	return names
}
