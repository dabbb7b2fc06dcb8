//go:build linux

package vm_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// testTunnels has the spokes s1 and s2 share one WireGuard device of a hub, which allows each only its
// own address. The node far is behind s2, over GRE. Its host is behind GRE too, and that of s1 behind WireGuard.
func testTunnels(t *testing.T, binary string) {
	g := &guest{Network: testnet.New(t)}
	g.Binary = binary
	dir, machines := t.TempDir(), []string{"hub", "s1", "s2", "far", "h1", "h2"}
	var ports []string
	for _, name := range machines {
		ports = append(ports, name+":wan")
	}
	g.Switch("internet", testnet.Bridge{}, ports...)
	public := map[string]string{}
	for i, name := range machines {
		g.Machine(name).Address(t, "wan", fmt.Sprintf("198.51.100.%d/24", i+1), fmt.Sprintf("2001:db8:f::%d/64", i+1))
		if name != "far" && name != "h2" {
			public[name] = strings.TrimSpace(g.Machine(name).Run(t, "wg genkey | tee %s/%s | wg pubkey", dir, name))
		}
	}
	wireguard := func(name, device string, port int, peers string, addresses ...string) {
		g.Machine(name).Run(t, "ip link add %s type wireguard; wg set %[1]s listen-port %d private-key %s/%s %s", device, port, dir, name, peers)
		g.Machine(name).Address(t, device, addresses...)
	}
	peer := func(name, endpoint, allowed string) string {
		return fmt.Sprintf(" peer %s endpoint 198.51.100.%s allowed-ips %s", public[name], endpoint, allowed)
	}
	wireguard("hub", "core0", 1, peer("s1", "2:1", "fd00::11/128")+peer("s2", "3:1", "fd00::12/128"), "fd00::1/64")
	wireguard("s1", "core0", 1, peer("hub", "1:1", "fd00::1/128,ff02::1/128"), "fd00::11/64")
	wireguard("s2", "core0", 1, peer("hub", "1:1", "fd00::1/128,ff02::1/128"), "fd00::12/64")
	wireguard("s1", "lan", 2, peer("h1", "5:2", "0.0.0.0/0,::/0"), "10.0.1.2/24")
	wireguard("h1", "eth0", 2, peer("s1", "2:2", "0.0.0.0/0,::/0"), "10.0.1.1/24", "2001:db8:1::1/64")
	g.Machine("s2").Run(t, "ip link add core1 up type gre local 198.51.100.3 remote 198.51.100.4 ttl 64")
	g.Machine("far").Run(t, "ip link add core1 up type gre local 198.51.100.4 remote 198.51.100.3 ttl 64")
	g.Machine("far").Run(t, "ip link add lan up type ip6gre local 2001:db8:f::4 remote 2001:db8:f::6")
	g.Machine("h2").Run(t, "ip link add eth0 up type ip6gre local 2001:db8:f::6 remote 2001:db8:f::4")
	g.Machine("h2").Address(t, "eth0", "10.0.2.1/24", "2001:db8:2::1/64")
	for _, host := range []string{"h1", "h2"} {
		g.Machine(host).Run(t, "ip -6 route del table local ff00::/8 dev wan")
	}

	key := filepath.Join(dir, "key")
	expect.NoError(t, os.WriteFile(key, []byte(strings.Repeat("a", 44)), 0o600))
	nodes := map[string]*testnet.Node{}
	for name, datapath := range map[string]forward.Datapath{"hub": forward.Kernel, "s1": forward.Kernel, "s2": forward.Socket, "far": forward.Kernel} {
		nodes[name] = g.Machine(name).StartNode(datapath, "--name", name, "--key-file", key, "--core", "core*", "--customer", "la*")
	}
	allowPauses(t, nodes)
	for name, links := range map[string]int{"hub": 2, "s2": 2} {
		expect.Eventually(t, "the links of "+name+" have BFD", func() bool {
			up := 0
			for _, l := range nodes[name].Get(t, "/mrh/links").GetOrCreateLinks().Link {
				if l.GetBfd().GetState() != nil && l.GetBfd().GetState().SessionState == gen.Mrh_BfdState_up {
					up++
				}
			}
			return up == links
		})
	}
	for from, to := range map[string]string{"h1:eth0": "h2:eth0", "h2:eth0": "h1:eth0"} {
		for _, s := range g.streams(t, from, to) {
			s.Size = 1200
			// Datagrams follow a new flow's first ones through user space for only 0.5 s, and an emulated CPU
			// can take longer over a burst. So the flow gets its tree first.
			s.Deliver(t, 1, to)
			s.Deliver(t, 50, to)
			s.SendMixed(t, to)
		}
	}
	for _, name := range []string{"hub", "s1", "far"} {
		if got := nodes[name].Get(t, "/mrh/node/state").GetNode().GetState().GetCounters().GetKernelPackets(); got < 100 {
			t.Errorf("%d of 200 datagrams stayed in the kernel of %s", got, name)
		}
	}
}
