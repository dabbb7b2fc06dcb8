//go:build linux

package discovery_test

import (
	"fmt"
	"testing"

	"golang.org/x/sys/unix"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// forbidFragments sets DF, and keeps the host from fragmenting after a Packet Too Big.
func forbidFragments(t *testing.T, s *harness.Stream) {
	expect.NoError(t, expect.Value(s.Conn.SyscallConn())(t).Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO)
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_DO) // fails for IPv4
	}))
}

// fragmentedAbove returns the mark on a group's flow at its ingress, or zero.
func (c *campus) fragmentedAbove(router, group string) int {
	for key, flow := range c.nodes[router].Get(c.t, "/mrh/flows").GetFlows().Flow {
		if key.Group == group && key.Direction == gen.Mrh_FlowDirection_ingress {
			return int(flow.GetState().GetFragmentedAbove())
		}
	}
	c.t.Fatalf("%s lists no flow of %s", router, group)
	return 0
}

func (c *campus) awaitMTU(router string, mtu uint32, ends int) {
	expect.Eventually(c.t, fmt.Sprint(router, " knows of an MTU of ", mtu), func() bool {
		found := 0
		for _, n := range c.nodes[router].Get(c.t, "/mrh/learned").GetLearned().GetNodes().Node {
			for _, l := range n.GetOrCreateLinks().Link {
				if l.GetState().GetMtu() == mtu {
					found++
				}
			}
		}
		return found == ends
	})
}

func TestWhatFitsTheHostsLinksCrossesANarrowLinkFurtherOn(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		c := newCampus(t)
		c.chain("in", "mid", "far")
		c.Cable("mid:eth3", "near:eth1")
		c.Machine("far").Run(t, "ip link set eth1 mtu 1280") // only the receiving end knows
		c.start("in mid near far", "--datapath", string(datapath))
		c.agree("in mid near far", 3)
		c.awaitMTU("in", 1280, 1)

		for group, headers := range map[string]int{"239.1.0.1": 20 + 8, "ff0e::1": 40 + 8} {
			s := c.stream(group, "in", "near", "far")
			forbidFragments(t, s)
			for i := range 300 { // short datagrams, which stay in the kernel, must not overtake
				s.Size = []int{100, 1500 - headers, 1500 - headers, 4, 1000 + i}[i%5]
				if expect.NoError(t, s.Send(t.Context(), 1, 0)); i%50 == 0 {
					s.Lossless(t, host("near"), host("far"))
				}
			}
			s.Burst(t, 0, host("near"), host("far"))

			fits := c.fragmentedAbove("in", group)
			before := c.self("in").GetCounters().GetFragmented()
			for i, size := range []int{fits, fits + 1} {
				s.Size = size - headers
				s.Deliver(t, 1, host("near"), host("far"))
				expect.Named(t, fmt.Sprint("datagrams cut, up to ", size, " bytes"), c.self("in").GetCounters().GetFragmented()-before, uint64(i))
			}
		}

		s := c.stream("239.1.0.2", "in", "near")
		s.Size = 1316
		s.Deliver(t, 10, host("near"))
		expect.Named(t, "the mark on a flow that avoids the narrow link", c.fragmentedAbove("in", "239.1.0.2"), 0)

		c.Machine("near").Run(t, "ip link set eth1 mtu 1300")
		c.awaitMTU("in", 1300, 1)
		expect.Eventually(t, "a running flow follows the MTU", func() bool {
			expect.NoError(t, s.Send(t.Context(), 1, 0))
			return c.fragmentedAbove("in", "239.1.0.2") != 0
		})
		stop := harness.SendInBackground(t, s.Sender)
		s.AwaitMore(t, 10, host("near"))
		stop()

		c.Machine("in").Run(t, "ip link set lan mtu 9000")
		c.Machine("in-host").Run(t, "ip link set eth0 mtu 9000")
		s = c.stream("239.1.0.3", "in", "far")
		s.Size = 8000
		expect.NoError(t, expect.Value(s.Conn.SyscallConn())(t).Control(func(fd uintptr) {
			expect.NoError(t, unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT))
		}))
		s.Deliver(t, 10, host("far")) // as IPv4 fragments, since the receiver's link is narrower

		c.Machine("far-host").Run(t, "ip link set eth0 mtu 9000")
		c.Machine("far").Run(t, "ip link set lan mtu 9000")
		expect.Eventually(t, "far has its new MTU", func() bool {
			return c.nodes["far"].Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("lan").GetState().GetMtu() == 9000
		})
		forbidFragments(t, s)
		s.Deliver(t, 10, host("far"))
	})
}
