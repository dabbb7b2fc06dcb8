//go:build linux

package discovery

import (
	"cmp"
	"fmt"
	"net/netip"
	"reflect"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const maxCost = 1<<24 - 1

// A member is a node of the domain that is being put together.
type member struct {
	config.DomainNode
	record *linkstate.Record // nil for a configured node that has not been heard
	// isLeaf is set if the links to it have the type egress.
	isLeaf, isConfigured bool
}

// A domain has its members by each thing that must be unique.
type domain struct {
	all       []*member
	byName    map[string]*member
	byIndex   map[sdk.NodeIndex]*member
	byAddress map[netip.Addr]*member
	problems  map[netip.Addr]string
}

// learnDomain adds to the configured domain the nodes and links that it lacks. It leaves out whatever
// would make the domain invalid, so that no record can harm the other nodes.
func learnDomain(in Input, c, previous *config.Config, r *Result) {
	d := &domain{byName: map[string]*member{}, byIndex: map[sdk.NodeIndex]*member{}, byAddress: map[netip.Addr]*member{}, problems: r.Problems}
	for _, n := range c.Domain {
		d.add(&member{DomainNode: *n, isConfigured: true})
	}
	before := map[netip.Addr]*config.DomainNode{}
	for _, n := range cmp.Or(previous, c).Domain {
		before[n.Address] = n
	}
	self := ownRecord(in, c, r)
	others := slices.DeleteFunc(slices.Clone(in.Nodes), func(n linkstate.Node) bool { return n.Address == self.Address })
	slices.SortFunc(others, compareClaims)
	nodes := slices.Insert(others, 0, linkstate.Node{Record: self, Reachable: true})
	for _, n := range nodes {
		d.admit(n)
	}
	// A name stays with the node that had it, as long as that can be reached.
	for _, firstRound := range []bool{true, false} {
		for i, n := range nodes {
			if was := before[n.Address]; !firstRound || i == 0 || n.Reachable && was != nil && was.Name == n.Name {
				d.name(n)
			}
		}
	}
	d.connect()

	c.Domain = nil
	for _, m := range d.all {
		n := before[m.Address]
		if n == nil || !reflect.DeepEqual(*n, m.DomainNode) {
			n = new(m.DomainNode)
		}
		c.Domain = append(c.Domain, n)
	}
	slices.SortFunc(c.Domain, func(a, b *config.DomainNode) int { return cmp.Compare(a.Name, b.Name) })
	for i, l := range c.Links {
		if m := d.byAddress[l.NeighborAddress]; m != nil && r.Links[l.Number].Number != 0 {
			c.Links[i].NeighborIndex = m.Index
		}
	}
	if in.find(self.Address).Duplicate {
		r.Problems[self.Address] = "another node has its address"
	}
}

// ownRecord builds this node's record from the configuration. The database's copy lags behind, since it is made
// from what Expand returns.
func ownRecord(in Input, c *config.Config, r *Result) *linkstate.Record {
	self := &linkstate.Record{Address: c.Node.Address, Name: c.Node.Name, Index: c.Node.Index, MaxLink: c.Node.MaxLink}
	for _, l := range c.Links {
		if l.Type == sdk.LinkLocal {
			self.LocalLink = l.Number
		} else if found, is := r.Links[l.Number]; is {
			self.Links = append(self.Links, linkstate.Link{Number: l.Number, Neighbor: found.Neighbor, Ifindex: in.Devices[l.Interface].Index, Cost: found.Cost})
		} else if l.Carries() {
			self.Links = append(self.Links, linkstate.Link{Number: l.Number, Neighbor: l.NeighborAddress, ToLeaf: l.Type == sdk.LinkEgress})
		}
	}
	return self
}

func (d *domain) add(m *member) {
	d.all, d.byIndex[m.Index] = append(d.all, m), m
	if m.Address.IsValid() {
		d.byAddress[m.Address] = m
	}
	if m.Name != "" {
		d.byName[m.Name] = m
	}
}

func (d *domain) admit(n linkstate.Node) {
	m, holder := d.byAddress[n.Address], d.byIndex[n.Index]
	if m == nil && holder != nil && !holder.Address.IsValid() && !n.Automatic {
		m, d.byAddress[n.Address] = holder, holder
	}
	switch {
	case m != nil:
		m.record = n.Record
	case n.Index == 0 || n.Index > sdk.MaxNodeIndex || !n.Address.IsValid():
	case max(n.LocalLink, n.SplitLink, n.MaxLink) > sdk.MaxLinkNumber || n.LocalLink != 0 && n.LocalLink == n.SplitLink:
	case holder == nil:
		d.add(&member{DomainNode: config.DomainNode{Index: n.Index, Address: n.Address, LocalLink: n.LocalLink, SplitLink: n.SplitLink}, record: n.Record})
	case n.Reachable && !n.Automatic: // an automatic node is about to pick another index
		d.problems[n.Address] = fmt.Sprintf("%s has its index, so it is left out", cmp.Or(holder.Name, holder.Address.String()))
	}
}

func (d *domain) name(n linkstate.Node) {
	m := d.byAddress[n.Address]
	if m == nil || m.Name != "" {
		return
	}
	name := cmp.Or(n.Name, n.Address.String())
	holder := d.byName[name]
	for number := int(m.Index); d.byName[name] != nil; number++ {
		name = fmt.Sprintf("%.50s#%d", n.Name, number)
	}
	if m.Name, d.byName[name] = name, m; holder != nil && n.Reachable {
		d.problems[n.Address] = fmt.Sprintf("%s has its name, so it is called %q here", holder.Address, name)
	}
}

// connect adds the links that both ends list.
func (d *domain) connect() {
	for _, m := range d.all {
		for _, l := range m.Links {
			if to := d.byName[l.Neighbor]; to != nil && l.Type == sdk.LinkEgress {
				to.isLeaf = true
			}
		}
		for _, l := range m.listed() {
			if to := d.byAddress[l.Neighbor]; to != nil && l.ToLeaf && !to.isConfigured && !to.record.Automatic {
				to.isLeaf = true
			}
		}
	}
	for _, m := range d.all {
		configured, highest := len(m.Links), m.LocalLink
		for _, l := range m.listed() {
			if l.Number == 0 || l.Number > sdk.MaxLinkNumber || l.Number == m.LocalLink || l.Number == m.SplitLink {
				continue
			}
			highest = max(highest, l.Number)
			to := d.byAddress[l.Neighbor]
			if to != nil && m.leadsTo(to, l) && !slices.ContainsFunc(m.Links[:configured], func(dl config.DomainLink) bool { return dl.Number == l.Number }) {
				link := config.DomainLink{Number: l.Number, Neighbor: to.Name, Type: sdk.LinkP2P, Cost: min(max(l.Cost, 1), maxCost)}
				if l.ToLeaf {
					link.Type = sdk.LinkEgress
				}
				m.Links = append(slices.Clip(m.Links), link)
			}
		}
		// The width of link numbers in a node's part of a header follows from its whole link table, including
		// the links that this domain leaves out.
		if m.record != nil && (!m.isConfigured || len(m.Links) > configured || m.record.MaxLink > m.MaxLink) {
			for _, l := range m.Links {
				highest = max(highest, l.Number)
			}
			m.MaxLink = max(highest, min(m.record.MaxLink, sdk.MaxLinkNumber))
		}
	}
}

func (m *member) listed() []linkstate.Link {
	if m.record == nil {
		return nil
	}
	return m.record.Links
}

// leadsTo reports whether the far end lists a link too, and both give it the type that it must have.
func (m *member) leadsTo(to *member, l linkstate.Link) bool {
	return to != m && to.Role != config.RoleClient && l.ToLeaf == to.isLeaf && slices.ContainsFunc(to.listed(), func(back linkstate.Link) bool {
		sameCable := back.RemoteIfindex == 0 || l.Ifindex == 0 || back.RemoteIfindex == l.Ifindex
		return back.Neighbor == m.record.Address && back.ToLeaf == m.isLeaf && sameCable
	})
}
