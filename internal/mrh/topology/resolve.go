package topology

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const (
	defaultCustomerInterface = "cust0"
	defaultClientInterface   = "eth0"
)

// A resolver checks a file and fills in its defaults.
type resolver struct {
	*file
	out      *Topology
	byName   map[string]*fileNode
	egresses *egressChecker
}

type fileEnd struct {
	*End
	position
}

func (f *file) resolve(name string) (*Topology, error) {
	f.root = yamldoc.Value{} // which takes far more memory than the topology
	r := &resolver{
		file:   f,
		out:    &Topology{Name: name, Routing: f.routing, FastReroute: f.fastReroute, BFD: f.bfd, Schemes: f.schemes},
		byName: map[string]*fileNode{},
	}
	for _, warning := range f.warnings {
		r.warn(warning)
	}
	if err := r.resolveNodes(); err != nil {
		return nil, err
	}
	if err := r.resolveLinks(); err != nil {
		return nil, err
	}
	network, err := r.out.Network()
	if refused := (*spf.NodeError)(nil); errors.As(err, &refused) {
		return nil, r.byName[refused.Node].errorf("%w", err)
	} else if err != nil {
		return nil, err
	}
	r.egresses = newEgressChecker(r.out, network.Domain())
	return r.out, r.resolveTrees()
}

func (r *resolver) resolveNodes() error {
	if len(r.nodes) == 0 {
		return errors.New("the topology has no nodes")
	}
	for _, n := range r.nodes {
		if first := r.byName[n.Name]; first != nil {
			return n.errorf("node %q is also on line %d", n.Name, first.line)
		}
		if err := n.checkRole(); err != nil {
			return n.errorf("node %q: %w", n.Name, err)
		}
		r.byName[n.Name] = n
	}
	if err := r.resolveLANs(); err != nil {
		return err
	}
	anyDynamic := slices.ContainsFunc(r.trees, func(t *fileTree) bool { return t.Dynamic })
	for i, n := range r.nodes {
		r.out.omitted.nodes = append(r.out.omitted.nodes, nodeOmissions{n.Index == 0, !n.Address.IsValid(), n.LocalLink == 0})
		n.setDefaults(sdk.NodeIndex(i+1), anyDynamic)
		if err := n.resolveCustomerSettings(); err != nil {
			return n.errorf("node %q: %w", n.Name, err)
		}
	}
	return nil
}

func (n *fileNode) checkRole() error {
	client := n.Role == config.RoleClient
	switch {
	case client != (n.Receives != fib.EncapMRH):
		return errors.New("role: client and receives: bare or unicast go together")
	case client && (n.GNMI != "" || n.MaxLink != 0):
		return errors.New("a client runs no mrh-nos, so it has no gnmi or max-link-number")
	case client && n.MayBeAbsent != nil:
		return errors.New("a client runs no mrh-nos, so give may-be-absent to its link")
	case n.Role != config.RoleEdge && (len(n.CustomerInterfaces) > 0 || n.membership != nil && *n.membership):
		return errors.New("only an edge node has customer-interfaces and membership")
	case n.Role != config.RoleEdge && (n.LocalInterface != "" || n.customerKeys != customerKeys{}):
		return errors.New("only an edge node has local-interface, boundary, sender-rate, accept-ttl-1, fast-leave, upstream and router-discovery")
	case n.Role != config.RoleEdge && n.LocalLink != 0:
		return errors.New("only an edge node has a local link")
	}
	return nil
}

func (n *fileNode) setDefaults(index sdk.NodeIndex, membership bool) {
	n.Index = cmp.Or(n.Index, index)
	if !n.Address.IsValid() {
		n.Address = defaultAddress(n.Index)
	}
	if n.Role != config.RoleEdge {
		return
	}
	if n.CustomerInterfaces == nil {
		n.CustomerInterfaces = []string{defaultCustomerInterface}
	}
	n.Membership = *cmp.Or(n.membership, &membership)
}

// checkLinks drops the links from a node to itself, and counts the others at each node.
func (r *resolver) checkLinks() (counts map[string]int, err error) {
	kept, counts := r.links[:0], map[string]int{}
	for _, l := range r.links {
		a, b := r.byName[l.A.Node], r.byName[l.B.Node]
		switch {
		case a == nil:
			return nil, l.errorf("the link's end %w", r.unknownNode(l.A.Node))
		case b == nil:
			return nil, l.errorf("the link's end %w", r.unknownNode(l.B.Node))
		case a == b:
			r.warn(l.errorf("ignoring a link from %q to itself", a.Name))
			continue
		case a.Role == config.RoleClient && b.Role == config.RoleClient:
			return nil, l.errorf("the link joins two clients, %q and %q", a.Name, b.Name)
		}
		counts[a.Name]++
		counts[b.Name]++
		kept = append(kept, l)
	}
	r.links = kept
	for _, n := range r.nodes {
		switch count := counts[n.Name]; {
		case n.Role == config.RoleClient && count != 1:
			return nil, n.errorf("the client %q must have exactly one link, not %d", n.Name, count)
		case count > int(sdk.MaxLinkNumber):
			return nil, n.errorf("node %q has %d links; the limit is %d", n.Name, count, sdk.MaxLinkNumber)
		}
	}
	return counts, nil
}

func (r *resolver) resolveLinks() error {
	counts, err := r.checkLinks()
	if err != nil {
		return err
	}
	ends := make(map[string][]fileEnd, len(counts)) // of each node, in file order
	r.out.omitted.ends = make([][2]endOmissions, len(r.links))
	for i, l := range r.links {
		for side, e := range []*End{&l.A, &l.B} {
			r.out.omitted.ends[i][side] = endOmissions{e.Number == 0, e.Interface == ""}
			if ends[e.Node] == nil {
				ends[e.Node] = make([]fileEnd, 0, counts[e.Node])
			}
			ends[e.Node] = append(ends[e.Node], fileEnd{e, l.position})
		}
	}
	for _, n := range r.nodes {
		if err := n.numberLinks(ends[n.Name], r.out.FastReroute); err != nil {
			return err
		}
		if err := n.nameInterfaces(ends[n.Name]); err != nil {
			return err
		}
		r.out.Nodes = append(r.out.Nodes, n.Node)
	}
	r.scaleCosts(r.links)
	r.out.Links = slices.Grow(r.out.Links, len(r.links))
	for _, l := range r.links {
		r.out.Links = append(r.out.Links, l.Link)
	}
	r.links = nil // so that a large file is not held twice
	return nil
}

func (r *resolver) unknownNode(name string) error {
	return fmt.Errorf("%q is not among the nodes%s", name, suggest.Names(name, maps.Keys(r.byName)))
}

func (r *resolver) warn(err error) {
	switch n := len(r.out.Warnings); {
	case n < maxWarnings:
		r.out.Warnings = append(r.out.Warnings, textfile.InFile(r.out.Name, err).Error())
	case n == maxWarnings:
		r.out.Warnings = append(r.out.Warnings, r.out.Name+": further warnings are left out")
	}
}

// numberLinks gives the lowest free numbers to the links that have none.
func (n *fileNode) numberLinks(ends []fileEnd, fastReroute bool) error {
	taken := map[sdk.LinkNumber]position{n.LocalLink: n.position, n.SplitLink: n.position}
	for _, e := range ends {
		if first, clash := taken[e.Number]; clash && e.Number != 0 {
			return e.errorf("link number %d of %q is already used on line %d", e.Number, n.Name, first.line)
		}
		taken[e.Number] = e.position
	}
	var last, highest sdk.LinkNumber
	freeAbove := func(number sdk.LinkNumber) sdk.LinkNumber {
		for used := true; used; _, used = taken[number] {
			number++
		}
		return number
	}
	for _, e := range ends {
		if e.Number == 0 {
			last = freeAbove(last)
			e.Number = last
		}
		highest = max(highest, e.Number)
	}
	// A backup path ends at a local link, so with fast reroute a transit node has one too.
	if (n.Role == config.RoleEdge || n.Role == config.RoleTransit && fastReroute) && n.LocalLink == 0 {
		if n.LocalLink = freeAbove(highest); n.LocalLink > sdk.MaxLinkNumber {
			return n.errorf("node %q has no number above link %d for its local link; set local-link", n.Name, highest)
		}
	}
	return nil
}

// nameInterfaces names the interfaces of the links that have none. Links may share an
// interface, as neighbors on one LAN do, but may not use a customer interface.
func (n *fileNode) nameInterfaces(ends []fileEnd) error {
	customer := map[string]bool{}
	for _, name := range n.CustomerInterfaces {
		if customer[name] {
			return n.errorf("node %q lists the customer interface %s twice", n.Name, name)
		}
		customer[name] = true
	}
	for _, e := range ends {
		if n.Role == config.RoleClient {
			e.Interface = cmp.Or(e.Interface, defaultClientInterface)
		}
		if e.Interface = cmp.Or(e.Interface, defaultDeviceOf(e.Number)); customer[e.Interface] {
			return e.errorf("%s of %q is a customer interface, so it cannot carry link %d", e.Interface, n.Name, e.Number)
		}
	}
	if customer[n.LocalInterface] || slices.ContainsFunc(ends, func(e fileEnd) bool { return e.Interface == n.LocalInterface }) {
		return n.errorf("node %q: the local-interface %s is also one of its other interfaces", n.Name, n.LocalInterface)
	}
	return nil
}
