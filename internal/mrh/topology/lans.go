package topology

import (
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// A lab's addresses limit the LANs and their hosts, and the elections limit the routers.
const (
	maxLANs       = 4095
	maxLANHosts   = 200
	maxLANRouters = 9
)

// resolveLANs must run before the nodes get their default customer interface.
func (r *resolver) resolveLANs() error {
	// Lab commands take the name of a node, a LAN or a host alike.
	names := map[string]position{}
	for _, n := range r.nodes {
		names[n.Name] = n.position
	}
	attached := map[*fileNode][]fileAttachment{}
	for _, l := range r.lans {
		if l.Hosts == nil {
			l.Hosts = []string{l.Name + "-host"}
		}
		if err := r.checkLAN(l, names); err != nil {
			return l.errorf("LAN %q: %w", l.Name, err)
		}
		for i := range l.Routers {
			n := r.byName[l.Routers[i].Node]
			attached[n] = append(attached[n], fileAttachment{&l.Routers[i], l})
		}
		r.out.LANs = append(r.out.LANs, l.LAN)
	}
	for _, n := range r.nodes {
		if err := n.attach(attached[n]); err != nil {
			return err
		}
	}
	return nil
}

// checkLAN adds the LAN's names to those in use.
func (r *resolver) checkLAN(l *fileLAN, names map[string]position) error {
	if len(l.Routers) == 0 || len(l.Routers) > maxLANRouters {
		return fmt.Errorf("%d routers; a LAN has 1 to %d", len(l.Routers), maxLANRouters)
	}
	if len(l.Hosts) > maxLANHosts {
		return fmt.Errorf("%d hosts; the limit is %d", len(l.Hosts), maxLANHosts)
	}
	for _, name := range append([]string{l.Name}, l.Hosts...) {
		if first, used := names[name]; used {
			return fmt.Errorf("the name %q is already used on line %d", name, first.line)
		}
		names[name] = l.position
	}
	for i, a := range l.Routers {
		switch n := r.byName[a.Node]; {
		case n == nil:
			return fmt.Errorf("the router %w", r.unknownNode(a.Node))
		case n.Role != config.RoleEdge:
			return fmt.Errorf("the router %q is not an edge node", a.Node)
		case slices.ContainsFunc(l.Routers[:i], func(b Attachment) bool { return b.Node == a.Node }):
			return fmt.Errorf("the router %q is listed twice", a.Node)
		}
	}
	return nil
}

type fileAttachment struct {
	*Attachment
	lan *fileLAN
}

// attach gives each of a node's LANs a customer interface of its own. A node that lists
// none gets just those.
func (n *fileNode) attach(attachments []fileAttachment) error {
	listed, taken := n.CustomerInterfaces != nil, map[string]*fileLAN{}
	for _, a := range attachments {
		switch other := taken[a.Interface]; {
		case a.Interface == "":
			continue
		case other != nil:
			return a.lan.errorf("LAN %q: %s of %q is already on LAN %q", a.lan.Name, a.Interface, n.Name, other.Name)
		case listed && !slices.Contains(n.CustomerInterfaces, a.Interface):
			return a.lan.errorf("LAN %q: %s is not among the customer-interfaces of %q", a.lan.Name, a.Interface, n.Name)
		}
		taken[a.Interface] = a.lan
	}
	next := 0
	for _, a := range attachments {
		for ; a.Interface == ""; next++ {
			name := fmt.Sprint("cust", next)
			if listed && next == len(n.CustomerInterfaces) {
				return a.lan.errorf("LAN %q: none of the customer-interfaces of %q is left for it", a.lan.Name, n.Name)
			} else if listed {
				name = n.CustomerInterfaces[next]
			}
			if taken[name] == nil {
				a.Interface = name
			}
		}
		if !listed {
			n.CustomerInterfaces = append(n.CustomerInterfaces, a.Interface)
		}
	}
	return nil
}
