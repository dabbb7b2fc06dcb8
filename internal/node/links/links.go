//go:build linux

// Package links says of each of a node's links whether it works, and how to send on it. It takes in
// the kernel's devices, routes and neighbors, BFD and the sessions, and switches to backup paths.
package links

import (
	"cmp"
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
)

// Stack is the methods of netdev.Stack that links need. Unit tests have one in memory.
type Stack interface {
	Neighbors() (map[netdev.Gateway]netdev.Neighbor, error)
	LookupRoute(to netip.Addr, ifindex int) (netdev.Gateway, error)
	LookupPrefix(to netip.Addr, ifindex int) (bits, metric int, err error)
	LookupBestRoute(to netip.Addr, devices []int) (netdev.Gateway, error)
	FindOnLink(context.Context, netdev.OnLinkQuery) (netdev.Gateway, error)
	HasLostCarrier(ifindex int) bool
	Solicit(netdev.Gateway) error
	Probe(netdev.Gateway) error
}

// Datapath is the methods of forward.Engine that links need.
type Datapath interface {
	SetRepairs(forward.Repairs) error
	Sent(fib.Port) (netdev.Traffic, error)
}

// Options connect a Manager to its node.
type Options struct {
	Stack    Stack
	Datapath Datapath
	// BFD returns the latest report of each session.
	BFD func() map[bfd.Neighbor]bfd.Report
	// Changed asks for another Resolve. It must not block.
	Changed func()
	Logger  hclog.Logger
}

// A Manager has one state machine for each link. One goroutine calls Resolve and NIFTFromRoutes.
// Any other may report a failure, which is repaired at once, whatever that goroutine is doing.
type Manager struct {
	Options
	searches onLinkSearches

	mu      sync.Mutex
	table   *Table
	health  map[fib.Port]*health
	backups map[fib.Port]*compile.Backup
	timer   *time.Timer
	// repairing is set if the datapath has any repairs.
	repairing bool
}

// NewManager returns a Manager without links.
func NewManager(o Options) *Manager {
	return &Manager{Options: o, searches: onLinkSearches{running: map[netdev.OnLinkQuery]*search{}}, table: new(Table)}
}

// Close ends the searches for neighbors.
func (m *Manager) Close() {
	m.searchFor(nil)
	m.searches.workers.Wait()
}

// Input is all that Resolve goes by, besides the kernel's routes and neighbors, and BFD.
type Input struct {
	Config  *config.Config
	Ports   map[fib.Port]fib.Link
	Devices map[string]netdev.Device
	// Faults says why the node cannot use some interfaces.
	Faults  map[string]string
	Backups map[fib.Port]*compile.Backup
	// Neighbor tells what is known of the node at the far end of a link.
	Neighbor func(fib.Link) Neighbor
}

// A Neighbor is the node at the far end of a link.
type Neighbor struct {
	Session session.Status
	// Crashed is set if its process has ended, and its datapath with it.
	Crashed bool
	// HasRecord is set if the node has lately been heard, and Reachable if it still is, by any path.
	HasRecord, Reachable bool
	// LinkLocal is its address on the link, if a session has shown that. A discovered neighbor is reached only
	// by this address.
	LinkLocal  netip.Addr
	Discovered bool
	// Instead says which other node is heard in its place, if any.
	Instead string
}

// A Table is all links at one moment. It is immutable.
type Table struct {
	Ports map[fib.Port]Link
	// BFD has the sessions that the links want.
	BFD map[bfd.Neighbor]bfd.Settings
}

// A Link is a port's status and adjacency.
type Link struct {
	netdev.Adjacency
	// Status is that of the link itself, even while its copies take a detour, and Reason why it is not up.
	Status gen.E_Mrh_OperStatus
	Reason string
	// Device is the one that copies leave by.
	Device string
	BFD    BFDSession
	// Repaired is set while the copies take the backup path instead.
	Repaired bool

	// gateway is who gets the frames. On a link that is up, it is the neighbor's own address on
	// that link, unless a route puts a router in between.
	gateway netdev.Gateway
	// tunnelDestination, if valid, replaces Destination on the wire.
	tunnelDestination netip.Addr
	// lastResort is set while the frames go to a neighbor that has failed.
	lastResort  bool
	slowCarrier int
}

// IsUp reports whether the link itself works.
func (l Link) IsUp() bool { return l.Status == gen.Mrh_OperStatus_up }

// IsUsable reports whether copies for the link are likely to reach its neighbor, by any way.
func (l Link) IsUsable() bool { return l.Repaired || l.Drop == fib.NoDrop && !l.lastResort }

// Resolve works out every link afresh. After an error, nothing has changed.
func (m *Manager) Resolve(in Input) (*Table, error) {
	s, err := m.readKernel(in.Config, in.Devices)
	if err != nil {
		return nil, err
	}
	table := &Table{Ports: make(map[fib.Port]Link, len(in.Ports))}
	for port, l := range in.Ports {
		was, far := m.table.Ports[port], in.Neighbor(l)
		a := s.resolve(l, far, was)
		a.BFD = s.session(l, far, a, was)
		s.avoidFailures(l, far, &a, was)
		s.useTunnelAddresses(&a, far)
		a.HasSession = far.Session != session.None
		if limit := in.Config.Node.CoreMTU; limit != 0 {
			a.MTU = min(a.MTU, limit)
		}
		if a.Encapsulation == fib.EncapMRH {
			a.Reserved = in.Config.Node.FastReroute.HeaderBudget
		}
		table.Ports[port] = a
	}
	if s.err != nil {
		return nil, s.err
	}
	m.searchFor(s.queries)
	table.BFD = table.wantedSessions(in)
	m.judge(table, in, s.sessions, time.Now())
	return table, nil
}

// Adjacencies returns how to send on each port.
func (t *Table) Adjacencies() map[fib.Port]netdev.Adjacency {
	out := make(map[fib.Port]netdev.Adjacency, len(t.Ports))
	for port, l := range t.Ports {
		l.Destination = cmp.Or(l.tunnelDestination, l.Destination)
		out[port] = l.Adjacency
	}
	return out
}

// IsSettled reports whether no link waits for its neighbor's first answer.
func (m *Manager) IsSettled() bool {
	for _, l := range m.table.Ports {
		if l.Drop == fib.DropNeighborUnresolved {
			return false
		}
	}
	return !m.searches.anyPending()
}
