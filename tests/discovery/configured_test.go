//go:build linux

package discovery_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const configuredLine = `
nodes:
  - {name: r1, index: 1, address: "2001:db8:f::1", customer-interfaces: [lan]}
  - {name: r2, index: 2, address: "2001:db8:f::2", customer-interfaces: [lan]}
  - {name: r5, index: 4, address: "2001:db8:f::5", customer-interfaces: [lan]}
links:
  - {a: r2, a-interface: eth2, b: r1, b-interface: eth1}
  - {a: r1, a-interface: eth2, b: r5, b-interface: eth1}
trees:
  - {name: all, ingress: r2, group: 239.0.0.0/8, dynamic: true}
`

// startConfigured starts the routers of configuredLine. No device has their addresses.
func (c *campus) startConfigured() {
	for _, router := range []string{"r1", "r2", "r5"} {
		c.addHost(router)
		c.nodes[router] = c.Machine(router).StartNode(forward.Auto, "--key-file", c.key)
	}
	c.Apply(c.t, configuredLine)
}

func TestDiscoveredAndConfiguredNodesShareADomain(t *testing.T) {
	c := newCampus(t)
	c.chain("r2", "r1", "r5")
	c.Cable("r1:eth3", "a:eth1")
	c.chain("b", "c")
	c.Cable("a:eth2", "b:eth1")
	c.start("a b c")
	c.startConfigured()
	c.agree("r1 r2 r5", 2)
	c.lossless("239.1.1.1", "r2", "r5", func() {
		c.nodes["r1"].Set(t, harness.Update("/mrh/interfaces/interface[name=eth3]/config/role", `"core"`), harness.Update("/mrh/node/discovery/config/enabled", "true"))
		c.agree("r1 r2 r5 a b c", 5)
	})
	expect.Named(t, "the configured indexes", c.indexes("r1 r2 r5"), []uint16{1, 2, 4})
	c.stream("239.1.1.2", "r2", "r5", "c").Deliver(t, 20, host("r5"), host("c"))
	c.stream("ff3e::1", "c", "r2").Deliver(t, 20, host("r2"))
	for i, scheme := range []string{"linkno", "adaptive", "rbs"} {
		group := fmt.Sprint("239.2.0.", i)
		c.nodes["c"].Set(t, harness.Update("/mrh/trees/tree[name="+scheme+"]/config", fmt.Sprintf(`{"group": %q, "scheme": %q, "egresses": ["r1", "r5"]}`, group, scheme)))
		c.stream(group, "c", "r1", "r2", "r5").Deliver(t, 20, host("r1"), host("r5"))
	}
}

func TestSwappedCablesAreNamed(t *testing.T) {
	c := newCampus(t)
	c.Cable("r1:eth1", "r5:eth1")
	c.Cable("r1:eth2", "r2:eth2")
	// With these routes, the kernel finds a neighbor on each link.
	for _, end := range []string{"r2:eth2", "r5:eth1"} {
		machine, device, _ := strings.Cut(end, ":")
		c.Machine(machine).Address(t, device, "fe80::2/64")
	}
	c.Machine("r1").Run(t, "ip route add 2001:db8:f::2 via fe80::2 dev eth1")
	c.startConfigured()
	for number, reason := range map[uint16]string{1: "expected r2 on eth1, found r5", 2: "expected r5 on eth2, found r2"} {
		expect.Eventually(t, reason, func() bool {
			s := c.nodes["r1"].Get(t, "/mrh/links").GetLinks().GetLink(number).GetState()
			return s.OperStatus == gen.Mrh_OperStatus_down && s.GetReason() == reason
		})
		c.awaitLog("r1", reason)
	}
}

func TestFlagsChangeAStoredConfigurationAndKeepWhatSetsAdded(t *testing.T) {
	c := newCampus(t)
	c.start("a")
	n := c.nodes["a"]
	n.Set(t,
		harness.Update("/mrh/interfaces/interface[name=lan]/boundary/send/config/allowed", "false"),
		harness.Update("/mrh/interfaces/interface[name=spare]/config", `{"role": "customer", "may-be-absent": true}`),
		gnmiclient.Delete("/mrh/trees/tree[name=all-ipv6]"))
	restart := func(command []string) *gen.Mrh_Mrh {
		n.Stop()
		n.Command = command
		n.Start(t)
		return n.Get(t, "/mrh")
	}
	configured := func(m *gen.Mrh_Mrh) (names []string) {
		for name, in := range m.GetInterfaces().Interface {
			if in.Config != nil {
				names = append(names, name)
			}
		}
		return slices.Sorted(slices.Values(names))
	}
	expect.Named(t, "history after the same flags", len(restart(n.Command).GetHistory().Configuration), 2)

	m := restart(append(withoutFlag(n.Command, "--core"), "--core", "wan[12]", "--name", "renamed", "--local-interface", "mrh0"))
	expect.Equal(t, configured(m), []string{"lan", "spare", "wan[12]"})
	expect.Equal(t, m.GetNode().GetState().GetName(), "renamed")
	expect.Equal(t, m.GetInterfaces().GetInterface("mrh0").GetState().OperStatus, gen.Mrh_OperStatus_up)
	expect.Named(t, "the boundary", m.GetInterfaces().GetInterface("lan").GetBoundary().GetSend().GetState().GetAllowed(), false)
	expect.Named(t, "trees", len(m.GetTrees().Tree), 1)
	c.awaitLog("a", "the flags change the configuration")

	m = restart(n.Command[:slices.Index(n.Command, "--name")])
	expect.Named(t, "without flags", configured(m), []string{"lan", "spare", "wan[12]"})
	expect.Contains(t, m.GetNode().GetDiscovery().GetState().GetReason(), "needs a key")
}

func TestDiscoveryIsRefusedWithoutAKey(t *testing.T) {
	n := newCampus(t).Machine("a").StartNode(forward.Auto)
	err := n.Client.Set(harness.Context(t), harness.Update("/mrh/interfaces/interface[name=eth*]/config/role", `"core"`), harness.Update("/mrh/node/discovery/config/enabled", "true"))
	expect.Error(t, err, "--key-file")
}
