//go:build linux

package cabled_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/frr"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

const ringOSPF = `router ospf6
 ospf6 router-id 0.0.0.%d
 timers throttle spf 0 10 100
 timers lsa min-arrival 0
exit
interface lo
 ipv6 ospf6 area 0
exit
`

const ringOSPFInterface = `interface %s
 ipv6 ospf6 area 0
 ipv6 ospf6 network point-to-point
 ipv6 ospf6 hello-interval 1
 ipv6 ospf6 dead-interval 3
 ipv6 ospf6 retransmit-interval 1
exit
`

// newOSPFRing is r1 - r2 - r3 - r4 - r1, with addresses only on the loopback devices. FRR gives r1 a
// nexthop group toward r3.
func newOSPFRing(t *testing.T, nexthopCompatMode string) (*testnet.Network, *testnet.Node) {
	n := testnet.New(t)
	var nodes, links []string
	for i := 1; i <= 4; i++ {
		n.Cable(fmt.Sprintf("r%d:east", i), fmt.Sprintf("r%d:west", i%4+1))
		n.Cable(fmt.Sprintf("r%d:lan", i), fmt.Sprintf("r%d:host", i))
		nodes = append(nodes, fmt.Sprintf("{name: r%d, index: %[1]d, address: '2001:db8::%[1]d', customer-interfaces: [lan]}", i))
		links = append(links, fmt.Sprintf("{a: r%d, a-interface: east, b: r%d, b-interface: west}", i, i%4+1))
	}
	for i := 1; i <= 4; i++ {
		m := n.Machine(fmt.Sprint("r", i))
		m.Address(t, "lo", fmt.Sprintf("2001:db8::%d/128", i))
		expect.NoError(t, m.Sysctl("ipv6/conf/all/forwarding", "1"))
		expect.NoError(t, m.Sysctl("ipv4/nexthop_compat_mode", nexthopCompatMode))
		frr.StartDaemon(t, m.Namespace, "ospf6d", fmt.Sprintf(ringOSPF, i)+fmt.Sprintf(ringOSPFInterface, "east")+fmt.Sprintf(ringOSPFInterface, "west"))
		if i > 1 {
			m.StartNode(forward.Socket)
		}
	}
	node := n.Machine("r1").StartNode(forward.Kernel)
	n.Apply(t, fmt.Sprintf("routing: igp\nnodes: [%s]\nlinks: [%s]", strings.Join(nodes, ", "), strings.Join(links, ", ")))
	return n, node
}

// FRR's routes through one neighbor share a nexthop object. r2's own address is the first that the node
// looks up, and its route is the last to go.
func TestTheNIFTFollowsAnIGPWhenARouterFails(t *testing.T) {
	testenv.Long(t, "it waits for OSPF's timers")
	t.Parallel()
	for mode, fail := range map[string]func(n *testnet.Network, t *testing.T, device string){
		"0": func(n *testnet.Network, t *testing.T, device string) {
			expect.NoError(t, n.End("r2:"+device).SetSilent(true))
		},
		"1": func(n *testnet.Network, t *testing.T, device string) {
			n.Machine("r2").Run(t, "ip link set %s down", device)
		},
	} {
		t.Run("nexthop_compat_mode "+mode, func(t *testing.T) {
			t.Parallel()
			n, node := newOSPFRing(t, mode)
			await := func(what string, toR2 uint16) {
				t.Helper()
				expect.Eventually(t, what, func() bool {
					nift := node.Get(t, "/mrh/nift").GetNift()
					hop := func(egress uint16) uint16 { return nift.GetEntry(egress).GetState().GetNextHopIndex() }
					return hop(2) == toR2 && (hop(3) == 4 || hop(3) == 2 && toR2 == 2) && hop(4) == 4
				})
			}
			await("each neighbor is its own next hop", 2)
			fail(n, t, "west")
			await("all go through r4", 4)
			fail(n, t, "east")
			await("only r2 is gone", 0)
		})
	}
}
