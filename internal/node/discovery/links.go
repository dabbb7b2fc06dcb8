//go:build linux

package discovery

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const (
	// forgetAfter is how long a link outlives its session.
	forgetAfter = 2 * time.Minute
	// loadTimeout is how long a new link waits for a plugin that does not load it.
	loadTimeout = 500 * time.Millisecond
	// linkStep is by how much max-link-number grows, as each change alters the node's part of a header.
	linkStep = 8
)

// A Link is a link that discovery has found.
type Link struct {
	Number    sdk.LinkNumber `json:"number"`
	Interface string         `json:"interface"`
	Neighbor  netip.Addr     `json:"neighbor"`
	Cost      uint32         `json:"-"`
	// IsNew is set for loadTimeout after the link is found. Meanwhile the node's record calls it up only once
	// all schemes here have loaded it.
	IsNew bool `json:"-"`

	found, heard time.Time
	isHeard      bool
}

// findLinks adds a link for each session that no configured link has.
func (s *State) findLinks(now time.Time, in Input, c *config.Config, r *Result) {
	core, used := map[string]config.Interface{}, map[sdk.LinkNumber]bool{0: true}
	for _, i := range c.Interfaces {
		if !i.Customer {
			core[i.Name] = i
		}
	}
	c.Links = slices.Clone(c.Links)
	heard := heardNeighbors(in, core)
	for _, l := range c.Links {
		used[l.Number] = true
	}
	free := func() (number sdk.LinkNumber) {
		for ; used[number]; number++ {
		}
		used[number] = true
		return number
	}
	isListed := slices.ContainsFunc(c.Domain, func(n *config.DomainNode) bool { return n.Name == c.Node.Name })
	if !isListed && !slices.ContainsFunc(c.Links, func(l fib.Link) bool { return l.Type == sdk.LinkLocal }) {
		c.Links = append(c.Links, fib.Link{Number: free(), Type: sdk.LinkLocal})
	}

	var links []Link
	for _, l := range s.Links {
		key := end{l.Interface, l.Neighbor}
		if heard[key] || l.isHeard || l.heard.IsZero() {
			l.heard = now
		}
		_, isCore := core[l.Interface]
		if l.isHeard = heard[key]; isCore && !isReplaced(in, key) && !used[l.Number] && l.Number <= sdk.MaxLinkNumber && now.Sub(l.heard) < forgetAfter && !isConfigured(in.Configured, key) {
			links, used[l.Number] = append(links, l), true
			delete(heard, key)
		}
	}
	for _, key := range slices.SortedFunc(maps.Keys(heard), compareEnds) {
		if number := free(); number <= sdk.MaxLinkNumber {
			links = append(links, Link{Number: number, Interface: key.device, Neighbor: key.neighbor, found: now, heard: now, isHeard: true})
		}
	}

	s.Links, r.Links = links, map[sdk.LinkNumber]Link{}
	for _, l := range links {
		if !l.isHeard {
			r.again(l.heard.Add(forgetAfter))
		}
		if l.Cost, l.IsNew = cmp.Or(core[l.Interface].Cost, 1), now.Sub(l.found) < loadTimeout; l.IsNew {
			r.again(l.found.Add(loadTimeout))
		}
		l.heard = time.Time{} // or every Result would differ from the last
		r.Links[l.Number] = l
		c.Links = append(c.Links, fib.Link{
			Number: l.Number, Type: sdk.LinkP2P, Interface: l.Interface, NeighborAddress: l.Neighbor, BFD: c.Node.Discovery.BFD, Drained: core[l.Interface].Drained,
		})
	}
	slices.SortFunc(c.Links, func(a, b fib.Link) int { return cmp.Compare(a.Number, b.Number) })
	if len(links) > 0 || !isListed {
		highest := c.Links[len(c.Links)-1].Number
		c.Node.MaxLink = max(c.Node.MaxLink, min((highest+linkStep-1)/linkStep*linkStep, sdk.MaxLinkNumber))
	}
}

// An end is a neighbor on an interface.
type end struct {
	device   string
	neighbor netip.Addr
}

func compareEnds(a, b end) int {
	return cmp.Or(cmp.Compare(a.device, b.device), a.neighbor.Compare(b.neighbor))
}

func heardNeighbors(in Input, core map[string]config.Interface) map[end]bool {
	names, heard := map[int]string{}, map[end]bool{}
	for name := range core {
		if d, exists := in.Devices[name]; exists {
			names[d.Index] = name
		}
	}
	for far, s := range in.Sessions.Sessions {
		key := end{names[far.Ifindex], far.Address}
		if key.device != "" && s.Authenticated && (s.Status == session.Up || s.Status == session.Restarting) && !isReplaced(in, key) && !isConfigured(in.Configured, key) {
			heard[key] = true
		}
	}
	return heard
}

// isReplaced reports whether a neighbor's device now belongs to a node with another address. Its BFD
// session goes by the device, and would keep the old link up.
func isReplaced(in Input, e end) bool {
	far := session.Neighbor{Ifindex: in.Devices[e.device].Index, Address: e.neighbor}
	was := in.Sessions.Sessions[far]
	if was.Status == session.Up || !was.LinkLocal.IsValid() {
		return false
	}
	for other, is := range in.Sessions.Sessions {
		if other.Ifindex == far.Ifindex && is.Status == session.Up && is.LinkLocal == was.LinkLocal {
			return true
		}
	}
	return false
}

func isConfigured(c *config.Config, e end) bool {
	return slices.ContainsFunc(c.Links, func(l fib.Link) bool {
		return l.Interface == e.device && (l.NeighborAddress == e.neighbor || slices.ContainsFunc(c.Domain, func(n *config.DomainNode) bool {
			return n.Index == l.NeighborIndex && n.Address == e.neighbor
		}))
	})
}
