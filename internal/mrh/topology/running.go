package topology

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A RunningNode has the numbers that one of a topology's nodes uses now.
type RunningNode struct {
	Name      string
	Index     sdk.NodeIndex
	Address   netip.Addr
	LocalLink sdk.LinkNumber
	// Links are by ascending number.
	Links []RunningLink
}

// A RunningLink is a link of a [RunningNode]. Its Interface is empty if that is not known.
type RunningLink struct {
	Number              sdk.LinkNumber
	Neighbor, Interface string
}

// omissions record what a file leaves to the defaults, for each of its nodes and each end of its links.
type omissions struct {
	nodes []nodeOmissions
	ends  [][2]endOmissions
}

type nodeOmissions struct{ index, address, localLink bool }

type endOmissions struct{ number, device bool }

// An openEnd is the end of a link, with what the file omits of it.
type openEnd struct {
	*End
	neighbor string
	omitted  endOmissions
}

var defaultDevice = regexp.MustCompile(`^link[0-9]+$`)

func defaultDeviceOf(number sdk.LinkNumber) string { return fmt.Sprintf("link%d", number) }

func defaultAddress(index sdk.NodeIndex) netip.Addr {
	return netip.AddrFrom16([16]byte{0xfd, 0x00, 'm', 'r', 14: byte(index >> 8), 15: byte(index)})
}

// Keeping returns a copy of the topology in which running nodes keep the indexes, addresses and link
// numbers that the file does not set. Those otherwise follow the file's order, so that one inserted
// line would change the meaning of every header. Where two nodes use the same value, the first keeps it.
func (t *Topology) Keeping(running []RunningNode) *Topology {
	if len(running) == 0 || t.omitted.nodes == nil {
		return t
	}
	kept := *t
	kept.Nodes, kept.Links = slices.Clone(t.Nodes), slices.Clone(t.Links)
	kept.keepIdentities(running)
	ends, byName := map[string][]openEnd{}, map[string]RunningNode{}
	for i := range kept.Links {
		l := &kept.Links[i]
		ends[l.A.Node] = append(ends[l.A.Node], openEnd{&l.A, l.B.Node, t.omitted.ends[i][0]})
		ends[l.B.Node] = append(ends[l.B.Node], openEnd{&l.B, l.A.Node, t.omitted.ends[i][1]})
	}
	for _, r := range running {
		byName[r.Name] = r
	}
	for i := range kept.Nodes {
		n := &kept.Nodes[i]
		if r := byName[n.Name]; len(r.Links) > 0 {
			n.keepLinks(ends[n.Name], r, t.omitted.nodes[i].localLink && n.LocalLink != 0)
		}
	}
	return &kept
}

func (t *Topology) keepIdentities(running []RunningNode) {
	indexes, addresses := map[sdk.NodeIndex]bool{0: true}, map[netip.Addr]bool{{}: true}
	byName := map[string]*Node{}
	for i, omitted := range t.omitted.nodes {
		n := &t.Nodes[i]
		if omitted.index {
			n.Index = 0
		}
		if omitted.address {
			n.Address = netip.Addr{}
		}
		byName[n.Name], indexes[n.Index], addresses[n.Address] = n, true, true
	}
	for _, r := range running {
		n := byName[r.Name]
		if n != nil && n.Index == 0 && !indexes[r.Index] {
			n.Index, indexes[r.Index] = r.Index, true
		}
		if n != nil && !n.Address.IsValid() && !addresses[r.Address] {
			n.Address, addresses[r.Address] = r.Address, true
		}
	}
	// A new node gets its position in the list if that is free, and else the lowest free index.
	for _, byPosition := range []bool{true, false} {
		lowest := sdk.NodeIndex(1)
		for i := range t.Nodes {
			n, index := &t.Nodes[i], sdk.NodeIndex(i+1)
			isFree := func(index sdk.NodeIndex) bool {
				return !indexes[index] && (n.Address.IsValid() || !addresses[defaultAddress(index)])
			}
			for ; n.Index == 0 && !byPosition && !isFree(index); lowest++ {
				index = lowest
			}
			if n.Index == 0 && isFree(index) {
				n.Index, indexes[index] = index, true
			}
			if n.Index != 0 && !n.Address.IsValid() {
				n.Address = defaultAddress(n.Index)
			}
		}
	}
}

func (n *Node) keepLinks(ends []openEnd, r RunningNode, omitsLocalLink bool) {
	if omitsLocalLink {
		n.LocalLink = 0
	}
	taken := map[sdk.LinkNumber]bool{0: true, n.SplitLink: true, n.LocalLink: true}
	for _, e := range ends {
		if e.omitted.number {
			e.Number = 0
		}
		taken[e.Number] = true
	}
	if omitsLocalLink && !taken[r.LocalLink] {
		n.LocalLink, taken[r.LocalLink] = r.LocalLink, true
	}
	// Parallel links are told apart by their interfaces, and failing that by their order.
	devices := map[sdk.LinkNumber]string{}
	for _, byDevice := range []bool{true, false} {
		for _, e := range ends {
			if e.Number != 0 || byDevice && e.omitted.device {
				continue
			}
			if i := slices.IndexFunc(r.Links, func(l RunningLink) bool {
				return l.Neighbor == e.neighbor && !taken[l.Number] && (!byDevice || l.Interface == e.Interface)
			}); i >= 0 {
				l := r.Links[i]
				e.Number, taken[l.Number], devices[l.Number] = l.Number, true, l.Interface
			}
		}
	}
	var last, highest sdk.LinkNumber
	takeAbove := func(number sdk.LinkNumber) sdk.LinkNumber {
		for taken[number] {
			number++
		}
		taken[number] = true
		return number
	}
	for _, e := range ends {
		if e.Number == 0 {
			last = takeAbove(last)
			e.Number = last
		}
		highest = max(highest, e.Number)
	}
	if omitsLocalLink && n.LocalLink == 0 {
		n.LocalLink = takeAbove(highest)
	}
	n.renameDevices(ends, devices, omitsLocalLink)
}

// renameDevices makes the default interface names follow the link numbers. The names leave no gap
// for a kept local link, so a link that is appended to the file gets the name that the file implies.
func (n *Node) renameDevices(ends []openEnd, running map[sdk.LinkNumber]string, omitsLocalLink bool) {
	taken := map[string]bool{}
	var unnamed []openEnd
	for _, e := range ends {
		switch {
		case !e.omitted.number || !e.omitted.device || !defaultDevice.MatchString(e.Interface):
		case defaultDevice.MatchString(running[e.Number]):
			e.Interface = running[e.Number]
		default:
			unnamed = append(unnamed, e)
			continue
		}
		taken[e.Interface] = true
	}
	for _, e := range unnamed {
		number := e.Number
		if omitsLocalLink && number > n.LocalLink {
			number--
		}
		for taken[defaultDeviceOf(number)] {
			number++
		}
		e.Interface = defaultDeviceOf(number)
		taken[e.Interface] = true
	}
}
