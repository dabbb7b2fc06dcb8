//go:build linux

package vm_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/frr"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

const pimConfig = `
ip pim rp 203.0.113.1 224.0.0.0/4
interface lan
 ip pim
 ip igmp
interface wan
 ip pim
 ip igmp
`

// testPIM has a and b share a LAN with FRR's pimd, which has the host outside. The hosts of a and b are inside.
func testPIM(t *testing.T, binary string) {
	const outside = "outside:eth0"
	network := testnet.New(t)
	network.Binary = binary
	network.Switch("switch", testnet.Bridge{}, "pim:wan", "a:wan", "b:wan")
	network.Cable("a:core", "b:core")
	network.Cable("pim:lan", outside)
	network.Machine("outside").Address(t, "eth0", "203.0.113.2/24")
	network.Machine("pim").Address(t, "lan", "203.0.113.1/24")
	// A PIM router takes only senders for its own that are in a subnet of the interface.
	network.Machine("pim").Address(t, "wan", "10.1.0.1/16")
	network.Machine("pim").Run(t, "sysctl -w net.ipv4.ip_forward=1")
	pim := frr.StartDaemon(t, network.Machine("pim").Namespace, "pimd", pimConfig)
	key, nodes := filepath.Join(t.TempDir(), "key"), map[string]*testnet.Node{}
	expect.NoError(t, os.WriteFile(key, []byte(strings.Repeat("a", 44)), 0o600))
	for i, name := range []string{"a", "b"} {
		network.Cable(name+":lan", name+"-host:eth0")
		network.Machine(name+"-host").Address(t, "eth0", fmt.Sprintf("10.1.%d.2/24", i+1))
		network.Machine(name).Address(t, "wan", fmt.Sprintf("10.1.0.%d/24", i+2))
		nodes[name] = network.Machine(name).StartNode(forward.Kernel, "--low-memory", "--name", name, "--key-file", key, "--core", "core", "--customer", "lan", "--upstream", "wan")
	}
	activeFor := func(name string) string {
		return nodes[name].Get(t, "/mrh/interfaces/interface/proxy").GetInterfaces().GetInterface("wan").GetProxy().GetState().GetActiveNode()
	}
	expect.Eventually(t, "the nodes agree", func() bool { return activeFor("a") != "" && activeFor("a") == activeFor("b") })

	check := func(groups string) {
		for i, hosts := range [][]string{{outside, "a-host:eth0", "b-host:eth0"}, {"a-host:eth0", outside, "b-host:eth0"}, {"b-host:eth0", outside, "a-host:eth0"}} {
			s := network.Stream(t, fmt.Sprint(groups, i+1), hosts[0], hosts[1:]...)
			// PIM loses a flow's first datagrams.
			expect.Eventually(t, "the stream from "+hosts[0]+" arrives", func() bool {
				expect.NoError(t, s.Send(t.Context(), 1, 0))
				time.Sleep(harness.StrayWait)
				return s.Receivers[hosts[1]].Tally().Distinct > 2 && s.Receivers[hosts[2]].Tally().Distinct > 2
			})
			time.Sleep(time.Second) // Deliver must not count a late one of those
			s.Deliver(t, 100, hosts[1:]...)
		}
	}
	check("239.1.1.")
	first := activeFor("a")
	second := map[string]string{"a": "b", "b": "a"}[first]
	network.Machine(first).Run(t, "ip link set wan down")
	expect.Eventually(t, "the standby takes over", func() bool { return activeFor(second) == second })
	check("239.1.2.")

	for name, n := range nodes {
		expect.Named(t, "datagrams that came round to "+name, n.Drops(t)["looped"], 0)
	}
	wan := expect.Value(frr.Show[map[string]struct{ Querier bool }](pim, "ip igmp interface"))(t)["wan"]
	expect.Named(t, "pimd is the querier", wan.Querier, true)
}
