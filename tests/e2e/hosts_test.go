//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

// A hostPair is a pair of ordinary sockets across the smallest network.
type hostPair struct {
	*traffic.Sender
	receiver *net.UDPConn
}

func openPair(t *testing.T, l *harness.Lab, group string) hostPair {
	t.Helper()
	p := hostPair{Sender: l.Sender(t, "in", group)}
	expect.NoError(t, l.HostOf("out").Namespace.Do(func() error {
		device, err := net.InterfaceByName(lab.HostDevice)
		if err == nil {
			p.receiver, err = net.ListenMulticastUDP("udp", device, &net.UDPAddr{IP: net.ParseIP(group), Port: traffic.Port})
		}
		return err
	}))
	t.Cleanup(func() { _ = p.receiver.Close() })
	return p
}

func (p hostPair) setOption(t *testing.T, set func(fd int) error) {
	t.Helper()
	raw, err := p.Conn.SyscallConn()
	expect.NoError(t, err)
	expect.NoError(t, raw.Control(func(fd uintptr) { err = set(int(fd)) }))
	expect.NoError(t, err)
}

func (p hostPair) setInt(t *testing.T, level, option, value int) {
	t.Helper()
	p.setOption(t, func(fd int) error { return unix.SetsockoptInt(fd, level, option, value) })
}

// write sends random bytes, and returns them.
func (p hostPair) write(t *testing.T, size int) []byte {
	t.Helper()
	payload := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(payload) // never fails
	_, err := p.Conn.Write(payload)
	expect.NoError(t, err)
	return payload
}

// carry sends size bytes, which must arrive intact in datagrams of at most piece bytes.
// It repeats that, so that the kernel datapath forwards some of them.
func (p hostPair) carry(t *testing.T, size, piece int) {
	t.Helper()
	for range 5 {
		var want, got []string
		for part := range slices.Chunk(p.write(t, size), piece) {
			buffer := make([]byte, 1<<16)
			expect.NoError(t, p.receiver.SetReadDeadline(time.Now().Add(expect.Timeout)))
			n, err := p.receiver.Read(buffer)
			expect.NoError(t, err)
			want, got = append(want, string(part)), append(got, string(buffer[:n]))
		}
		if slices.Sort(want); !slices.Equal(slices.Sorted(slices.Values(got)), want) {
			t.Fatalf("%d bytes arrived changed", size)
		}
	}
}

func TestWhatRealSendersDo(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, pair+bothFamilies("out"))
		for _, offload := range []string{"on", "off"} {
			// With offload off behind the ingress, the checksums that the receiver sees are real.
			for _, end := range [][2]string{{"in", "link1"}, {"out", "cust0"}} {
				inLab(t, l, end[0], testenv.Tool(t, "ethtool"), "-K", end[1], "tx", offload)
			}
			for _, scheme := range schemes() {
				setScheme(t, l, "v4", scheme)
				setScheme(t, l, "v6", scheme)
				t.Run(scheme+" with offload "+offload, func(t *testing.T) { carryEveryKind(t, l) })
			}
		}
		expect.Named(t, "drops at the ingress", l.Drops(t, "in"), nil)
		expect.Named(t, "drops at the egress", l.Drops(t, "out"), nil)
	})
}

func TestDatagramsJoinedByReceiveOffload(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, pair+bothFamilies("out"))
		ethtool := testenv.Tool(t, "ethtool")
		inLab(t, l, "in-host", ethtool, "-K", lab.HostDevice, "tx", "off") // as on a real wire
		inLab(t, l, "in", ethtool, "-K", "cust0", "gro", "on", "rx-gro-list", "on")
		for _, group := range []string{group4, group6} {
			t.Run(group, func(t *testing.T) {
				p := openPair(t, l, group)
				p.setInt(t, unix.SOL_UDP, unix.UDP_SEGMENT, 1000)
				p.carry(t, 10_000, 1000)
			})
		}
	})
}

func carryEveryKind(t *testing.T, l *harness.Lab) {
	for group, fullSize := range map[string]int{group4: 1472, group6: 1452} {
		t.Run(group, func(t *testing.T) {
			p := openPair(t, l, group)
			p.carry(t, 1, 1)
			p.carry(t, fullSize, fullSize)
			p.carry(t, 9001, 9001) // the sender fragments it

			p.setInt(t, unix.SOL_UDP, unix.UDP_SEGMENT, 1000)
			p.carry(t, 20_123, 1000)

			if group == group4 {
				const routerAlert = "\x94\x04\x00\x00"
				p.setOption(t, func(fd int) error { return unix.SetsockoptString(fd, unix.SOL_IP, unix.IP_OPTIONS, routerAlert) })
			} else {
				const padding = "\x00\x00\x01\x04\x00\x00\x00\x00"
				p.setOption(t, func(fd int) error { return unix.SetsockoptString(fd, unix.SOL_IPV6, unix.IPV6_DSTOPTS, padding) })
			}
			p.carry(t, 2500, 1000)
			p.carry(t, 333, 1000)
		})
	}
}

func TestDeliveredFrame(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, pair+`trees:
  - {name: v4, ingress: in, group: 239.129.2.3, egresses: [out]}
  - {name: v6, ingress: in, group: "ff1e::1:a1b2:c3d4", egresses: [out]}`)
		in, out, core := l.TapHost(t, "in"), l.TapHost(t, "out"), l.Neighbor(t, "out", "in")
		labels := map[uint32]bool{}
		for _, c := range []struct {
			source       netip.Addr
			group, mac   string
			classAt, ttl int
		}{
			{source4, "239.129.2.3", "01:00:5e:01:02:03", 1, 8},
			{source6, "ff1e::1:a1b2:c3d4", "33:33:a1:b2:c3:d4", 0, 7},
		} {
			datagram := harness.Datagram(c.source, netip.MustParseAddr(c.group), []byte("x"))
			datagram[c.classAt] |= 0x0b // in IPv6, the upper half of the traffic class
			for range 4 {
				in.Send(t, in.Multicast(datagram)) // in IPv4, padded to Ethernet's least length
				frame := out.Await(t, 1)[0]
				expect.Named(t, "destination", net.HardwareAddr(frame[:6]).String(), c.mac)
				expect.Named(t, "length", len(frame)-14, len(datagram))
				expect.Named(t, "TTL", frame[14+c.ttl], traffic.TTL-1)

				outer := harness.Parse(core.Await(t, 1)[0]).NetworkLayer().(*layers.IPv6)
				expect.Named(t, "outer traffic class", outer.TrafficClass, 0xb0>>(4*c.classAt))
				labels[outer.FlowLabel] = true
			}
		}
		if len(labels) != 2 || labels[0] {
			t.Errorf("the flow labels are %v, want one for each flow", labels)
		}
	})
}

func TestWhatIsNotForwarded(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, pair+bothFamilies("out"))
		in, out := l.TapHost(t, "in"), l.TapHost(t, "out")
		send := func(source netip.Addr, group string) {
			in.Send(t, in.Multicast(harness.Datagram(source, netip.MustParseAddr(group), nil)))
		}
		send(source4, "224.0.0.251")
		send(source6, "ff02::fb")
		send(source4, "239.9.9.9")
		send(source6, "ff3e::9")
		l.AwaitDrops(t, "in", "no-tree", 2)
		send(netip.MustParseAddr("169.254.0.1"), group4)
		send(netip.MustParseAddr("fe80::2"), group6)
		l.AwaitDrops(t, "in", "not-routable", 2)

		for _, group := range []string{group4, group6} {
			p := hostPair{Sender: l.Sender(t, "in", group)}
			if group == group4 {
				p.setInt(t, unix.SOL_IP, unix.IP_MULTICAST_TTL, 1)
			} else {
				p.setInt(t, unix.SOL_IPV6, unix.IPV6_MULTICAST_HOPS, 1)
			}
			expect.NoError(t, p.Send(t.Context(), 20, 0))
		}
		l.AwaitDrops(t, "in", "ttl-exceeded", 40)
		expect.Named(t, "log lines about the TTL", strings.Count(l.Log(t, "in"), "sent with TTL 1"), 1)

		// A tagged frame belongs to its VLAN's own device, not to the one beneath.
		frame := in.Multicast(harness.Datagram(source4, netip.MustParseAddr(group4), nil))
		in.Send(t, slices.Insert(slices.Clone(frame), 12, 0x81, 0, 0, 42))
		time.Sleep(harness.StrayWait)
		expect.Named(t, "frames at the egress's host", len(out.Drain()), 0)
		in.Send(t, slices.Insert(frame, 12, 0x81, 0, 0xa0, 0)) // a tag with VLAN 0 gives only a priority
		expect.Named(t, "length of a priority-tagged frame as delivered", len(out.Await(t, 1)[0]), 14+28)
		expect.Named(t, "drops", l.Drops(t, "in"), map[string]uint64{"no-tree": 2, "not-routable": 2, "ttl-exceeded": 40})
	})
}

// Where the kernel has no 802.1Q, a macvlan stands in: to the node, both are
// Ethernet devices stacked on another.
func TestSubInterfaces(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, pair+bothFamilies("out"))
		stack := func(ns netns.Namespace, parent string, address netip.Addr) {
			expect.NoError(t, ns.Device(parent, func(link netlink.Link) error {
				attrs := netlink.NewLinkAttrs()
				attrs.Name, attrs.ParentIndex = "sub", link.Attrs().Index
				err := netlink.LinkAdd(&netlink.Vlan{LinkAttrs: attrs, VlanId: 42})
				if errors.Is(err, unix.EOPNOTSUPP) {
					t.Log("this kernel has no 802.1Q, so the sub-interface is a macvlan")
					err = netlink.LinkAdd(&netlink.Macvlan{LinkAttrs: attrs})
				}
				return err
			}))
			expect.NoError(t, ns.Up("sub", netip.PrefixFrom(address, 24)))
		}
		stack(l.Node("in").Namespace, "cust0", source4.Next())
		stack(l.HostOf("in").Namespace, lab.HostDevice, source4)
		expect.NoError(t, l.HostOf("in").Namespace.Route("sub", netns.Route{To: netip.MustParsePrefix(group4 + "/32")}))
		l.Set(t, "in", gnmiclient.Delete("/mrh/interfaces/interface[name=cust0]"), harness.Update("/mrh/interfaces/interface[name=sub]/config/role", `"customer"`))
		l.Stream(t, "in", group4).Deliver(t, 200, "out")
	})
}

func TestTooLargeOnceEncapsulated(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, pair+bothFamilies("out"))
		expect.NoError(t, l.Node("in").Namespace.Device("link1", func(link netlink.Link) error { return netlink.LinkSetMTU(link, 1500) }))
		state := func(tree string) *gen.Mrh_Mrh_Trees_Tree_State {
			return l.Get(t, "in", "/mrh/trees").GetTrees().GetTree(tree).GetState()
		}
		expect.Eventually(t, "the tree has the new MTU", func() bool { return state("v6").GetPayloadMtu() < 1500 })

		for _, scheme := range schemes() {
			t.Run(scheme, func(t *testing.T) {
				setScheme(t, l, "v4", scheme)
				setScheme(t, l, "v6", scheme)
				mtu := int(state("v6").GetPayloadMtu())
				expect.Named(t, "payload MTU", mtu, 1500-40-len(state("v6").GetHeaders()[0])/2)

				v6, v4 := openPair(t, l, group6), openPair(t, l, group4)
				v6.carry(t, mtu-48, mtu)
				v6.carry(t, mtu-47, mtu+1)
				v6.carry(t, 1452, 1500)
				v4.setInt(t, unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO)
				v4.carry(t, 1472, 1500)
				v4.setInt(t, unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
				v4.carry(t, 1472, 1500)
				v4.carry(t, 4000, 4000) // fragments of fragments
			})
		}
		expect.Named(t, "ICMP errors", int(l.Counters(t, "in").GetPacketTooBigSent()), 0)
		expect.Named(t, "datagrams fragmented", int(l.Counters(t, "in").GetFragmented()), len(schemes())*5*6)

		l.Set(t, "in", harness.Update("/mrh/node/config/core-mtu", "1400"))
		expect.Named(t, "payload MTU under core-mtu", int(state("v4").GetPayloadMtu()), 1400-40-len(state("v4").GetHeaders()[0])/2)
	})
}

func TestSubscribersHearOfAPayloadMTUThatALinksTypeChanged(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	h := startHub(t, forward.Socket, 1, 1, 1)
	const link = "/mrh/links/link[number=1]/config/"
	h.set(t, harness.Update(link+"type", `"egress"`), harness.Update(link+"encapsulation", `"unicast"`),
		harness.Update("/mrh/trees/tree[name=t]/config", fmt.Sprintf(`{"group":%q,"egresses":["b1.1"]}`, group6)))
	var mtu atomic.Uint32
	go func() {
		_ = h.Client.Watch(t.Context(), []string{"/mrh/trees/tree[name=t]/state/payload-mtu"}, func(root *gen.Root) {
			mtu.Store(root.GetMrh().GetTrees().GetTree("t").GetState().GetPayloadMtu())
		})
	}()
	expect.Eventually(t, "the MTU leaves room for an outer header", func() bool { return mtu.Load() == isolated.MTU-40 })
	h.set(t, harness.Update(link+"encapsulation", `"bare"`))
	expect.Eventually(t, "the MTU is the link's", func() bool { return mtu.Load() == isolated.MTU })
}
