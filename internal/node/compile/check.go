package compile

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

// check holds the rules that span the sections of a configuration.
func check(c *config.Config) error {
	for _, rule := range []func(*config.Config) error{checkIdentity, checkLocalInterface, checkInterfaces, checkStaticJoins, checkOwnEntry} {
		if err := rule(c); err != nil {
			return err
		}
	}
	return nil
}

func checkIdentity(c *config.Config) error {
	missing := func(leaf, why string) error {
		return at(errors.New("missing, and needed "+why), "node", "config", leaf)
	}
	switch n := c.Node; {
	case n.Discovery.Enabled:
	case !n.Address.IsValid() && len(c.Links)+len(c.NIFT)+len(c.Trees) > 0:
		return missing("address", "to send and receive MRH packets")
	case n.Index == 0 && (len(c.NIFT) > 0 || n.NIFTFromRoutes):
		return missing("index", "for a NIFT")
	case n.Name == "" && len(c.Trees) > 0:
		return missing("name", "to find a tree's ingress in the domain")
	}
	return nil
}

func checkInterfaces(c *config.Config) error {
	customer := map[string]bool{}
	for _, in := range c.Interfaces {
		if customer[in.Name] = in.Customer; len(in.Name) > config.MaxDeviceName && !config.IsPattern(in.Name) {
			return at(fmt.Errorf("a device's name has at most %d bytes", config.MaxDeviceName), "interfaces", "interface", in.Name)
		}
		if m := in.Membership; !in.Customer && (m.Enabled || len(m.StaticJoins) > 0) {
			return at(errors.New("only a customer interface has group membership"), "interfaces", "interface", in.Name, "membership")
		}
		if !in.Customer && in.SenderRate != 0 {
			return at(errors.New("only a customer interface has senders"), "interfaces", "interface", in.Name, "config", "sender-rate")
		}
		if err := checkUpstream(c, in); err != nil {
			return at(err, "interfaces", "interface", in.Name, "config", "upstream")
		}
		for _, join := range in.Membership.StaticJoins {
			if !packet.RoutableGroup(join.Group) {
				return at(errLinkLocalGroup, "interfaces", "interface", in.Name, "membership", "static-joins", "static-join", join.Group.String())
			}
		}
	}
	for _, l := range c.Links {
		if customer[l.Interface] {
			return at(fmt.Errorf("%q is a customer interface, and links need core ones", l.Interface), "links", "link", fmt.Sprint(l.Number))
		}
	}
	return nil
}

var errLinkLocalGroup = errors.New("a link-local group is never forwarded")

// checkOwnEntry makes sure that an ingress encodes for the node that it really is.
func checkOwnEntry(c *config.Config) error {
	if len(c.Trees) == 0 {
		return nil
	}
	i := slices.IndexFunc(c.Domain, func(n *config.DomainNode) bool { return n.Name == c.Node.Name })
	if i < 0 && c.Node.Discovery.Enabled {
		return nil
	} else if i < 0 {
		return at(fmt.Errorf("the domain has no node %q, so no tree can start here", c.Node.Name), "node", "config", "name")
	}
	self := c.Domain[i]
	if c.Node.Index != 0 && c.Node.Index != self.Index {
		return at(fmt.Errorf("is %d, but %d in the domain", c.Node.Index, self.Index), "node", "config", "index")
	}
	names := map[uint16]string{}
	for _, n := range c.Domain {
		names[uint16(n.Index)] = n.Name
	}
	for _, dl := range self.Links {
		j := slices.IndexFunc(c.Links, func(l fib.Link) bool { return l.Number == dl.Number })
		if j >= 0 && c.Links[j].NeighborIndex != 0 && names[uint16(c.Links[j].NeighborIndex)] != dl.Neighbor {
			return at(fmt.Errorf("leads to index %d, but to %q in the domain", c.Links[j].NeighborIndex, dl.Neighbor), "links", "link", fmt.Sprint(dl.Number))
		}
	}
	return nil
}

func checkTree(c, partner *config.Tree, s *Scheme) error {
	switch {
	case s == nil:
		return fmt.Errorf("there is no scheme %s: add it under /mrh/schemes", c.Scheme)
	case s.Entry.Disabled:
		return fmt.Errorf("scheme %s is disabled", c.Scheme)
	case !config.HasRoutableGroup(c.Group):
		return fmt.Errorf("%s: %w", fib.FormatPrefix(c.Group), errLinkLocalGroup)
	case c.Source.IsSingleIP() && !packet.RoutableSource(c.Source.Addr()):
		return fmt.Errorf("what %s sends may not leave its link", c.Source.Addr())
	case partner != nil && c.IsDynamicRange():
		return errors.New("a dynamic range cannot be one of a disjoint pair")
	}
	return nil
}
