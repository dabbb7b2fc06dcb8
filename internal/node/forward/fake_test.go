//go:build linux

package forward

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// The devices of a test node. Link 1 leaves by the core device.
const (
	coreDevice = 1 + iota
	senderDevice
	receiverDevice
)

const testType = 8

var (
	ownAddress = netip.MustParseAddr("2001:db8::1")
	testFlow   = fib.Flow{Source: netip.MustParseAddr("2001:db8::9"), Group: netip.MustParseAddr("ff3e::1")}
	testHeader = sdk.NewHeader(testType, 16)
)

// testState has one link, one tree over it, and a customer interface that gets every group.
func testState() State {
	copies := []fib.Copy{{Port: 1, Header: testHeader}}
	decide := func(_ context.Context, headers [][]byte) ([]fib.Decision, fib.Drop) {
		return slices.Repeat([]fib.Decision{{Deliver: true, Copies: copies}}, len(headers)), fib.NoDrop
	}
	return State{
		Address: ownAddress, CacheSize: 10,
		Interfaces: []Interface{
			{Device: netdev.Device{Name: "core", Index: coreDevice, MTU: 1500, Up: true}},
			{Device: netdev.Device{Name: "sender", Index: senderDevice, MTU: 1500, Up: true}, Customer: true},
			{Device: netdev.Device{Name: "receiver", Index: receiverDevice, MTU: 1500, Up: true}, Customer: true, Flood: true},
		},
		Ports:   map[fib.Port]netdev.Adjacency{1: {Ifindex: coreDevice, MTU: 1500, Destination: ownAddress.Next()}},
		Schemes: []*Scheme{{RoutingType: testType, Decide: decide}},
		Trees:   Trees{fib.Flow{Group: testFlow.Group}.Range(): {Tree: &fib.Tree{Copies: copies}}},
	}
}

// A testNode is an Engine whose devices are in memory.
type testNode struct {
	*Engine
	reader *worker

	mu      sync.Mutex
	discard bool // frames are counted, but not kept
	frames  map[int][][]byte
}

func newTestNode(t *testing.T, s State) *testNode {
	n := &testNode{frames: map[int][][]byte{}}
	n.Engine = newEngine(hclog.NewNullLogger(), func(report func(fib.Port, int, bool), guard sync.Locker) (frameSender, error) {
		return &fakeSender{node: n, report: report, guard: guard}, nil
	})
	n.hooks = noHooks{}
	n.reader = expect.Value(n.newWorker())(t)
	n.injector = expect.Value(n.newWorker())(t)
	t.Cleanup(n.Close)
	n.install(t, s)
	return n
}

// receive has frames arrive on a device, as one batch.
func (n *testNode) receive(device int, frames ...[]byte) {
	var batch []netdev.Frame
	for _, f := range frames {
		batch = append(batch, netdev.Frame{Data: slices.Clone(f), Ifindex: device})
	}
	n.reader.receive(batch)
}

// sentOn returns the frames that have left by a device.
func (n *testNode) sentOn(device int) [][]byte {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.frames[device])
}

func (n *testNode) drops(reason fib.Drop) uint64 { return n.counters.drops[reason].Load() }

// A fakeSender completes each frame when the next is started, or on Flush.
type fakeSender struct {
	node    *testNode
	report  func(fib.Port, int, bool)
	guard   sync.Locker
	frame   []byte
	port    fib.Port
	ifindex int
}

func (s *fakeSender) Next(port fib.Port, ifindex, n int) []byte {
	s.Flush()
	s.frame, s.port, s.ifindex = slices.Grow(s.frame, n)[:n], port, ifindex
	return s.frame
}

func (s *fakeSender) Flush() {
	if len(s.frame) == 0 {
		return
	}
	s.guard.Lock()
	defer s.guard.Unlock()
	s.node.mu.Lock()
	defer s.node.mu.Unlock()
	if !s.node.discard {
		s.node.frames[s.ifindex] = append(s.node.frames[s.ifindex], slices.Clone(s.frame))
	}
	s.report(s.port, len(s.frame), true)
	s.frame = s.frame[:0]
}

func (*fakeSender) SendNow(int, []byte) error { return nil }
func (*fakeSender) Close()                    {}

type noHooks struct{}

func (noHooks) reserve(int) error                                                { return nil }
func (noHooks) attach([]Interface, netdev.Claim, bool) (map[string]error, error) { return nil, nil }
func (noHooks) leave()                                                           {}
func (noHooks) release(*view)                                                    {}

// ipv6Frame returns a frame from the test flow's source, with a hop limit of 255.
func ipv6Frame(to netip.Addr, nextHeader uint8, payload ...byte) []byte {
	frame := append(make([]byte, packet.EthernetLen+packet.IPv6Len), payload...)
	packet.PutEthernet(frame, [6]byte{0x33, 0x33}, [6]byte{2}, packet.EtherTypeIPv6)
	outer := packet.Outer{Prefix: 6 << 28, HopLimit: 255, Source: testFlow.Source.As16()}
	outer.Put(frame[packet.EthernetLen:], nextHeader, to.As16())
	return frame
}

// hostFrame returns a datagram of the test flow.
func hostFrame(payloadLen int) []byte {
	return ipv6Frame(testFlow.Group, packet.ProtoNone, make([]byte, payloadLen)...)
}

// mrhFrame returns a host's frame as it comes from the core.
func mrhFrame(header, fromHost []byte) []byte {
	return ipv6Frame(ownAddress, packet.ProtoRouting, slices.Concat(header, fromHost[packet.EthernetLen:])...)
}

func (n *testNode) install(t *testing.T, s State) {
	t.Helper()
	expect.Named(t, "unattached", len(expect.Value(n.Install(s))(t)), 0)
}
