// Package fib holds what a node forwards by: its link table and NIFT, the trees
// that start at it, and the cache of its plugins' decisions. Tables and trees
// are immutable, so a change is one pointer swap.
package fib

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// An Encapsulation is what a link carries.
type Encapsulation uint8

const (
	// EncapMRH is IPv6 with a Multicast Routing Header.
	EncapMRH Encapsulation = iota
	// EncapBare is the multicast datagram alone.
	EncapBare
	// EncapUnicast is the datagram in plain IPv6 to the neighbor's address.
	EncapUnicast
)

// A Link is one row of the link table.
type Link struct {
	Number sdk.LinkNumber
	Type   sdk.LinkType
	// Interface is empty where the kernel's route to the neighbor decides.
	Interface       string
	NeighborAddress netip.Addr
	NeighborIndex   sdk.NodeIndex
	Encapsulation   Encapsulation
	// Drained is a note for the controller. The node forwards on the link as on any other.
	Drained bool
	BFD     BFD
}

// BFD is a link's settings for Bidirectional Forwarding Detection. It is zero while disabled.
type BFD struct {
	Enabled    bool
	Interval   time.Duration
	Multiplier uint8
}

// Carries reports whether copies can take the link, unlike a local or split link.
func (l Link) Carries() bool {
	return l.Type == sdk.LinkP2P || l.Type == sdk.LinkEgress
}

// A NIFTEntry is the next hop toward one egress. The node's own entry has none.
type NIFTEntry struct {
	Index          sdk.NodeIndex
	NextHopAddress netip.Addr
	NextHopIndex   sdk.NodeIndex
	// Link, if zero, is the lowest link to the next hop, or else the kernel's route.
	Link sdk.LinkNumber
}

// A Port is a way out of the node: a link, whose port is its number, or a NIFT
// next hop that no link leads to.
type Port uint16

// MaxPorts is above every Port.
const MaxPorts = 2 * firstRoutedPort

const firstRoutedPort = int(sdk.MaxLinkNumber) + 1

// A Spec is what Tables are built from.
type Spec struct {
	Self sdk.NodeIndex
	// MaxLink reserves link numbers above the highest in use. It may be zero.
	MaxLink sdk.LinkNumber
	Links   []Link
	NIFT    []NIFTEntry
	// Previous, if set, is the tables that these replace. Cached decisions still name its ports, so a routed
	// next hop keeps its port number, and a new one never reuses an old number.
	Previous *Tables
}

// A SpecError is why NewTables refused a link or a NIFT entry.
type SpecError struct {
	InNIFT bool
	// Key is the link's number or the entry's index.
	Key int
	Err error
}

func (e *SpecError) Error() string {
	if e.InNIFT {
		return fmt.Sprintf("NIFT entry %d: %v", e.Key, e.Err)
	}
	return fmt.Sprintf("link %d: %v", e.Key, e.Err)
}

func (e *SpecError) Unwrap() error { return e.Err }

// Tables is a node's link table and NIFT.
type Tables struct {
	spec     Spec // sorted, with MaxLink and each entry's Link filled in
	ports    map[Port]Link
	nextHops map[sdk.NodeIndex]*nextHop
	uses     [MaxPorts]portUse
	hopPorts map[int]Port // maps have a fast path for int, and none for 16 bits
}

type nextHop struct {
	port  Port
	first NIFTEntry
	mask  sdk.Mask
}

// NewTables checks the spec and derives the same-next-hop masks.
func NewTables(spec Spec) (*Tables, error) {
	spec.Links = slices.SortedFunc(slices.Values(spec.Links), func(a, b Link) int { return cmp.Compare(a.Number, b.Number) })
	spec.NIFT = slices.SortedFunc(slices.Values(spec.NIFT), func(a, b NIFTEntry) int { return cmp.Compare(a.Index, b.Index) })
	t := &Tables{spec: spec, ports: map[Port]Link{}, nextHops: map[sdk.NodeIndex]*nextHop{}}
	for _, l := range spec.Links {
		if err := t.addLink(l, spec.MaxLink); err != nil {
			return nil, &SpecError{Key: int(l.Number), Err: err}
		}
	}
	for i := range spec.NIFT {
		e := &spec.NIFT[i]
		if i > 0 && e.Index == spec.NIFT[i-1].Index {
			return nil, &SpecError{InNIFT: true, Key: int(e.Index), Err: errors.New("listed twice")}
		}
		if err := t.addEntry(e); err != nil {
			return nil, &SpecError{InNIFT: true, Key: int(e.Index), Err: err}
		}
	}
	t.spec.Previous = nil
	t.indexPorts()
	return t, nil
}

func (t *Tables) addLink(l Link, reserved sdk.LinkNumber) error {
	_, taken := t.ports[Port(l.Number)]
	switch {
	case l.Number == 0 || l.Number > sdk.MaxLinkNumber:
		return fmt.Errorf("link numbers run from 1 to %d", sdk.MaxLinkNumber)
	case taken:
		return errors.New("listed twice")
	case reserved != 0 && l.Number > reserved && l.Type != sdk.LinkSplit:
		return fmt.Errorf("above the max-link-number of %d", reserved)
	case l.Encapsulation != EncapMRH && l.Type != sdk.LinkEgress:
		return errors.New("only a link of type egress may leave the MRH off")
	case !l.Carries() && (l.Interface != "" || l.NeighborAddress.IsValid() || l.NeighborIndex != 0):
		return errors.New("a local or split link has no interface and no neighbor")
	case l.Encapsulation == EncapBare && l.Interface == "":
		return errors.New("a bare link needs an interface")
	case l.Carries() && l.Encapsulation != EncapBare && !l.NeighborAddress.IsValid():
		return errors.New("needs a neighbor-address")
	case l.NeighborAddress.IsLinkLocalUnicast() && l.Interface == "":
		return errors.New("a link-local neighbor-address needs an interface")
	}
	t.ports[Port(l.Number)] = l
	if l.Type != sdk.LinkSplit {
		t.spec.MaxLink = max(t.spec.MaxLink, l.Number)
	}
	return nil
}

func (t *Tables) addEntry(e *NIFTEntry) error {
	switch {
	case e.Index == 0 || e.Index > sdk.MaxNodeIndex:
		return fmt.Errorf("node indexes run from 1 to %d", sdk.MaxNodeIndex)
	case e.Index == t.spec.Self && *e != NIFTEntry{Index: e.Index}:
		return errors.New("the node's own entry has no next hop")
	case e.Index == t.spec.Self:
		return nil
	case e.NextHopIndex == 0 || !e.NextHopAddress.IsValid():
		return errors.New("needs a next-hop-address and a next-hop-index")
	case e.NextHopIndex == t.spec.Self:
		return errors.New("the next hop is this node itself")
	}
	hop := t.nextHops[e.NextHopIndex]
	if hop == nil {
		// Any of the next hop's entries may be the one that names its link.
		named := func(other NIFTEntry) bool { return other.NextHopIndex == e.NextHopIndex && other.Link != 0 }
		if i := slices.IndexFunc(t.spec.NIFT, named); i >= 0 {
			e.Link = t.spec.NIFT[i].Link
		}
		port, err := t.portTo(*e)
		if err != nil {
			return err
		}
		hop = &nextHop{port: port, first: *e}
		t.nextHops[e.NextHopIndex] = hop
	}
	link := t.ports[hop.port].Number
	if e.NextHopAddress != hop.first.NextHopAddress || e.Link != 0 && e.Link != link {
		return fmt.Errorf("entry %d reaches next hop %d by another address or link", hop.first.Index, e.NextHopIndex)
	}
	e.Link = link
	hop.mask.Add(e.Index)
	return nil
}

// portTo finds the link to the entry's next hop, or makes a routed port for it.
func (t *Tables) portTo(e NIFTEntry) (Port, error) {
	for _, l := range t.spec.Links {
		byAddress := l.NeighborAddress == e.NextHopAddress && (l.NeighborIndex == 0 || l.NeighborIndex == e.NextHopIndex)
		leads := byAddress || !l.NeighborAddress.IsValid() && l.NeighborIndex == e.NextHopIndex
		if leads && (e.Link == 0 || e.Link == l.Number) {
			return Port(l.Number), nil
		}
	}
	routed := Link{NeighborAddress: e.NextHopAddress, NeighborIndex: e.NextHopIndex}
	port, ok := t.routedPort(routed)
	switch {
	case e.Link != 0:
		return 0, fmt.Errorf("link %d does not lead to node %d at %s", e.Link, e.NextHopIndex, e.NextHopAddress)
	case e.NextHopAddress.IsLinkLocalUnicast():
		return 0, fmt.Errorf("no link leads to the link-local address %s", e.NextHopAddress)
	case !ok:
		return 0, fmt.Errorf("more than %d next hops have no link", MaxPorts-firstRoutedPort)
	}
	t.ports[port] = routed
	return port, nil
}

func (t *Tables) routedPort(l Link) (Port, bool) {
	var before map[Port]Link
	if previous := t.spec.Previous; previous != nil {
		if hop := previous.nextHops[l.NeighborIndex]; hop != nil && previous.ports[hop.port] == l {
			return hop.port, true
		}
		before = previous.ports
	}
	for port := Port(firstRoutedPort); int(port) < MaxPorts; port++ {
		if t.ports[port] == (Link{}) && before[port] == (Link{}) {
			return port, true
		}
	}
	return 0, false
}

// SameLinks reports whether both tables are equal apart from their NIFTs.
func (t *Tables) SameLinks(u *Tables) bool {
	return t.spec.Self == u.spec.Self && t.spec.MaxLink == u.spec.MaxLink && slices.Equal(t.spec.Links, u.spec.Links)
}

// Equal reports whether both tables were built from the same links and entries.
func (t *Tables) Equal(u *Tables) bool {
	return t.SameLinks(u) && slices.Equal(t.spec.NIFT, u.spec.NIFT)
}

// NIFT returns the entries by ascending index. The caller must not change them.
func (t *Tables) NIFT() []NIFTEntry { return t.spec.NIFT }

// NextHop returns the next hop toward an egress, or zero if the NIFT has none.
func (t *Tables) NextHop(egress sdk.NodeIndex) sdk.NodeIndex {
	i, ok := slices.BinarySearchFunc(t.spec.NIFT, egress, func(e NIFTEntry, i sdk.NodeIndex) int { return cmp.Compare(e.Index, i) })
	if !ok {
		return 0
	}
	return t.spec.NIFT[i].NextHopIndex
}

// Mask returns the egresses that share a next hop.
func (t *Tables) Mask(nextHop sdk.NodeIndex) sdk.Mask {
	if hop := t.nextHops[nextHop]; hop != nil {
		return hop.mask
	}
	return nil
}

// Ports returns the ports that copies can take, in ascending order.
func (t *Tables) Ports() []Port {
	var ports []Port
	for p, l := range t.ports {
		if l.Carries() {
			ports = append(ports, p)
		}
	}
	slices.Sort(ports)
	return ports
}

// Link returns the link behind a port. That of a routed next hop has number zero.
func (t *Tables) Link(p Port) Link { return t.ports[p] }

// ForScheme returns the tables that a scheme says it needs.
func (t *Tables) ForScheme(info sdk.Info) sdk.Tables {
	out := sdk.Tables{Self: t.spec.Self}
	if info.NeedsLinks {
		out.MaxLink = t.spec.MaxLink
		for _, l := range t.spec.Links {
			out.Links = append(out.Links, sdk.Link{
				Number: l.Number, Type: l.Type, Neighbor: l.NeighborIndex, Client: l.Encapsulation != EncapMRH,
			})
		}
	}
	if info.NeedsNIFT {
		for index, hop := range t.nextHops {
			out.NIFT = append(out.NIFT, sdk.NextHop{Index: index, Egresses: hop.mask})
		}
		slices.SortFunc(out.NIFT, func(a, b sdk.NextHop) int { return cmp.Compare(a.Index, b.Index) })
	}
	return out
}
