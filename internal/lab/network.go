//go:build linux

package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"regexp"
	"strconv"

	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

const (
	hostMTU = 1500
	// coreMTU has room for a full host frame behind the longest MRH.
	coreMTU = 9000
	// neighborMetric lets the routes of an IGP win over the lab's own.
	neighborMetric = 2048
	// maxHosts is how many /28 networks share a node's /24.
	maxHosts = 16
)

var (
	anyIPv4       = netip.MustParsePrefix("0.0.0.0/0")
	anyIPv6       = netip.MustParsePrefix("::/0")
	multicastIPv4 = netip.MustParsePrefix("224.0.0.0/4")

	wildcard = regexp.MustCompile(`[*?]|\[[^]]*\]`)
)

// linkLocal returns the address that a node has on each of its core links.
func linkLocal(n *topology.Node) netip.Prefix {
	return netip.MustParsePrefix(fmt.Sprintf("fe80::%x/64", uint16(n.Index)))
}

// customerAddresses returns an IPv4, a unique local and a link-local address on the
// network of a node's customer interface. They follow from the node's index and the
// interface's position in its list. hostPart is 1 for the node and 2 for the host.
func customerAddresses(n *topology.Node, position int, hostPart byte) []netip.Prefix {
	return []netip.Prefix{
		netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n.Index >> 8), byte(n.Index), byte(16*position) + hostPart}), 28),
		netip.MustParsePrefix(fmt.Sprintf("fd00:6d72:%x:%x::%d/64", position+1, uint16(n.Index), hostPart)),
		netip.MustParsePrefix(fmt.Sprintf("fe80::%d/64", hostPart)),
	}
}

// buildNetwork makes the namespaces and links of a topology.
func (r *Running) buildNetwork(t *topology.Topology) error {
	namespaces := map[string]netns.Namespace{}
	onLAN := map[topology.Attachment]bool{}
	for _, l := range t.LANs {
		for _, a := range l.Routers {
			onLAN[a] = true
		}
	}
	for i := range t.Nodes {
		n := &t.Nodes[i]
		ns, err := r.namespaces.New()
		if err != nil {
			return explainDenial(err)
		}
		namespaces[n.Name] = ns
		if err := r.buildNode(t, n, ns, onLAN); err != nil {
			return fmt.Errorf("node %q: %w", n.Name, err)
		}
	}
	for i, l := range t.LANs {
		if err := r.buildLAN(l, i+1); err != nil {
			return fmt.Errorf("LAN %q: %w", l.Name, err)
		}
	}
	for _, l := range t.Links {
		link := Link{linkEnd(t, l.A, l.B, namespaces), linkEnd(t, l.B, l.A, namespaces)}
		if r.options.Discover {
			link[0].Routes, link[1].Routes = nil, nil
		}
		err := netns.Connect(link[0].End, link[1].End, coreMTU)
		if errors.Is(err, fs.ErrExist) {
			err = errors.New("a lab gives each link its own cable, so links cannot share an interface")
		}
		if err == nil {
			err = errors.Join(link[0].up(), link[1].up())
		}
		if err != nil {
			return fmt.Errorf("link from %q to %q: %w", l.A.Node, l.B.Node, err)
		}
		r.Links = append(r.Links, link)
	}
	return nil
}

func (r *Running) buildNode(t *topology.Topology, n *topology.Node, ns netns.Namespace, onLAN map[topology.Attachment]bool) error {
	if r.options.Discover && n.Role == config.RoleClient {
		return errors.New("a client runs no mrh-nos, so it cannot be discovered")
	} else if !r.options.Discover {
		if err := ns.Up("lo", netip.PrefixFrom(n.Address, 128)); err != nil {
			return err
		}
	}
	if n.Role == config.RoleClient {
		r.Hosts = append(r.Hosts, Host{Name: n.Name, Node: n.Name, IPv4: customerAddresses(n, 0, 2)[0].Addr(), IPv6: n.Address, Namespace: ns})
		return nil
	}
	r.Nodes = append(r.Nodes, Node{Name: n.Name, Address: n.Address, Namespace: ns})
	if len(n.CustomerInterfaces) > maxHosts {
		return fmt.Errorf("a lab has at most %d customer interfaces on a node", maxHosts)
	}
	for position, name := range n.CustomerInterfaces {
		if onLAN[topology.Attachment{Node: n.Name, Interface: name}] {
			continue
		}
		if err := r.buildHost(t, n, position, ns); err != nil {
			return err
		}
	}
	return ns.Sysctl("ipv6/conf/all/forwarding", "1")
}

func (r *Running) buildHost(t *topology.Topology, n *topology.Node, position int, router netns.Namespace) error {
	name := n.Name + "-host"
	if position > 0 {
		name += strconv.Itoa(position + 1)
	}
	if t.Node(name) != nil {
		return fmt.Errorf("its host would have the name of node %q", name)
	}
	near := End{End: netns.End{Namespace: router, Device: deviceFor(n.CustomerInterfaces[position])}, Addresses: customerAddresses(n, position, 1)}
	far, err := r.addHost(Host{Name: name, Node: n.Name}, customerAddresses(n, position, 2), near.Addresses)
	if err != nil {
		return err
	}
	if err := netns.Connect(near.End, far.End, hostMTU); err != nil {
		return err
	}
	return errors.Join(near.up(), far.up())
}

// deviceFor returns the name of the one device that a lab makes for an interface, which may be a pattern.
func deviceFor(name string) string {
	if !config.IsPattern(name) {
		return name
	}
	return wildcard.ReplaceAllStringFunc(name, func(w string) string {
		for _, c := range "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ-_." {
			if config.Matches(w, string(c)) {
				return string(c)
			}
		}
		return w
	})
}

// addHost gives a host its namespace and addresses, and returns its end of a cable that is yet to be made.
func (r *Running) addHost(h Host, addresses, gateway []netip.Prefix) (end End, err error) {
	if h.Namespace, err = r.namespaces.New(); err != nil {
		return end, err
	}
	h.IPv4, h.IPv6 = addresses[0].Addr(), addresses[1].Addr()
	r.Hosts = append(r.Hosts, h)
	return End{
		End: netns.End{Namespace: h.Namespace, Device: HostDevice}, Node: h.Name, Addresses: addresses,
		Routes: []netns.Route{{To: anyIPv4, Via: gateway[0].Addr()}, {To: anyIPv6, Via: gateway[1].Addr()}, {To: multicastIPv4}},
	}, nil
}

// linkEnd describes the near end of a link. A router gets a route only to its neighbor
// there; routes to other nodes are left to an IGP.
func linkEnd(t *topology.Topology, near, far topology.End, namespaces map[string]netns.Namespace) End {
	n, neighbor := t.Node(near.Node), t.Node(far.Node)
	e := End{
		End:  netns.End{Namespace: namespaces[n.Name], Device: near.Interface},
		Node: n.Name, Number: int(near.Number), Address: n.Address,
		Addresses: []netip.Prefix{linkLocal(n)},
		Routes: []netns.Route{{
			To: netip.PrefixFrom(neighbor.Address, 128), Via: linkLocal(neighbor).Addr(), Metric: neighborMetric + int(near.Number),
		}},
	}
	if n.Role == config.RoleClient {
		e.Addresses = append(e.Addresses, customerAddresses(n, 0, 2)[0])
		e.Routes = append(e.Routes, netns.Route{To: anyIPv4}, netns.Route{To: anyIPv6})
	}
	return e
}
