//go:build linux

package node

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/links"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// neighbors joins the sessions to the database, and tells the other nodes about this one.
type neighbors struct {
	database *linkstate.Database
	sessions *session.Manager
	changed  func(...datatree.Path) // tells subscribers
	// quiet keeps a restarted node from replacing its record before it has found its links again.
	quiet bool
}

func newNeighbors(o Options, l *loop) (n *neighbors, err error) {
	n = &neighbors{database: linkstate.New(rand.Uint64(), func() { l.mark(learnedInput) }, func() { l.mark(joinInput) }), changed: l.changed}
	keepFor := o.KeepFor
	if datapath, _ := l.engine.Datapath(); datapath != forward.Kernel {
		keepFor = 0
	}
	n.sessions, err = session.New(session.Options{
		KeyFile: o.KeyFile, KeepFor: keepFor, Logger: o.Logger.Named("session"), Changed: func() { l.mark(linkInput) },
		Open: func(far session.Neighbor, wake func()) session.Stream {
			return stream{n.database.Open(far.Address, wake)}
		},
	})
	return n, err
}

// A stream adapts a linkstate.Peer, which reads no clock, to session.Stream.
type stream struct{ *linkstate.Peer }

func (s stream) Receive(message []byte) error { return s.Peer.Receive(time.Now(), message) }

// learned is what the other nodes have said, set against the domain.
type learned struct {
	nodes   []linkstate.Node // by address
	records routing.Records
	// indexes has the domain's index for each record's address.
	indexes map[netip.Addr]sdk.NodeIndex
	// unheard names the edge nodes that trees could reach, and whose joins are not known.
	unheard []string
	// remoteFaults are the faults that trees do not route around, such as lossy links. They change only a tree's
	// status.
	remoteFaults routing.Faults
}

func newLearned(nodes []linkstate.Node, records routing.Records, c *config.Config, t *routing.Topology) learned {
	l := learned{nodes: nodes, records: records, indexes: map[netip.Addr]sdk.NodeIndex{}, remoteFaults: t.Faults(c.Node.Name, nodes, records)}
	followsJoins := hasCustomers(c)
	for _, n := range c.Domain {
		record := l.records[n.Name]
		if record != nil {
			l.indexes[record.Address] = n.Index
		}
		if followsJoins && n.Role == config.RoleEdge && n.Name != c.Node.Name &&
			(record == nil || record.HasCustomers && !l.node(record.Address).JoinsKnown) && t.Connects(c.Node.Name, n.Name) {
			l.unheard = append(l.unheard, n.Name)
		}
	}
	return l
}

func hasCustomers(c *config.Config) bool {
	return slices.ContainsFunc(c.Interfaces, func(in config.Interface) bool { return in.Customer })
}

// node returns the zero Node for one that has not been heard.
func (l learned) node(address netip.Addr) linkstate.Node { return linkstate.Find(l.nodes, address) }

// farEnd returns the session that a link has, if it leads to a node. A link may name its neighbor by any of its
// addresses, so the address that the domain gives for the neighbor takes precedence.
func (r *running) farEnd(l fib.Link) (far session.Neighbor, leadsToNode bool) {
	far = session.Neighbor{Ifindex: r.devices[l.Interface].Index, Address: l.NeighborAddress}
	if n := r.routes.NodeAt(l.NeighborIndex); n != nil && n.Address.IsValid() && !r.isDiscovered(l) {
		far.Address = n.Address
	}
	return far, l.Number != 0 && l.Carries() && l.Encapsulation == fib.EncapMRH && (l.Interface == "" || far.Ifindex != 0)
}

func (r *running) neighbor(l fib.Link) links.Neighbor {
	far, leadsToNode := r.farEnd(l)
	if !leadsToNode || r.hasOtherAddress(l) {
		return links.Neighbor{}
	}
	n := r.node(far.Address)
	report := r.sessions.Sessions[far]
	is := links.Neighbor{
		Session: report.Status, Crashed: report.Crashed, HasRecord: n.Record != nil, Reachable: n.Reachable, LinkLocal: report.LinkLocal, Discovered: r.isDiscovered(l),
	}
	if is.Instead = r.miscabling(l); is.Instead != "" {
		is.HasRecord = is.HasRecord || slices.ContainsFunc(r.sessions.Strangers, func(s session.Stranger) bool { return s.Address == far.Address })
	}
	return is
}

func (r *running) isDiscovered(l fib.Link) bool { return r.found.Links[l.Number].Number != 0 }

// hasOtherAddress reports whether a configured link's neighbor is heard under its name, but not its address. The link
// then has no session. It may still work, since a node takes packets for every address of its machine.
func (r *running) hasOtherAddress(l fib.Link) bool {
	far, _ := r.farEnd(l)
	n := r.routes.NodeAt(l.NeighborIndex)
	return n != nil && !r.isDiscovered(l) && r.sessions.Sessions[far].Status != session.Up && slices.ContainsFunc(r.sessions.Strangers, func(s session.Stranger) bool {
		return s.Ifindex == far.Ifindex && s.Name == n.Name && s.Address != far.Address
	})
}

// miscabling names the node that is heard on a configured link's interface in place of its neighbor.
func (r *running) miscabling(l fib.Link) string {
	far, _ := r.farEnd(l)
	if s := r.sessions.Sessions[far].Status; s == session.Up || s == session.Restarting || far.Ifindex == 0 || r.isDiscovered(l) {
		return ""
	}
	found := ""
	for _, s := range r.sessions.Strangers {
		if s.Neighbor == far {
			return ""
		} else if s.Ifindex == far.Ifindex && found == "" {
			found = cmp.Or(s.Name, s.Address.String())
		}
	}
	if found == "" {
		return ""
	}
	expected := far.Address.String()
	if n := r.routes.NodeAt(l.NeighborIndex); n != nil {
		expected = n.Name
	}
	return fmt.Sprintf("expected %s on %s, found %s", expected, l.Interface, found)
}

// differ reports whether what has been learned makes a difference to some link.
func (*neighbors) differ(before, after *running) bool {
	return slices.ContainsFunc(after.config.Links, func(l fib.Link) bool {
		is := after.neighbor(l)
		return is.Session == session.None && is != before.neighbor(l)
	})
}

// connect asks for a session on each link.
func (n *neighbors) connect(r *running) {
	s := session.Settings{Address: r.config.Node.Address, Name: r.config.Node.Name}
	for _, in := range r.config.Interfaces {
		if d := r.device(in.Name); !in.Customer && d.Up && d.Supported() {
			s.Devices = append(s.Devices, sessionDevice(d))
			if r.config.Node.Discovery.Enabled && n.sessions.HasKey() {
				s.Discover = append(s.Discover, d.Index)
			}
		}
	}
	for _, l := range r.config.Links {
		if far, leadsToNode := r.farEnd(l); leadsToNode && !r.isDiscovered(l) && !slices.Contains(s.Neighbors, far) {
			s.Neighbors = append(s.Neighbors, far)
		}
	}
	n.sessions.Configure(s)
}

// sessionDevice describes a device for package session. On a tunnel it prefers an address that the far end can
// route to, because the far end may have no link-local address.
func sessionDevice(d netdev.Device) session.Device {
	linkLocal := querierDevice(d).LinkLocal
	out := session.Device{Index: d.Index, HasLinkLocal: linkLocal.IsValid()}
	if i := slices.IndexFunc(d.Addresses, netip.Addr.Is6); d.Layer3 && i >= 0 {
		out.TunnelAddress = cmp.Or(d.InSubnet, linkLocal, d.Addresses[i])
	}
	return out
}

func (n *neighbors) announceNodes(old, now []linkstate.Node) {
	if !slices.Equal(old, now) {
		part := func(name string) datatree.Path { return yangconv.Path("learned", "nodes", "node", "*", name) }
		n.changed(part("state"), part("links"), part("probes"))
	}
}

func (n *neighbors) announceJoins(groups ...netip.Addr) {
	if len(groups) > manyEntries {
		n.changed(yangconv.Path("learned"))
		return
	}
	for _, group := range groups {
		n.changed(yangconv.Path("learned", "nodes", "node", "*", "groups", "group", group.String()))
	}
}
