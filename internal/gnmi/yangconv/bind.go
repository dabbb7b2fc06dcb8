package yangconv

import (
	"fmt"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// Each config leaf has one line in this file, which ties it to its Go field for both
// Decode and Encode. Defaults and the names of enums come from the model.

func bindConfig(c *codec, all *config.Config) {
	container(c, "node", &all.Node, bindNode)
	container(c, "peering", &all.Peering, bindPeering)
	list(c, "interfaces/interface", &all.Interfaces, bindInterface)
	list(c, "links/link", &all.Links, bindLink)
	list(c, "nift/entry", &all.NIFT, bindNIFTEntry)
	list(c, "schemes/scheme", &all.Schemes, bindScheme)
	list(c, "domain/nodes/node", &all.Domain, pointer(bindDomainNode))
	list(c, "trees/tree", &all.Trees, pointer(bindTree))
}

func bindNode(c *codec, n *config.Node) {
	text(c, "name", &n.Name)
	number(c, "index", &n.Index)
	address(c, "address", &n.Address, nodeAddress)
	number(c, "max-link-number", &n.MaxLink)
	number(c, "cache-size", &n.CacheSize)
	number(c, "core-mtu", &n.CoreMTU)
	boolean(c, "nift-from-routes", &n.NIFTFromRoutes)
	text(c, "local-interface", &n.LocalInterface)
	rate(c, "sender-rate", &n.SenderRate)
	container(c, "fast-reroute", &n.FastReroute, bindFastReroute)
	container(c, "discovery", &n.Discovery, func(c *codec, d *config.Discovery) {
		boolean(c, "enabled", &d.Enabled)
		container(c, "bfd", &d.BFD, bindBFD)
	})
}

func bindPeering(c *codec, p *config.Peering) {
	boolean(c, "accept", &p.Accept)
	number(c, "port", &p.Port)
	list(c, "peers/peer", &p.Peers, func(c *codec, peer *string) {
		text(c, "address", peer)
		if _, _, err := config.SplitPeer(*peer); err != nil {
			c.failf("address", "%v", err)
		}
	})
}

func bindFastReroute(c *codec, f *config.FastReroute) {
	if boolean(c, "enabled", &f.Enabled); f.Enabled {
		text(c, "scheme", &f.Scheme)
		text(c, "fallback-scheme", &f.FallbackScheme)
		number(c, "header-budget", &f.HeaderBudget)
	}
}

func bindInterface(c *codec, i *config.Interface) {
	text(c, "name", &i.Name)
	choice(c, "role", &i.Customer, "customer", "core")
	boolean(c, "may-be-absent", &i.MayBeAbsent)
	boolean(c, "accept-ttl-1", &i.AcceptTTL1)
	boolean(c, "upstream", &i.Upstream)
	negated(c, "router-discovery", &i.NoRouterDiscovery)
	rate(c, "sender-rate", &i.SenderRate)
	number(c, "cost", &i.Cost)
	boolean(c, "drained", &i.Drained)
	container(c, "boundary", &i.Boundary, bindBoundary)
	container(c, "election", &i.NoElection, func(c *codec, off *bool) { negated(c, "enabled", off) })
	container(c, "membership", &i.Membership, bindMembership)
}

func bindBoundary(c *codec, b *config.Boundary) {
	container(c, "send", &b.Send, bindLimit)
	container(c, "join", &b.Join, bindLimit)
}

func bindLimit(c *codec, l *config.Limit) {
	negated(c, "allowed", &l.Denied)
	addresses(c, "groups", &l.Groups, groupPrefix)
	addresses(c, "sources", &l.Sources, anySourcePrefix)
}

func bindMembership(c *codec, m *config.Membership) {
	boolean(c, "enabled", &m.Enabled)
	duration(c, "query-interval", &m.QueryInterval, time.Second)
	duration(c, "query-response-interval", &m.QueryResponseInterval, time.Millisecond)
	duration(c, "last-member-query-interval", &m.LastMemberQueryInterval, time.Millisecond)
	boolean(c, "fast-leave", &m.FastLeave)

	list(c, "static-joins/static-join", &m.StaticJoins, func(c *codec, j *config.StaticJoin) {
		address(c, "group", &j.Group, groupAddress)
		addresses(c, "sources", &j.Sources, sourceAddress(j.Group))
	})
	if c.decoding { // the list is sorted by text
		slices.SortFunc(m.StaticJoins, func(a, b config.StaticJoin) int { return a.Group.Compare(b.Group) })
	}
}

func bindLink(c *codec, l *fib.Link) {
	number(c, "number", &l.Number)
	enum(c, "type", &l.Type)
	text(c, "interface", &l.Interface)
	address(c, "neighbor-address", &l.NeighborAddress, nodeAddress)
	number(c, "neighbor-index", &l.NeighborIndex)
	boolean(c, "drained", &l.Drained)
	enum(c, "encapsulation", &l.Encapsulation)
	container(c, "bfd", &l.BFD, bindBFD)
}

func bindBFD(c *codec, b *fib.BFD) {
	if boolean(c, "enabled", &b.Enabled); b.Enabled {
		duration(c, "interval", &b.Interval, time.Millisecond)
		number(c, "multiplier", &b.Multiplier)
	}
}

func bindNIFTEntry(c *codec, e *fib.NIFTEntry) {
	number(c, "index", &e.Index)
	address(c, "next-hop-address", &e.NextHopAddress, nodeAddress)
	number(c, "next-hop-index", &e.NextHopIndex)
	number(c, "link", &e.Link)
}

func bindScheme(c *codec, s *config.Scheme) {
	text(c, "name", &s.Name)
	negated(c, "enabled", &s.Disabled)
	text(c, "plugin", &s.Plugin)
	text(c, "sha256", &s.SHA256)
	number(c, "routing-type", &s.RoutingType)
	number(c, "header-budget", &s.HeaderBudget)
	enum(c, "kernel-forwarder", &s.KernelForwarder)
	bindOptions(c, &s.Options)
}

func bindOptions(c *codec, byName *map[string]string) {
	type option struct{ name, value string }
	var options []option
	for name, value := range *byName {
		options = append(options, option{name, value})
	}
	list(c, "options/option", &options, func(c *codec, o *option) {
		text(c, "name", &o.name)
		text(c, "value", &o.value)
	})
	if c.decoding && len(options) > 0 {
		*byName = map[string]string{}
		for _, o := range options {
			(*byName)[o.name] = o.value
		}
	}
}

func bindDomainNode(c *codec, n *config.DomainNode) {
	text(c, "name", &n.Name)
	number(c, "index", &n.Index)
	address(c, "address", &n.Address, nodeAddress)
	enum(c, "role", &n.Role)
	number(c, "local-link", &n.LocalLink)
	number(c, "split-link", &n.SplitLink)
	number(c, "max-link-number", &n.MaxLink)
	list(c, "links/link", &n.Links, bindDomainLink)
}

func bindDomainLink(c *codec, l *config.DomainLink) {
	number(c, "number", &l.Number)
	text(c, "neighbor", &l.Neighbor)
	enum(c, "type", &l.Type)
	number(c, "cost", &l.Cost)
	negated(c, "enabled", &l.Disabled)
	if c.decoding && l.Type != sdk.LinkP2P && l.Type != sdk.LinkEgress {
		c.failf("type", "a link between two nodes is p2p or egress")
	}
}

func bindTree(c *codec, t *config.Tree) {
	text(c, "name", &t.Name)
	address(c, "group", &t.Group, groupPrefix)
	address(c, "source", &t.Source, sourcePrefix(t.Group))
	text(c, "scheme", &t.Scheme)
	texts(c, "egresses", &t.Egresses)
	text(c, "egress-mode", (*string)(&t.EgressMode))
	texts(c, "fixed-egresses", &t.FixedEgresses)
	text(c, "disjoint-from", &t.DisjointFrom)
	if !c.decoding && slices.ContainsFunc(t.Paths, func(nodes []string) bool { return len(nodes) == 0 }) {
		c.fail(fmt.Errorf("tree %q has an empty path", t.Name))
	}
	list(c, "paths/path", &t.Paths, bindPath)
}

// bindPath has no field for the key, which is the last of the nodes.
func bindPath(c *codec, nodes *[]string) {
	texts(c, "nodes", nodes)
	var last string
	if len(*nodes) > 0 {
		last = (*nodes)[len(*nodes)-1]
	}
	egress := last
	if text(c, "egress", &egress); egress != last {
		c.failf("nodes", "must end at the egress %q", egress)
	}
}
