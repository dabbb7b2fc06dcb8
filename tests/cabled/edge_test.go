//go:build linux

package cabled_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// In each family, the first group and the first source are inside testLimit, and the second ones outside.
var edgeFamilies = []struct{ groups, sources [2]string }{
	{[2]string{"239.1.0.1", "239.2.0.1"}, [2]string{"10.0.1.1", "10.0.2.9"}},
	{[2]string{"ff1e:1::1", "ff1e:2::1"}, [2]string{"2001:db8:1::1", "2001:db8:2::9"}},
}

const testLimit = `{groups: [239.1.0.0/16, "ff1e:1::/32"], sources: [10.0.1.0/24, "2001:db8:1::/48"]}`

// A crossing sends single datagrams from host-a, and sees what reaches host-b's link.
type crossing struct {
	*edgePair
	from, to *harness.Tap
}

func (p *edgePair) crossing(t *testing.T) crossing {
	return crossing{p, p.Tap(t, "host-a:eth0"), p.Tap(t, "host-b:eth0")}
}

// arrives checks that a datagram arrives, and returns its TTL.
func (c crossing) arrives(t *testing.T, source, group string, ttl uint8) uint8 {
	t.Helper()
	c.send(t, source, group, ttl)
	frames := c.to.Await(t, 1)
	expect.Named(t, "copies", len(frames), 1)
	if strings.Contains(group, ":") {
		return frames[0][ethernetLen+7]
	}
	return frames[0][ethernetLen+8]
}

func (c crossing) isDropped(t *testing.T, source, group string, ttl uint8, n *testnet.Node, reason string) {
	t.Helper()
	before := n.Drops(t)[reason]
	c.send(t, source, group, ttl)
	expect.Eventually(t, fmt.Sprintf("(%s, %s) counts as %s", source, group, reason), func() bool { return n.Drops(t)[reason] == before+1 })
	expect.Named(t, "copies", len(c.to.Drain()), 0)
}

func (c crossing) send(t *testing.T, source, group string, ttl uint8) {
	t.Helper()
	payload := bytes.Repeat([]byte{ttl}, 100) // the same datagram with a lower TTL would be a loop
	d := harness.Datagram(netip.MustParseAddr(source), netip.MustParseAddr(group), payload)
	if d[0]>>4 == 6 {
		d[7] = ttl
	} else {
		d[8], d[10], d[11] = ttl, 0, 0
		binary.BigEndian.PutUint16(d[10:], gopacket.FoldChecksum(gopacket.ComputeChecksum(d[:20], 0)))
	}
	c.from.Send(t, c.from.Multicast(d))
}

// checkStayedInKernel fails if a node of the kernel datapath has left any datagram to user space.
func (p *edgePair) checkStayedInKernel(t *testing.T, datapath forward.Datapath) {
	t.Helper()
	for _, n := range []*testnet.Node{p.a, p.b} {
		if counters := n.Get(t, "/mrh/node/state/counters").Node.State.Counters; datapath == forward.Kernel {
			expect.Named(t, "socket-packets", *counters.SocketPackets, 0)
		}
	}
}

func TestOnlyTheBoundaryStopsAFlow(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		p := newEdgePair(t, datapath)
		for _, router := range []string{"a", "b"} {
			p.Machine(router).Run(t, `nft 'add table inet wall
				add chain inet wall before { type filter hook prerouting priority -300; }
				add rule inet wall before meta l4proto { udp, ipv6, ipencap } drop
				add chain inet wall through { type filter hook forward priority 0; policy drop; }'`)
		}
		p.configure(t, "boundary: {send: "+testLimit+"}", "")
		c := p.crossing(t)
		var all []string
		for _, f := range edgeFamilies {
			for _, group := range f.groups {
				harness.Join(t, p.End("host-b:eth0"), group, netip.Addr{})
				all = append(all, group)
			}
		}
		awaitJoined(t, p.b, "lan", all...)
		for _, f := range edgeFamilies {
			c.arrives(t, f.sources[0], f.groups[0], 9)
		}
		p.checkStayedInKernel(t, datapath)
		for _, f := range edgeFamilies {
			c.isDropped(t, f.sources[1], f.groups[0], 9, p.a, "boundary")
			c.isDropped(t, f.sources[0], f.groups[1], 9, p.a, "boundary")
		}
		p.configure(t, "boundary: {send: none}", "")
		for _, f := range edgeFamilies {
			c.isDropped(t, f.sources[0], f.groups[0], 9, p.a, "boundary")
		}

		p.configure(t, "", "boundary: {join: "+testLimit+"}")
		expect.Equal(t, joinedOn(t, p.b, "lan"), []string{all[0], all[2]})
		for _, f := range edgeFamilies {
			c.arrives(t, f.sources[0], f.groups[0], 9)
			c.isDropped(t, f.sources[1], f.groups[0], 9, p.b, "boundary")
			c.isDropped(t, f.sources[0], f.groups[1], 9, p.b, "no-receiver")
		}
		expect.Eventually(t, "the host's answers are counted", func() bool { return *lanMembership(t, p.b).State.BoundaryJoins >= 2 })
		for join, cause := range map[string]string{
			`{"group": "239.2.0.1"}`:                          "does not let this group be joined",
			`{"group": "239.1.0.1", "sources": ["10.0.2.9"]}`: "does not let the source 10.0.2.9 be joined",
		} {
			entry := fmt.Sprintf("%s/membership/static-joins/static-join[group=%s]/config", lanPath, strings.Split(join, `"`)[3])
			expect.Error(t, p.b.Client.Set(harness.Context(t), harness.Update(entry, join)), cause)
		}

		p.configure(t, "", "")
		awaitJoined(t, p.b, "lan", all...)
		for _, f := range edgeFamilies {
			c.arrives(t, f.sources[1], f.groups[1], 9)
		}

		// A flooded interface has no joins to refuse, so the datapath alone holds its boundary.
		p.configure(t, "", "boundary: {join: "+testLimit+"}")
		p.b.Set(t, harness.Update(lanPath+"/membership/config/enabled", "false"))
		for _, f := range edgeFamilies {
			c.arrives(t, f.sources[0], f.groups[0], 9)
			c.isDropped(t, f.sources[0], f.groups[1], 9, p.b, "boundary")
		}
	})
}

func TestAcceptTTL1(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		p := newEdgePair(t, datapath)
		p.configure(t, "accept-ttl-1: true", "")
		c := p.crossing(t)
		for _, f := range edgeFamilies {
			deliverToAll(t, p.listen(t, p.boundSender(t, "host-a:eth0", f.groups[0]), "host-b:eth0"))
			c.to.Drain()
			for sent, want := range map[uint8]uint8{1: 1, 2: 1, 9: 8} {
				expect.Equal(t, c.arrives(t, f.sources[0], f.groups[0], sent), want)
			}
		}
		p.checkStayedInKernel(t, datapath)
		for _, f := range edgeFamilies {
			c.isDropped(t, f.sources[0], f.groups[0], 0, p.a, "ttl-exceeded")
		}
		p.configure(t, "", "")
		for _, f := range edgeFamilies {
			c.isDropped(t, f.sources[0], f.groups[0], 1, p.a, "ttl-exceeded")
		}
	})
}

// addHosts gives host-b the devices one and two, each with its own MAC address and no IPv4 address.
func (p *edgePair) addHosts(t *testing.T) {
	t.Helper()
	for i, name := range []string{"one", "two"} {
		p.Machine("host-b").Run(t, "ip link add %s link eth0 type macvlan", name)
		p.Machine("host-b").Address(t, name, fmt.Sprintf("fe80::%d/64", i+1))
	}
}

// An ordinary leave would take 40 s here, which is longer than the test waits.
func TestFastLeaveWithLinuxHosts(t *testing.T) {
	p := newEdgePair(t, forward.Socket)
	p.addHosts(t)
	p.configure(t, "", "fast-leave: true")
	p.b.Set(t, harness.Update(lanPath+"/membership/config/last-member-query-interval", "20000"))
	lan := p.Tap(t, "b:lan")
	for _, f := range edgeFamilies {
		for _, source := range []netip.Addr{{}, netip.MustParseAddr(f.sources[0])} {
			group := f.groups[0]
			lan.DrainAll()
			one, two := harness.Join(t, p.End("host-b:one"), group, source), harness.Join(t, p.End("host-b:two"), group, source)
			s := &harness.Stream{Sender: harness.Dial(t, p.Machine("host-a").Namespace, group), Receivers: map[string]*traffic.Receiver{"two": two}, Nodes: p.Clients}
			awaitJoined(t, p.b, "lan", group)
			reporters := map[string]bool{}
			expect.Eventually(t, "both hosts have reported", func() bool {
				for _, frame := range lan.DrainAll() {
					if bytes.Contains(frame, netip.MustParseAddr(group).AsSlice()) {
						reporters[string(frame[6:12])] = true
					}
				}
				return len(reporters) >= 2
			})
			one.Close()
			time.Sleep(harness.StrayWait) // a wrong prune would take effect meanwhile
			deliverToAll(t, s)
			two.Close()
			awaitJoined(t, p.b, "lan")
		}
	}
}

// joinMany joins groups from the first on, with as many sockets as that takes.
func joinMany(t *testing.T, m *testnet.Machine, device, first string, count int) {
	t.Helper()
	const perSocket = 20 // Linux's default limit
	group := netip.MustParseAddr(first)
	expect.NoError(t, m.Do(func() error {
		in := expect.Value(net.InterfaceByName(device))(t)
		var join func(*net.Interface, net.Addr) error
		for i := range count {
			if i%perSocket == 0 {
				conn := expect.Value(net.ListenUDP(map[bool]string{true: "udp4", false: "udp6"}[group.Is4()], nil))(t)
				t.Cleanup(func() { conn.Close() })
				if join = ipv6.NewPacketConn(conn).JoinGroup; group.Is4() {
					join = ipv4.NewPacketConn(conn).JoinGroup
				}
			}
			if err := join(in, &net.UDPAddr{IP: group.AsSlice()}); err != nil {
				return err
			}
			group = group.Next()
		}
		return nil
	}))
}

func TestOneHostCannotUseUpTheRoomOfOthers(t *testing.T) {
	const share = 8192
	p := newEdgePair(t, forward.Kernel)
	p.addHosts(t)
	p.configure(t, "", "")
	host := p.Machine("host-b")
	expect.NoError(t, host.Sysctl("ipv4/conf/eth0/force_igmp_version", "2")) // a frame for each group
	joinMany(t, host, "eth0", "239.5.0.0", share)
	expect.Eventually(t, "the host has its share", func() bool { return len(joinedOn(t, p.b, "lan")) == share })
	refused := func() uint64 {
		return *p.b.Get(t, lanPath+"/membership/state").Interfaces.Interface["lan"].Membership.State.RefusedReports
	}
	expect.Named(t, "refused-reports", refused(), 0)

	joinMany(t, host, "eth0", "239.6.0.0", 1)
	expect.Eventually(t, "one more is refused", func() bool { return refused() > 0 })
	joinMany(t, host, "two", "239.7.0.0", 1)
	expect.Eventually(t, "another host joins", func() bool { return slices.Contains(joinedOn(t, p.b, "lan"), "239.7.0.0") })
	expect.Named(t, "groups", len(joinedOn(t, p.b, "lan")), share+1)
	c := p.crossing(t)
	c.arrives(t, "10.0.1.1", "239.5.31.255", 9)
	c.arrives(t, "10.0.1.1", "239.7.0.0", 9)
	c.isDropped(t, "10.0.1.1", "239.6.0.0", 9, p.b, "no-receiver")
}
