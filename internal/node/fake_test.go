//go:build linux

package node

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
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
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

func (s *fakeStack) Devices() (map[string]netdev.Device, error) { return maps.Clone(s.devices), nil }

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

func (*fakeStack) HasLostCarrier(int) bool  { return false }
func (*fakeStack) Focus(_, _ []int)         {}
func (*fakeStack) Changes() <-chan struct{} { return nil }

func (s *fakeStack) Solicit(g netdev.Gateway) error {
	s.solicited = append(s.solicited, g)
	return nil
}

func (s *fakeStack) Probe(g netdev.Gateway) error {
	s.probed = append(s.probed, g)
	return nil
}

// A fakeMonitor records the sessions that are wanted, and reports what the test sets.
type fakeMonitor struct {
	monitor
	wanted  map[bfd.Neighbor]bfd.Settings
	reports map[bfd.Neighbor]bfd.Report
}

func (m *fakeMonitor) Reports() map[bfd.Neighbor]bfd.Report { return m.reports }

func (m *fakeMonitor) Configure(wanted map[bfd.Neighbor]bfd.Settings) error {
	m.wanted = wanted
	return nil
}

func (s *fakeStack) setCarrier(name string, up bool) {
	d := s.devices[name]
	d.Up = up
	s.devices[name] = d
}

// A fakeEngine records what is installed. It panics on the methods that it lacks.
type fakeEngine struct {
	engine
	installed []forward.State
	repairs   forward.Repairs
	// refusal fails the next Install.
	refusal error
}

func (e *fakeEngine) Reserve(int) error { return nil }

func (e *fakeEngine) Install(s forward.State) (_ map[string]error, err error) {
	e.installed = append(e.installed, s)
	err, e.refusal = e.refusal, nil
	return nil, err
}

func (e *fakeEngine) last() forward.State { return e.installed[len(e.installed)-1] }

// In the test network, this node has index 9. Its link N leaves by device N, and
// leads to the node of index N.

func addressOf(index int) netip.Addr { return netip.AddrFrom16([16]byte{0xfd, 15: byte(index)}) }
func macOf(index int) netdev.MAC     { return netdev.MAC{2, 5: byte(index)} }

func gatewayOf(index int) netdev.Gateway {
	return netdev.Gateway{Ifindex: index, Address: netip.AddrFrom16([16]byte{0xfe, 0x80, 15: byte(index)})}
}

type testNode struct {
	*node
	stack  *fakeStack
	engine *fakeEngine
	config *config.Config
}

// newTestNode returns a node with two healthy links, and nothing activated.
func newTestNode() *testNode {
	n := &testNode{
		stack:  &fakeStack{devices: map[string]netdev.Device{}, neighbors: map[netdev.Gateway]netdev.Neighbor{}, routes: map[netip.Addr][]netdev.Gateway{}},
		engine: new(fakeEngine),
		config: &config.Config{Node: config.Node{Index: 9, Address: addressOf(9)}},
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
	n.node = newNode(hclog.NewNullLogger())
	n.node.stack, n.watcher, n.node.engine = n.stack, n.stack, n.engine
	n.server = gnmiserver.New(gnmiserver.Options{Schema: yangconv.Schema(), Backend: n.node, Logger: n.log})
	return n
}

// compiled returns the node's configuration, with its tables and no scheme.
func (n *testNode) compiled(t *testing.T) *compile.Result {
	c := *n.config
	return &compile.Result{Config: &c, Tables: expect.Value(fib.NewTables(c.TableSpec()))(t)}
}
