package netdev_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/netdev"
)

// A node does not use this package, so this test stands in for another party's program.

const routingType, link = 253, fib.Port(1)

var (
	own, neighbor = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
	flow          = fib.Flow{Source: netip.MustParseAddr("2001:db8:1::1"), Group: netip.MustParseAddr("ff3e::1")}
	ipv6EtherType = []byte{0x86, 0xdd}
	payload       = []byte{0x13, 0x88, 0x13, 0x88, 0, 12, 1, 1, 'd', 'a', 't', 'a'} // UDP
)

func ipv6Packet(nextHeader, hopLimit byte, from, to netip.Addr, payload []byte) []byte {
	return slices.Concat([]byte{0x60, 0, 0, 0, 0, byte(len(payload)), nextHeader, hopLimit}, from.AsSlice(), to.AsSlice(), payload)
}

// A router has a customer and a core device, and holds the far end of each too.
type router struct {
	devices map[string]netdev.Device
	kernel  *netdev.Kernel
	sender  *netdev.Sender
	// onCore has the frames for the neighbor.
	onCore chan []byte
}

func newRouter(t *testing.T) *router {
	testenv.Root(t)
	var namespaces netns.Set
	t.Cleanup(namespaces.Close)
	ns := expect.Value(namespaces.New())(t)
	for _, name := range []string{"customer", "core"} {
		expect.NoError(t, netns.Connect(netns.End{Namespace: ns, Device: name}, netns.End{Namespace: ns, Device: name + "-far"}, 1500))
		expect.NoError(t, ns.Up(name+"-far"))
		expect.NoError(t, ns.Up(name))
	}
	r := &router{kernel: expect.Value(netdev.SmallSize.LoadKernel())(t), onCore: make(chan []byte, 16)}
	t.Cleanup(r.kernel.Close)
	var hooks []*netdev.Hook
	expect.NoError(t, ns.Do(func() error {
		stack := expect.Value(netdev.OpenStack())(t)
		defer stack.Close()
		r.devices = expect.Value(stack.Devices())(t)
		for _, name := range []string{"customer", "core"} {
			hooks = append(hooks, expect.Value(netdev.NewHook(r.devices[name].Index))(t))
			expect.NoError(t, r.kernel.Attach(hooks[len(hooks)-1], name == "customer"))
		}
		r.sender = expect.Value(netdev.OpenSender(func(_ fib.Port, _ int, sent bool) { expect.Named(t, "sent", sent, true) }))(t)
		t.Cleanup(r.sender.Close)
		tap := expect.Value(netdev.SmallSize.OpenTap())(t)
		t.Cleanup(tap.Close)
		go tap.Run(func(frames []netdev.Frame) {
			for _, f := range frames {
				if bytes.Contains(f.Data, neighbor.AsSlice()) && len(r.onCore) < cap(r.onCore) {
					r.onCore <- slices.Clone(f.Data)
				}
			}
		})
		return tap.Watch([]int{r.devices["core-far"].Index}, nil)
	}))
	t.Cleanup(func() {
		expect.NoError(t, ns.Do(func() error {
			for _, h := range hooks {
				h.Close()
			}
			return nil
		}))
	})
	return r
}

// send has a packet arrive on a device.
func (r *router) send(device string, to netdev.MAC, packet []byte) {
	far := r.devices[device+"-far"]
	frame := slices.Concat(to[:], far.MAC[:], ipv6EtherType, packet)
	copy(r.sender.Next(0, far.Index, len(frame)), frame)
	r.sender.Flush()
}

// expect returns once the neighbor has got a packet that ends with these bytes.
func (r *router) expect(t *testing.T, tail []byte) {
	t.Helper()
	select {
	case frame := <-r.onCore:
		expect.Named(t, "after the outer header", frame[14+40:], tail)
	case <-time.After(expect.Timeout):
		t.Fatal("the neighbor got nothing")
	}
}

func TestAProgramForwardsAsIngressAndInTransit(t *testing.T) {
	r := newRouter(t)
	k, core := r.kernel, r.devices["core"]
	k.SetCacheSize(16)
	expect.NoError(t, k.SetClaim(netdev.Claim{RoutingTypes: []uint8{routingType}, Addresses: []netip.Addr{own}}))
	expect.NoError(t, k.SetAdjacency(link, netdev.Adjacency{
		Ifindex: core.Index, MTU: core.MTU, SourceMAC: core.MAC, DestinationMAC: r.devices["core-far"].MAC, Destination: neighbor,
	}))
	arriving, leaving := []byte{41, 0, routingType, 1, 1, 1, 1, 1}, []byte{41, 0, routingType, 2, 2, 2, 2, 2}
	copies := []fib.Copy{{Port: link, Header: leaving}}
	datagram := ipv6Packet(17, 7, flow.Source, flow.Group, payload)

	expect.NoError(t, k.SetTree(flow, copies))
	r.send("customer", netdev.MAC{0x33, 0x33, 5: 1}, ipv6Packet(17, 8, flow.Source, flow.Group, payload))
	r.expect(t, slices.Concat(leaving, datagram))
	expect.Named(t, "entered", k.Entered(flow), netdev.Traffic{Packets: 1, Octets: uint64(len(datagram))})

	k.Offer(arriving, fib.Decision{Copies: copies})
	expect.Eventually(t, "the kernel has the decision", func() bool { return expect.Value(k.Totals())(t).Decisions == 1 })
	datagram[len(datagram)-1]++
	r.send("core", core.MAC, ipv6Packet(43, 64, netip.MustParseAddr("2001:db8::3"), own, slices.Concat(arriving, datagram)))
	r.expect(t, slices.Concat(leaving, datagram))
	expect.Named(t, "sent", expect.Value(k.Sent(link))(t).Packets, 2)
}
