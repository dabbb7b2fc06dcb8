//go:build linux

// Package testnet builds networks by hand, for tests of what a lab cannot show.
// A machine is a network namespace with only the devices, addresses and routes
// that the test gives it. Everything ends with the test. testnet_test.go is a
// whole example.
package testnet

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// A Network is a set of machines. Its methods that take no test fail the one that made it.
type Network struct {
	// MTU is that of the cables made from now on. It starts at 1,500.
	MTU int
	// Binary is what nodes run. Without it, mrh-nos is built from this source.
	Binary string
	// Clients has a gNMI client for each node started, by its machine's name.
	Clients fleet.Fleet

	tb         testing.TB
	namespaces netns.Set
	machines   map[string]*Machine
}

// New returns an empty network, and skips the test without root.
func New(tb testing.TB) *Network {
	tb.Helper()
	testenv.Root(tb)
	n := &Network{MTU: 1500, Clients: fleet.Fleet{}, tb: tb, machines: map[string]*Machine{}}
	tb.Cleanup(n.namespaces.Close)
	return n
}

// Machine returns the machine of a name, and makes it on first use. Each of its
// devices gets a link-local address, as on a real one, but usable at once.
func (n *Network) Machine(name string) *Machine {
	n.tb.Helper()
	if n.machines[name] == nil {
		ns := expect.Value(n.namespaces.New())(n.tb)
		expect.NoError(n.tb, ns.Sysctl("ipv6/conf/default/addr_gen_mode", "0"))
		n.machines[name] = &Machine{Namespace: ns, Name: name, network: n}
	}
	return n.machines[name]
}

// End returns the device that is written "machine:device".
func (n *Network) End(name string) netns.End {
	n.tb.Helper()
	machine, device, ok := strings.Cut(name, ":")
	if !ok {
		n.tb.Fatalf("%q is not machine:device", name)
	}
	return netns.End{Namespace: n.Machine(machine).Namespace, Device: device}
}

// Cable joins two new devices, each written "machine:device", with a veth pair,
// and brings both up.
func (n *Network) Cable(a, b string) {
	n.tb.Helper()
	n.CableDown(a, b)
	near, far := n.End(a), n.End(b)
	expect.NoError(n.tb, errors.Join(near.Namespace.Up(near.Device), far.Namespace.Up(far.Device)))
}

// CableDown is Cable, but leaves the devices down.
func (n *Network) CableDown(a, b string) {
	n.tb.Helper()
	expect.NoError(n.tb, netns.Connect(n.End(a), n.End(b), n.MTU))
}

// A Bridge says how a switch treats multicast. The zero Bridge floods it.
type Bridge struct {
	// Snooping takes effect only while the LAN has a querier, and once the response
	// time of its first query has passed. For the bridge's own queries that is 0.1 s.
	Snooping bool
	// Querier makes a snooping bridge send IGMPv2 and MLDv1 queries.
	Querier bool
}

// Switch makes a machine with the Linux bridge br0, and cables new devices, each
// written "machine:device", to it. The bridge's ports are port1, port2 and so on.
func (n *Network) Switch(name string, b Bridge, devices ...string) *Machine {
	n.tb.Helper()
	m, bit := n.Machine(name), map[bool]int{true: 1}
	m.Run(n.tb, "ip link add br0 type bridge mcast_snooping %d mcast_query_response_interval 10", bit[b.Snooping])
	for i, device := range devices {
		n.Cable(fmt.Sprintf("%s:port%d", name, i+1), device)
		m.Run(n.tb, "ip link set port%d master br0", i+1)
	}
	// A bridge that has no link-local address for its first MLD query waits half a minute to send another.
	m.Address(n.tb, "br0", "fe80::b/64")
	m.Run(n.tb, "ip link set br0 type bridge mcast_querier %d", bit[b.Querier])
	return m
}

// Tap opens a packet socket on a device, to capture the frames that arrive there or to send some.
func (n *Network) Tap(tb testing.TB, device string) *harness.Tap {
	tb.Helper()
	return harness.OpenTap(tb, n.End(device))
}

// Stream opens a sender to a group on one device, and joins the group, for any
// source, on others. Each receiver is named as its device is: "machine:device".
// The devices need an address of the group's family. IPv6 leaves by the sender's
// first device, so give that machine only one.
func (n *Network) Stream(tb testing.TB, group, sender string, receivers ...string) *harness.Stream {
	tb.Helper()
	from, address := n.End(sender), netip.MustParseAddr(group)
	expect.NoError(tb, from.Namespace.Route(from.Device, netns.Route{To: netip.PrefixFrom(address, address.BitLen())}))
	s := &harness.Stream{Sender: harness.Dial(tb, from.Namespace, group), Receivers: map[string]*traffic.Receiver{}, Nodes: n.Clients}
	for _, device := range receivers {
		s.Receivers[device] = harness.Join(tb, n.End(device), group, netip.Addr{})
	}
	return s
}

// Move gives a device, written "machine:device", to another machine.
func (n *Network) Move(tb testing.TB, device, to string) {
	tb.Helper()
	machine, name, _ := strings.Cut(device, ":")
	n.Machine(machine).Run(tb, "ip link set %s netns %s", name, n.Machine(to).Namespace)
}

func (n *Network) binary() string {
	if n.Binary == "" {
		n.Binary = harness.Binary(n.tb)
	}
	return n.Binary
}
