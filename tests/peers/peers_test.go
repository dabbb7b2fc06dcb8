//go:build linux

// Package peers_test runs nodes that only unicast joins.
package peers_test

import (
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/sites"
)

func TestMain(m *testing.M) { harness.Main(m) }

func newInternet(t *testing.T, ipv6 bool) *sites.Internet {
	t.Parallel()
	testenv.Root(t)
	return sites.New(t, harness.Binary(t), ipv6)
}

func show(t *testing.T, n *sites.Internet, machine string) string {
	return n.Machine(machine).Run(t, "%s show links --target %s", harness.Binary(t), n.Nodes[machine].Target)
}

func awaitReason(t *testing.T, n *sites.Internet, machine, reason string) {
	t.Helper()
	expect.Eventually(t, machine+" shows "+reason, func() bool { return strings.Contains(show(t, n, machine), reason) })
}

func checkNothingIsLeft(t *testing.T, n *sites.Internet, machine string) {
	t.Helper()
	expect.Named(t, "left on "+machine, n.Machine(machine).Run(t, "ip link show type vxlan; nft list ruleset"), "")
}

// lossless checks that a stream notices nothing of an event.
func lossless(t *testing.T, s *harness.Stream, to string, event func()) {
	t.Helper()
	stop := harness.SendInBackground(t, s.Sender)
	s.AwaitMore(t, 20, to)
	event()
	s.AwaitMore(t, 200, to)
	stop()
	s.Lossless(t, to)
}

// isData reports whether a frame is VXLAN in IPv4, around a datagram of some size that was not cut.
func isData(frame []byte, size int) bool {
	return len(frame) > size && len(frame) < size+300 && frame[14+20+8] == 0x08
}

// sourcePorts sends one datagram of each of 16 flows, and returns from how many ports they reach a device.
func sourcePorts(t *testing.T, n *sites.Internet, prefix, from, to, device string) int {
	const size, sourcePortAt = 777, 14 + 20
	tap, ports := n.Tap(t, device), map[string]bool{}
	for i := range 16 {
		s := n.Stream(fmt.Sprint(prefix, i), sites.Host(from), sites.Host(to))
		s.Size = size
		s.Deliver(t, 1, sites.Host(to))
		for _, frame := range tap.Drain() {
			if isData(frame, size) {
				ports[string(frame[sourcePortAt:][:2])] = true
			}
		}
	}
	return len(ports)
}

// closeFirewall drops all input to a machine but replies, and what the manual's rules admit from one on.
func closeFirewall(t *testing.T, n *sites.Internet, machine string, firstRule int) {
	rules := regexp.MustCompile(`(?m)^nft insert .*`).FindAllString(expect.File(t, testenv.Path("docs/reference/peers.md")), -1)
	n.Machine(machine).Run(t, "nft 'table inet filter { chain input { type filter hook input priority 0; policy drop; ct state established accept; }; }'; %s",
		strings.Join(rules[firstRule:], ";"))
}

// checkBursts checks that bursts arrive in order, and come to stay in the kernel of every node.
func checkBursts(t *testing.T, n *sites.Internet, from, to string) {
	inUserSpace := func() (sum uint64) {
		for _, node := range n.Nodes {
			sum += node.Get(t, "/mrh/node/state/counters").GetNode().GetState().GetCounters().GetSocketPackets()
		}
		return sum
	}
	for _, group := range []string{"239.99.0.1", "ff3e::99:1"} {
		s := n.Stream(group, sites.Host(from), sites.Host(to))
		s.Size = 1000
		expect.Eventually(t, "bursts stay in the kernel", func() bool {
			before := inUserSpace()
			s.SendMixed(t, sites.Host(to))
			return inUserSpace() == before
		})
	}
}

func TestThreeSitesOfTheGuide(t *testing.T) {
	n := newInternet(t, false)
	n.Attach("a")
	n.AttachBehindNAT("b")
	for _, site := range []string{"a", "b", "hub"} {
		n.AddHost(site)
	}
	closeFirewall(t, n, "hub", 0)
	closeFirewall(t, n, "a", 1)
	n.Start("a", "site")
	n.Start("b", "site")
	awaitReason(t, n, "b", "does not answer")
	n.Start("hub", "hub", "--customer", "eth1")
	n.Await(2, sites.MTU)
	if links := show(t, n, "b"); !regexp.MustCompile(`mrh-peer0 .* up .* hub.example.net +-\n`).MatchString(links) {
		t.Errorf("b shows:\n%s", links)
	}
	n.CheckFullSize("a", "b", "hub")
	n.CheckVideo(expect.Timeout, "b", "a", "hub")
	checkBursts(t, n, "a", "b")
	expect.Eventually(t, "the tunnel is measured, and has lost nothing", func() bool {
		lost := n.Nodes["b"].Get(t, "/mrh/links").GetLinks().GetLink(2).GetState().GetCounters().LostPackets
		return lost != nil && *lost == 0
	})
	n.Machine("nat").Run(t, "nft --check '%s'", n.Machine("hub").Run(t, "nft list table inet mrh-nos-peers-9341")) // an operator may save the rules

	if spread := sourcePorts(t, n, "239.3.0.", "a", "b", "internet:a"); spread < 4 {
		t.Errorf("16 flows from a leave by %d ports", spread)
	}
	expect.Named(t, "ports toward a firewall", sourcePorts(t, n, "239.5.0.", "hub", "a", "a:eth0"), 1)
	expect.Named(t, "ports through the NAT", sourcePorts(t, n, "239.4.0.", "b", "a", "internet:nat"), 1)

	n.Nodes["b"].Stop()
	checkNothingIsLeft(t, n, "b")
	expect.Eventually(t, "the hub has removed its end", func() bool { return len(n.Peers("hub")) == 1 })
	n.Nodes["hub"].Set(t, gnmiclient.Delete("/mrh/peering"))
	n.Machine("hub").Run(t, "nft delete table inet filter")
	checkNothingIsLeft(t, n, "hub")
}

func TestALinkFollowsNATAddressesNamesAndTheMTU(t *testing.T) {
	testenv.Long(t, "it waits for links to fall silent")
	n := newInternet(t, false)
	n.AttachBehindNAT("site")
	n.AddHost("hub")
	n.AddHost("site")
	// The hub's own choice of a source would be its first address.
	n.Machine("hub").Run(t, "ip address add 198.51.1.3/24 dev eth0")
	n.NameHub("198.51.1.3")
	n.Start("hub", "hub", "--customer", "eth1")
	n.Start("site", "site")
	groups, mtu := 0, sites.MTU
	carries := func(when string, holds func(hub, site *gen.Mrh_Mrh_Peering_Peers_Peer_State) bool) {
		t.Helper()
		expect.Eventually(t, when, func() bool {
			hub, site := n.Peers("hub"), n.Peers("site")
			return len(hub) == 1 && holds(hub[0], site[0])
		})
		n.Await(1, mtu)
		for from, to := range map[string]string{"hub": "site", "site": "hub"} {
			groups++
			s := n.Stream(fmt.Sprint("239.1.1.", groups), sites.Host(from), sites.Host(to))
			s.Size = 1500 - 28
			s.Deliver(t, 20, sites.Host(to))
		}
	}
	type peer = *gen.Mrh_Mrh_Peering_Peers_Peer_State
	carries("at first", func(hub, _ peer) bool { return hub.GetLocalAddress() == "198.51.1.3" })

	// Linux forgets the mappings of an address that is removed.
	n.Machine("nat").Run(t, "ip address del 198.51.2.2/24 dev eth0; ip address add 198.51.2.9/24 dev eth0; ip route add default via 198.51.2.1")
	carries("the NAT has another address and port", func(hub, _ peer) bool { return hub.GetRemoteAddress() == "198.51.2.9" })
	n.Machine("site").Run(t, "ip address flush dev eth0; ip address add 192.168.0.7/24 dev eth0; ip route add default via 192.168.0.1")
	carries("the site has another address", func(_, site peer) bool { return site.GetLocalAddress() == "192.168.0.7" })
	n.NameHub("198.51.1.2")
	n.Machine("hub").Run(t, "ip address del 198.51.1.3/24 dev eth0")
	carries("the hub has another address", func(_, site peer) bool { return site.GetRemoteAddress() == "198.51.1.2" })

	for _, mtu = range []int{1280, 1500} {
		n.Machine("internet").Run(t, "ip link set dev hub mtu %d; ip link set dev nat mtu %[1]d", mtu)
		carries("the MTU has changed", func(peer, peer) bool { return true })
		expect.Equal(t, int(n.Nodes["site"].Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("mrh-peer0").GetState().GetMtu()), mtu-50)
	}
	n.CheckNoFragments()
}

func TestTunnelsOutlastARestart(t *testing.T) {
	n := newInternet(t, false)
	n.Attach("a")
	n.AttachBehindNAT("b")
	n.Start("hub", "hub", "--keep-forwarding")
	for _, site := range []string{"a", "b"} {
		n.AddHost(site)
		n.Start(site, "site", "--keep-forwarding")
	}
	n.Await(2, sites.MTU)
	lossless(t, n.Stream("239.1.1.1", sites.Host("a"), sites.Host("b")), sites.Host("b"), func() {
		for _, machine := range []string{"hub", "a", "b"} {
			node := n.Nodes[machine]
			node.Kill()
			node.Start(t)
			n.Await(2, sites.MTU)
			node.Stop()
			node.Start(t)
			n.Await(2, sites.MTU)
		}
	})

	n.Nodes["hub"].Stop()
	expect.Contains(t, n.Machine("hub").Run(t, "%s stop-forwarding", harness.Binary(t)), "mrh-peer0: stopped", "mrh-peer1: stopped")
	expect.NoError(t, syscall.Kill(n.Nodes["a"].PID(), syscall.SIGINT))
	<-n.Nodes["a"].Exited()
	b := n.Nodes["b"]
	b.Kill()
	i := slices.Index(b.Command, "--peer")
	b.Command = slices.Delete(b.Command, i, i+2)
	b.Start(t)
	for machine := range n.Nodes {
		checkNothingIsLeft(t, n, machine)
	}
}

// Each of three machines names all three, and none accepts others.
func TestAMeshOfCloudMachinesOverIPv6(t *testing.T) {
	n := newInternet(t, true)
	others := n.Attach("a") + ",[" + n.Attach("b") + "]:9341"
	n.Machine("internet").Run(t, "ip link set dev hub mtu 1280; ip link set dev a mtu 1280; ip link set dev b mtu 1280")
	n.Start("hub", "cloud", "--peer", others)
	n.Start("a", "cloud", "--peer", others, "--keep-forwarding")
	n.Start("b", "cloud", "--peer", others, "--datapath", "socket")
	for machine, self := range map[string]string{"hub": "hub.example.net", "a": "2001:db8:2::2", "b": `[2001:db8:3::2\]:9341`} {
		awaitReason(t, n, machine, "it is this node")
		n.Nodes[machine].Set(t, gnmiclient.Delete("/mrh/peering/peers/peer[address="+self+"]"))
	}
	n.Await(3, 1280)
	for group, size := range map[string]int{"239.1.1.1": 1500 - 28, "ff1e::1": 1500 - 48} {
		s := n.Stream(group, "a:mrh0", "b:mrh0", "hub:mrh0")
		s.Size = size
		s.Deliver(t, 50, "b:mrh0", "hub:mrh0")
	}
	for i, scheme := range []string{"flexbits", "linkno", "adaptive", "rbs"} {
		group := fmt.Sprint("239.2.0.", i)
		n.Nodes["a"].Set(t, harness.Update("/mrh/trees/tree[name="+scheme+"]/config", fmt.Sprintf(`{"group": %q, "scheme": %q, "egresses": ["b"]}`, group, scheme)))
		n.Stream(group, "a:mrh0", "b:mrh0").Deliver(t, 20, "b:mrh0")
	}
	n.CheckNoFragments()

	expect.Eventually(t, "both of a's links have a backup path", func() bool { return strings.Count(show(t, n, "a"), " ready ") == 2 })
	s := n.Stream("239.3.0.1", "a:mrh0", "b:mrh0")
	defer harness.SendInBackground(t, s.Sender)()
	s.AwaitMore(t, 20, "b:mrh0")
	n.Machine("internet").Run(t, "nft add rule inet internet through iifname '{a, b}' oifname '{a, b}' drop")
	awaitReason(t, n, "a", "stopped answering")
	s.AwaitMore(t, 200, "b:mrh0")
}

func TestDataIsTakenOnlyFromThePeersAddress(t *testing.T) {
	n := newInternet(t, false)
	n.Attach("site")
	n.Attach("other")
	n.AddHost("hub")
	n.AddHost("site")
	hub := n.Start("hub", "hub", "--customer", "eth1")
	n.Start("site", "site")
	n.Await(1, sites.MTU)

	s, tap := n.Stream("239.1.1.1", sites.Host("site"), sites.Host("hub")), n.Tap(t, "internet:site")
	s.Size = 777
	s.Deliver(t, 1, sites.Host("hub"))
	frames := tap.Drain()
	data := frames[slices.IndexFunc(frames, func(frame []byte) bool { return isData(frame, s.Size) })][14+20+8:]
	sendFrom := func(machine, port string, payload []byte) {
		expect.NoError(t, n.Machine(machine).Do(func() error {
			conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.MustParseAddrPort("198.51.1.2:"+port)))
			if err == nil {
				defer conn.Close()
				_, err = conn.Write(payload)
			}
			return err
		}))
	}
	isRefused := func(count uint64) {
		t.Helper()
		sendFrom("other", "9341", data)
		sendFrom("other", regexp.MustCompile(`dstport (\d+)`).FindStringSubmatch(n.Machine("hub").Run(t, "ip -d link show mrh-peer0"))[1], data)
		sendFrom("other", "9341", []byte("hello"))
		expect.Eventually(t, "the drops are counted", func() bool {
			drops := hub.Get(t, "/mrh/peering").GetPeering().GetState().GetDrops()
			return drops.GetForeignData() >= 2*count && drops.GetMalformed() >= count
		})
		s.Deliver(t, 1, sites.Host("hub"))
		expect.Equal(t, s.Receivers[sites.Host("hub")].Tally().Duplicates, 0)
	}
	isRefused(1)

	// The node undoes what others do to its table and its device.
	n.Machine("hub").Run(t, "nft flush ruleset; ip link del mrh-peer0")
	expect.Eventually(t, "the device is back", func() bool { return strings.Contains(n.Machine("hub").Run(t, "ip link"), "mrh-peer0") })
	n.Await(1, sites.MTU)
	isRefused(2)

	sendFrom("site", "9341", data)
	expect.Eventually(t, "the same bytes pass from the peer's address", func() bool { return s.Receivers[sites.Host("hub")].Tally().Duplicates == 1 })
}

func TestPeersThatCannotLinkSayWhy(t *testing.T) {
	n := newInternet(t, false)
	address := n.Attach("site")
	var taken net.PacketConn
	expect.NoError(t, n.Machine("site").Do(func() (err error) { taken, err = net.ListenPacket("udp", ":9341"); return err }))
	defer taken.Close()
	hub := n.Start("hub", "site", "--peer", "nobody.example.net")
	site := n.Start("site", "site")
	awaitReason(t, n, "hub", "its name has no address")
	awaitReason(t, n, "site", "address already in use")
	site.Set(t, harness.Update("/mrh/peering/config/port", "4000"))
	awaitReason(t, n, "site", "--accept-peers")
	expect.Error(t, hub.Client.Set(harness.Context(t), harness.Update("/mrh/peering/peers/peer[address=a b]/config/address", `"a b"`)), "HOST[:PORT]")
	expect.Error(t, hub.Client.Set(harness.Context(t), harness.Update("/mrh/node/discovery/config/enabled", "false")), "peers need")
	hub.Set(t, gnmiclient.Delete("/mrh/peering"), harness.Update("/mrh/peering/peers/peer[address="+address+":4000]/config/address", `"`+address+`:4000"`))
	n.Await(1, sites.MTU)

	output, err := exec.Command(harness.Binary(t), "run", "--accept-peers").CombinedOutput()
	expect.Error(t, err)
	expect.Contains(t, string(output), "needs --key-file")
}
