//go:build linux

package discovery_test

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const cniPath = "/usr/lib/cni"

// cni has a real CNI plugin add a container to the router b, or delete it.
func (c *campus) cni(command, plugin, container string) {
	c.t.Helper()
	if _, err := os.Stat(filepath.Join(cniPath, plugin)); err != nil {
		c.t.Skip("the CNI plugins are not installed:", err)
	}
	subnet := map[string]string{"ptp": "10.1.0.0/16", "bridge": "10.2.0.0/16"}[plugin]
	network := fmt.Sprintf(`{"cniVersion": "1.0.0", "name": %q, "type": %[1]q, "isGateway": true,
		"ipam": {"type": "host-local", "subnet": %q, "dataDir": %q, "routes": [{"dst": "0.0.0.0/0"}]}}`, plugin, subnet, filepath.Dir(c.key))
	c.Machine("b").Run(c.t, "echo '%s' | CNI_COMMAND=%s CNI_CONTAINERID=%s CNI_NETNS=%s CNI_IFNAME=eth0 CNI_PATH=%s %[5]s/%s",
		network, command, container, c.Machine(container).Namespace, cniPath, plugin)
}

func TestContainersComeAndGoWithoutASet(t *testing.T) {
	testenv.Long(t, "it starts 250 containers")
	c := newCampus(t)
	c.chain("a", "b")
	c.start("a")
	c.start("b", "--customer", "veth*")
	c.agree("a b", 1)
	const group, containers = "239.1.1.1", 250
	s := c.stream(group, "a", "b")
	ctx, stop := context.WithCancel(t.Context())
	sent := make(chan error)
	go func() { sent <- s.Send(ctx, 10_000, 50*time.Millisecond) }()

	var names []string
	var waits []time.Duration
	for i := range containers {
		name := fmt.Sprint("container", i)
		c.cni("ADD", "ptp", name)
		began := time.Now()
		names, s.Receivers[name] = append(names, name), harness.Join(t, c.End(name+":eth0"), group, netip.Addr{})
		if i%25 == 24 {
			s.AwaitMore(t, 1, name)
			waits = append(waits, time.Since(began).Round(time.Millisecond))
		}
	}
	t.Log("from the plugin's end to the first datagram, for every 25th container:", waits)
	s.AwaitMore(t, 1, names...)
	stop()
	expect.NoError(t, <-sent)
	s.Lossless(t, host("b"))
	time.Sleep(harness.StrayWait) // Deliver must not count a late datagram of those
	s.Deliver(t, 10, append(names, host("b"))...)

	for _, name := range names[:5] {
		c.cni("DEL", "ptp", name)
	}
	expect.Eventually(t, "their interfaces are gone", func() bool {
		const others = 4 // eth*, eth1, lan and veth*
		return len(c.nodes["b"].Get(t, "/mrh/interfaces/interface/state/name").GetInterfaces().Interface) == containers-5+others
	})
	expect.Named(t, "history", len(c.nodes["b"].Get(t, "/mrh/history").GetHistory().Configuration), 1)
}

func TestAMasqueradingBridgeLeavesSourceAddressesAlone(t *testing.T) {
	c := newCampus(t)
	c.chain("a", "b")
	c.start("a")
	c.start("b", "--customer", "cni*,veth*")
	// As in Docker's rule, what stays on the bridge is left out. Linux would else masquerade IGMP reports, and drop those that clash.
	c.Machine("b").Run(t, "nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; "+
		"add rule ip nat out ip saddr 10.2.0.0/16 oifname != cni0 masquerade'")
	c.cni("ADD", "bridge", "sender")
	c.cni("ADD", "bridge", "listener")
	c.agree("a b", 1)

	inward := c.Stream(t, "239.1.1.1", host("a"), "listener:eth0")
	outward := c.Stream(t, "239.1.1.2", "sender:eth0", "listener:eth0")
	outward.Receivers[host("a")] = harness.Join(t, c.End(host("a")), "239.1.1.2", netip.MustParseAddr("10.2.0.2"))
	for _, s := range []*harness.Stream{inward, outward} {
		stop, receivers := harness.SendInBackground(t, s.Sender), slices.Collect(maps.Keys(s.Receivers))
		s.AwaitMore(t, 10, receivers...)
		stop()
		time.Sleep(harness.StrayWait) // Deliver must not count a late datagram of those
		s.Deliver(t, 50, receivers...)
	}
}
