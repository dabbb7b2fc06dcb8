//go:build linux

package cabled_test

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

const localKey, localLeaf = "local-interface: mrh0", "/mrh/node/config/local-interface"

func deviceNames(t *testing.T, m *testnet.Machine) (names []string) {
	t.Helper()
	expect.NoError(t, m.Do(func() error {
		devices, err := net.Interfaces()
		for _, d := range devices {
			if d.Flags&net.FlagBroadcast != 0 {
				names = append(names, d.Name)
			}
		}
		return err
	}))
	slices.Sort(names)
	return names
}

func TestProgramsOnRoutersSendAndReceive(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		p := newEdgePair(t, datapath)
		// Router a checks sources strictly, and its default route leads elsewhere. Both run DAD.
		expect.NoError(t, p.Machine("a").Sysctl("ipv4/conf/all/rp_filter", "1"))
		p.Machine("a").Run(t, "ip route add default dev core")
		for _, name := range []string{"a", "b"} {
			expect.NoError(t, p.Machine(name).Sysctl("ipv4/conf/default/rp_filter", "1"))
			expect.NoError(t, p.Machine(name).Sysctl("ipv6/conf/default/accept_dad", "1"))
		}
		p.configure(t, localKey, localKey)
		for i, family := range []string{"239.1.1.%d", "ff1e::%d"} {
			fromRouter := p.listen(t, p.boundSender(t, "a:mrh0", fmt.Sprintf(family, 1)), "a:mrh0", "host-a:eth0", "b:mrh0", "b:mrh0", "host-b:eth0")
			deliverToAll(t, fromRouter)
			expect.Equal(t, fromRouter.Conn.LocalAddr().(*net.UDPAddr).IP.String(), []string{"198.18.0.1", "2001:db8::1"}[i])
			fromRouter.Size = 1452
			deliverToAll(t, fromRouter)
			fromRouter.Size = 4000 // the sender fragments it
			deliverToAll(t, fromRouter)
			deliverToAll(t, p.listen(t, harness.Dial(t, p.Machine("host-b").Namespace, fmt.Sprintf(family, 2)), "a:mrh0", "b:mrh0"))
			checkMulticastInterfaceOption(t, p, fmt.Sprintf(family, 3), []string{"198.18.0.2", "2001:db8::2"}[i])
		}
		t.Run("iperf", func(t *testing.T) { checkIperf(t, p) })

		for _, probe := range []string{"192.0.2.1 ipproto udp dport 53", "2001:db8:9::1 ipproto tcp dport 5001"} {
			expect.Contains(t, p.Machine("b").Run(t, "ip route get %s || true", probe), "unreachable")
		}

		const entry = "/mrh/interfaces/interface[name=mrh0]"
		p.a.Set(t, harness.Update(entry+"/config/role", `"customer"`), harness.Update(entry+"/boundary/send/config/allowed", "false"))
		expect.NoError(t, p.boundSender(t, "a:mrh0", "239.1.1.1").Send(harness.Context(t), 1, 0))
		expect.Eventually(t, "the local interface has a boundary", func() bool { return p.a.Drops(t)["boundary"] == 1 })

		// As udev does, soon after a device appears.
		expect.NoError(t, p.Machine("b").Sysctl("ipv4/conf/mrh0/rp_filter", "2"))
		expect.Eventually(t, "rp_filter is off again", func() bool { return p.Machine("b").Run(t, "cat /proc/sys/net/ipv4/conf/mrh0/rp_filter") == "0\n" })
		p.Machine("b").Run(t, "ip link set mrh0 mtu 9000")
		expect.Eventually(t, "the node follows the MTU", func() bool {
			return *p.b.Get(t, "/mrh/interfaces").Interfaces.Interface["mrh0"].State.Mtu == 9000
		})
	})
}

// checkMulticastInterfaceOption sends from an unbound socket on b to a source-specific receiver on a.
func checkMulticastInterfaceOption(t *testing.T, p *edgePair, group, source string) {
	t.Helper()
	r := harness.Join(t, p.End("a:mrh0"), group, netip.MustParseAddr(source))
	expect.Eventually(t, "a has joined", func() bool { return slices.Contains(joinedOn(t, p.a, "mrh0"), group) })
	to := netip.AddrPortFrom(netip.MustParseAddr(group), traffic.Port)
	expect.NoError(t, p.Machine("b").Do(func() error {
		device := expect.Value(net.InterfaceByName("mrh0"))(t)
		conn := expect.Value(net.ListenUDP(map[bool]string{true: "udp4", false: "udp6"}[to.Addr().Is4()], nil))(t)
		defer conn.Close()
		if to.Addr().Is4() {
			expect.NoError(t, ipv4.NewPacketConn(conn).SetMulticastInterface(device))
		} else {
			expect.NoError(t, ipv6.NewPacketConn(conn).SetMulticastInterface(device))
		}
		_, err := conn.WriteToUDPAddrPort((&traffic.Sender{Size: 100}).Next(), to)
		return err
	}))
	expect.Named(t, "the datagram arrives", r.Await(harness.Context(t), 1), true)
}

func checkIperf(t *testing.T, p *edgePair) {
	testenv.Tool(t, "iperf")
	for group, flags := range map[string]string{"239.9.9.9": "-u", "ff1e::99": "-uV"} {
		path := harness.File(t, "server", "")
		out := expect.Value(os.OpenFile(path, os.O_WRONLY, 0))(t)
		cmd := exec.Command("iperf", "-s", flags, "-B", group+"%mrh0")
		cmd.Stdout, cmd.Stderr = out, out
		server := expect.Value(p.Machine("b").Start(cmd))(t)
		t.Cleanup(func() {
			server.Kill()
			out.Close()
			if t.Failed() {
				t.Log(expect.File(t, path))
			}
		})
		expect.Eventually(t, "iperf has joined", func() bool { return slices.Contains(joinedOn(t, p.b, "mrh0"), group) })
		p.command(t, "a", "iperf", flags, "-c", group+"%mrh0", "-t", "0.2", "-b", "2M").OK(t)
		lossless := regexp.MustCompile(` 0/ *\d\d+ \(0%\)`)
		expect.Eventually(t, "iperf reports no loss", func() bool { return lossless.MatchString(expect.File(t, path)) })
	}
}

func TestLocalSocketsSurviveARestart(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		p := newEdgePair(t, datapath, keepFlag)
		p.configure(t, localKey, localKey)
		streams := []*harness.Stream{
			p.listen(t, p.boundSender(t, "a:mrh0", "239.1.1.1"), "b:mrh0"), p.listen(t, p.boundSender(t, "b:mrh0", "ff1e::1"), "a:mrh0"),
		}
		deliver := func() {
			for _, s := range streams {
				deliverToAll(t, s)
			}
		}
		stopForwarding := append(asService(t), harness.Binary(t), "stop-forwarding")
		expect.Contains(t, p.command(t, "b", stopForwarding...).Stderr, `"mrh0": another mrh-nos node is using it`)
		for _, end := range []func(){p.b.Stop, func() { p.b.Kill() }} {
			if end(); datapath == forward.Kernel {
				deliver()
			}
			p.b.Start(t)
			p.b.AwaitLinks(t)
			awaitJoined(t, p.b, "mrh0", "239.1.1.1")
			deliver()
		}

		p.b.Stop()
		expect.Contains(t, p.command(t, "b", stopForwarding...).OK(t), "mrh0: stopped")
		expect.Equal(t, deviceNames(t, p.Machine("b")), []string{"core", "lan"})
		expect.NoError(t, syscall.Kill(p.a.PID(), syscall.SIGINT))
		<-p.a.Exited()
		expect.Equal(t, deviceNames(t, p.Machine("a")), []string{"core", "lan"})
	})
}

func TestLocalInterfaceComesAndGoes(t *testing.T) {
	m := testnet.New(t).Machine("router")
	m.Run(t, "ip link add theirs type veth peer name other")
	n := m.StartNode(forward.Socket)
	named := func(name string) gnmiclient.Op { return harness.Update(localLeaf, fmt.Sprintf("%q", name)) }
	const listAll = "ip -oneline link; ip -4 rule; ip -6 rule"
	atFirst := m.Run(t, listAll)
	refuse := func(cause string, ops ...gnmiclient.Op) {
		t.Helper()
		before := m.Run(t, listAll)
		expect.Error(t, n.Client.Set(harness.Context(t), ops...), cause)
		expect.Equal(t, m.Run(t, listAll), before)
	}
	have := func(names ...string) {
		t.Helper()
		got := slices.DeleteFunc(deviceNames(t, m), func(name string) bool { return strings.HasPrefix(name, "mrh-nos") })
		expect.Equal(t, got, append(names, "other", "theirs"))
	}
	for name, cause := range map[string]string{"theirs": "no node made it", "lo": "no node made it", "a%d": "no name for a device", "all": "reserved"} {
		refuse(cause, named(name))
	}
	refuse("no such network device", named("mrh0"), harness.Update("/mrh/interfaces/interface[name=absent]/config", `{"role": "core"}`))
	refuse("is a core interface", named("mrh0"), harness.Update("/mrh/interfaces/interface[name=mrh0]/config", `{"role": "core"}`))
	// This one fails only once the device exists.
	refuse("add the address", named("mrh0"), harness.Update("/mrh/node/config/address", `"::1"`))

	n.Set(t, named("mrh0"))
	have("mrh0")
	refuse("no node made it", named("theirs"))
	n.Set(t, named("mrh1"))
	have("mrh1")
	m.Run(t, "ip link del mrh1")
	expect.Eventually(t, "the device is back", func() bool { return slices.Contains(deviceNames(t, m), "mrh1") })
	n.Stop()
	have()

	// A stranger's device delays no start, and is left alone.
	m.Run(t, "ip link add mrh1 type bridge")
	n.Start(t)
	expect.Contains(t, expect.File(t, n.Log), "the local interface is absent")
	expect.Contains(t, m.Run(t, "ip link show mrh1"), "state DOWN")
	m.Run(t, "ip link del mrh1")
	expect.Eventually(t, "the node makes its own", func() bool { return slices.Contains(deviceNames(t, m), "mrh1") })

	// A second node may not take it, but clears it away once the first is dead.
	second := m.StartNode(forward.Socket)
	expect.Error(t, second.Client.Set(harness.Context(t), named("mrh1")), "another mrh-nos node is using it")
	second.Stop()
	n.Kill()
	have("mrh1")
	second.Start(t)
	have()

	second.Set(t, named("mrh0"))
	second.Set(t, gnmiclient.Delete(localLeaf))
	expect.Equal(t, m.Run(t, listAll), atFirst)
}
