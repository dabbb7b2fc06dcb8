//go:build linux

package forward

import (
	"context"
	"math"
	"net/netip"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
)

// State is all that an Engine forwards by, but for group membership.
type State struct {
	// Address is the node's own, and LocalAddresses are the machine's others.
	Address        netip.Addr
	LocalAddresses []netip.Addr
	Interfaces     []Interface
	Ports          map[fib.Port]netdev.Adjacency
	// A scheme keeps its cached decisions for as long as each Install passes the same pointer.
	Schemes []*Scheme
	// Trees has only those that change. NewFlows is told of each flow of a dynamic range.
	Trees    Trees
	NewFlows *flows.Table
	// CacheSize bounds the kernel's decisions, and each new scheme's in user space.
	CacheSize int
}

// An Interface is a device that the node uses.
type Interface struct {
	netdev.Device
	Customer bool
	// Flood delivers every group on a customer interface, joined or not.
	Flood      bool
	Boundary   config.Boundary
	AcceptTTL1 bool
	// SenderRate, if not zero, is the bits per second that each source address may send.
	SenderRate uint64
	// LAN is nil unless a customer interface takes part in elections.
	LAN *LAN
}

// A Scheme is a routing type and who decides on its headers.
type Scheme struct {
	RoutingType uint8
	// Decide returns one checked decision for each header. It is nil if the scheme
	// is disabled. If it returns a reason instead, all the packets are dropped for
	// that, and nothing is cached.
	Decide func(ctx context.Context, headers [][]byte) ([]fib.Decision, fib.Drop)
	// Kernel, if set, decides in the kernel datapath. Decide then gets only what that punts.
	Kernel *netdev.Forwarder
}

// A view is a State, arranged for the packet path. It is immutable.
type view struct {
	address     [16]byte
	own         netip.Addr
	local       map[netip.Addr]bool
	isMRH       [256]bool
	schemes     [256]*scheme
	interfaces  map[int]*activeInterface
	ports       []*netdev.Adjacency // nil if unused, as most are
	customers   map[string]fib.Port
	flood       []fib.Port
	byPort      map[fib.Port]*activeInterface // the customer ones
	newFlows    *flows.Table
	downstreams map[downstreamKey]*downstream
	upstreams   map[netdev.Upstream]*upstream
}

type activeInterface struct {
	Interface
	port fib.Port // of a customer interface
}

type scheme struct {
	*Scheme
	cache *fib.Cache
	queue *missQueue
}

var unusedPort = netdev.Adjacency{Drop: fib.DropLinkDown}

// newView arranges s, and takes over from old what has not changed.
func (e *Engine) newView(s State, claim netdev.Claim, old *view) *view {
	v := &view{
		address: s.Address.As16(), own: s.Address, local: map[netip.Addr]bool{},
		interfaces: map[int]*activeInterface{}, customers: map[string]fib.Port{}, byPort: map[fib.Port]*activeInterface{},
		newFlows: s.NewFlows,
	}
	for _, a := range claim.Addresses {
		v.local[a] = true
	}
	for port, a := range s.Ports {
		v.setPort(port, a)
	}
	v.findNeighbors(old)
	e.assignCustomerPorts(s.Interfaces)
	for _, in := range s.Interfaces {
		v.addInterface(in, e.customerPorts[in.Name])
	}
	for _, sc := range s.Schemes {
		t := sc.RoutingType
		v.isMRH[t], v.schemes[t] = true, old.schemes[t]
		if v.schemes[t] == nil || v.schemes[t].Scheme != sc {
			v.schemes[t] = &scheme{sc, fib.NewCache(s.CacheSize), e.queues[t]}
		}
	}
	return v
}

// customerRules returns the rules of the customer interfaces, for the kernel.
func (v *view) customerRules() map[int]netdev.CustomerRules {
	rules := map[int]netdev.CustomerRules{}
	for _, in := range v.byPort {
		rules[in.Index] = netdev.CustomerRules{Send: netdev.Limit(in.Boundary.Send), Join: netdev.Limit(in.Boundary.Join), AcceptTTL1: in.AcceptTTL1}
	}
	return rules
}

// assignCustomerPorts lets each customer interface keep its port, as the
// kernel's outgoing interface lists name it.
func (e *Engine) assignCustomerPorts(interfaces []Interface) {
	old, taken := e.customerPorts, map[fib.Port]bool{}
	e.customerPorts = map[string]fib.Port{}
	for _, in := range interfaces {
		if port, ok := old[in.Name]; ok && in.Customer {
			e.customerPorts[in.Name], taken[port] = port, true
		}
	}
	port := fib.Port(fib.MaxPorts)
	for _, in := range interfaces {
		if _, ok := e.customerPorts[in.Name]; !ok && in.Customer {
			for taken[port] {
				port++
			}
			e.customerPorts[in.Name], taken[port] = port, true
		}
	}
	if n := int32(len(e.customerPorts)); n > e.counters.customerPorts.Load() {
		e.counters.customerPorts.Store(n)
	}
}

func (v *view) addInterface(in Interface, port fib.Port) {
	v.interfaces[in.Index] = &activeInterface{in, port}
	if !in.Customer {
		return
	}
	a := netdev.Adjacency{Encapsulation: fib.EncapBare, Ifindex: in.Index, MTU: in.MTU, SourceMAC: in.MAC, OverNIC: in.OverNIC}
	if !in.Up {
		a.Drop = fib.DropLinkDown
	}
	v.setPort(port, a)
	v.customers[in.Name], v.byPort[port] = port, v.interfaces[in.Index]
	if in.Flood {
		v.flood = append(v.flood, port)
	}
}

func (v *view) isLocal(a netip.Addr) bool { return a == v.own || v.local[a] || a.IsLinkLocalUnicast() }

func (v *view) setPort(port fib.Port, a netdev.Adjacency) {
	if missing := int(port) + 1 - len(v.ports); missing > 0 {
		v.ports = append(v.ports, make([]*netdev.Adjacency, missing)...)
	}
	v.ports[port] = &a
}

func (v *view) port(port fib.Port) *netdev.Adjacency {
	if int(port) >= len(v.ports) || v.ports[port] == nil {
		return &unusedPort
	}
	return v.ports[port]
}

// outerLen returns what a copy has before its payload, from the IP header on.
func outerLen(a *netdev.Adjacency, header []byte) int {
	if a.Encapsulation == fib.EncapBare {
		return 0
	}
	return packet.IPv6Len + len(header)
}

// payloadMTU returns the largest datagram that all the copies have room for.
func (v *view) payloadMTU(t *Tree) int {
	mtu := math.MaxUint16
	for _, c := range t.Copies {
		switch a := v.port(c.Port); {
		case a.MTU == 0:
		case a.Encapsulation == fib.EncapBare:
			mtu = min(mtu, a.MTU)
		default:
			mtu = min(mtu, t.Limits.Narrow(a.MTU)-a.Reserved-outerLen(a, c.Header))
		}
	}
	return max(mtu, 0)
}
