//go:build linux

package links

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A fakeStack is a kernel's tables. Its routes are by destination, the preferred one first.
type fakeStack struct {
	devices           map[string]netdev.Device
	neighbors         map[netdev.Gateway]netdev.Neighbor
	routes            map[netip.Addr][]netdev.Gateway
	solicited, probed []netdev.Gateway
	// summarized makes the routes shorter than host routes.
	summarized bool
	// failure fails every route lookup.
	failure error
	// onLink is who answers every query, if anybody.
	onLink atomic.Pointer[netdev.Gateway]
}

func (s *fakeStack) Neighbors() (map[netdev.Gateway]netdev.Neighbor, error) {
	return maps.Clone(s.neighbors), nil
}

func (s *fakeStack) firstRoute(to netip.Addr, through func(ifindex int) bool) (netdev.Gateway, error) {
	if s.failure != nil {
		return netdev.Gateway{}, s.failure
	}
	for _, g := range s.routes[to] {
		if through(g.Ifindex) {
			return g, nil
		}
	}
	return netdev.Gateway{}, netdev.ErrNoRoute
}

func (s *fakeStack) LookupRoute(to netip.Addr, ifindex int) (netdev.Gateway, error) {
	return s.firstRoute(to, func(i int) bool { return ifindex == 0 || i == ifindex })
}

func (s *fakeStack) LookupPrefix(to netip.Addr, ifindex int) (bits, metric int, err error) {
	_, err = s.LookupRoute(to, ifindex)
	if s.summarized {
		return 48, 0, err
	}
	return 128, 0, err
}

func (s *fakeStack) LookupBestRoute(to netip.Addr, devices []int) (netdev.Gateway, error) {
	return s.firstRoute(to, func(i int) bool { return slices.Contains(devices, i) })
}

func (s *fakeStack) FindOnLink(ctx context.Context, _ netdev.OnLinkQuery) (netdev.Gateway, error) {
	if g := s.onLink.Load(); g != nil {
		return *g, nil
	}
	<-ctx.Done()
	return netdev.Gateway{}, netdev.ErrNoAnswer
}

func (*fakeStack) HasLostCarrier(int) bool { return false }

func (s *fakeStack) Solicit(g netdev.Gateway) error {
	s.solicited = append(s.solicited, g)
	return nil
}

func (s *fakeStack) Probe(g netdev.Gateway) error {
	s.probed = append(s.probed, g)
	return nil
}

func (s *fakeStack) setCarrier(name string, up bool) {
	d := s.devices[name]
	d.Up = up
	s.devices[name] = d
}

// A fakeDatapath records the repairs.
type fakeDatapath struct{ repairs forward.Repairs }

func (d *fakeDatapath) SetRepairs(r forward.Repairs) error {
	d.repairs = r
	return nil
}

func (*fakeDatapath) Sent(fib.Port) (netdev.Traffic, error) { return netdev.Traffic{}, nil }

// In the test network, this node has index 9. Its link N leaves by device N, and
// leads to the node of index N.

func addressOf(index int) netip.Addr { return netip.AddrFrom16([16]byte{0xfd, 15: byte(index)}) }
func macOf(index int) netdev.MAC     { return netdev.MAC{2, 5: byte(index)} }

func gatewayOf(index int) netdev.Gateway {
	return netdev.Gateway{Ifindex: index, Address: netip.AddrFrom16([16]byte{0xfe, 0x80, 15: byte(index)})}
}

type testNode struct {
	*Manager
	stack    *fakeStack
	datapath *fakeDatapath
	config   *config.Config
	bfd      map[bfd.Neighbor]bfd.Report
	backups  map[fib.Port]*compile.Backup
	neighbor Neighbor // at the end of link 1
}

// newTestNode returns a node with two healthy links, and nothing resolved.
func newTestNode(t *testing.T) *testNode {
	n := &testNode{
		stack:    &fakeStack{devices: map[string]netdev.Device{}, neighbors: map[netdev.Gateway]netdev.Neighbor{}, routes: map[netip.Addr][]netdev.Gateway{}},
		datapath: new(fakeDatapath),
		config:   &config.Config{Node: config.Node{Index: 9, Address: addressOf(9)}},
	}
	for i, name := range []string{"eth1", "eth2"} {
		i++
		n.stack.devices[name] = netdev.Device{Name: name, Index: i, MTU: 9000, Ethernet: true, Up: true}
		n.stack.neighbors[gatewayOf(i)] = netdev.Neighbor{MAC: macOf(i), Resolved: true, Tended: true}
		n.stack.routes[addressOf(i)] = []netdev.Gateway{gatewayOf(i)}
		n.config.Interfaces = append(n.config.Interfaces, config.Interface{Name: name})
		n.config.Links = append(n.config.Links, fib.Link{
			Number: sdk.LinkNumber(i), Type: sdk.LinkP2P, Interface: name, NeighborAddress: addressOf(i), NeighborIndex: sdk.NodeIndex(i),
		})
	}
	n.Manager = NewManager(Options{
		Stack: n.stack, Datapath: n.datapath, BFD: func() map[bfd.Neighbor]bfd.Report { return n.bfd }, Changed: func() {}, Logger: hclog.NewNullLogger(),
	})
	t.Cleanup(n.Close)
	return n
}

func (n *testNode) input() Input {
	in := Input{Config: n.config, Ports: map[fib.Port]fib.Link{}, Devices: maps.Clone(n.stack.devices), Backups: n.backups}
	in.Neighbor = func(l fib.Link) Neighbor {
		if l.Number == 1 {
			return n.neighbor
		}
		return Neighbor{}
	}
	for _, l := range n.config.Links {
		in.Ports[fib.Port(l.Number)] = l
	}
	return in
}

// resolve returns link 1.
func (n *testNode) resolve(t *testing.T) Link {
	t.Helper()
	return expect.Value(n.Resolve(n.input()))(t).Ports[1]
}
