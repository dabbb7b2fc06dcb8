//go:build linux

package discovery_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/loss"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// awaitLosses waits until each link of some routers is measured, and has lost exactly what is given for its
// "router:device", or else nothing.
func (c *campus) awaitLosses(routers string, want map[string]uint64) {
	c.t.Helper()
	var got map[string]uint64
	var unmeasured []string
	defer func() {
		if c.t.Failed() {
			c.t.Log("lost:", got, "not measured:", unmeasured)
		}
	}()
	expect.Eventually(c.t, fmt.Sprint("the losses are ", want), func() bool {
		got, unmeasured = map[string]uint64{}, nil
		for router := range strings.FieldsSeq(routers) {
			for _, l := range c.nodes[router].Get(c.t, "/mrh/links").GetLinks().Link {
				switch s, end := l.GetState(), router+":"+l.GetState().GetInterface(); {
				case !s.GetDiscovered() || s.OperStatus != gen.Mrh_OperStatus_up:
				case s.LossPpm == nil || s.GetCounters().LostPackets == nil:
					unmeasured = append(unmeasured, end)
				case s.GetCounters().GetLostPackets() > 0:
					got[end] = s.GetCounters().GetLostPackets()
				}
			}
		}
		return len(unmeasured) == 0 && maps.Equal(got, want)
	})
}

// awaitMissing waits until a router's only link has counted all that its host misses of a stream, and returns that.
func (c *campus) awaitMissing(s *harness.Stream, router string) (missing uint64) {
	var counted uint64
	defer func() { c.t.Log(router, "misses", missing, "and has counted", counted) }()
	expect.Eventually(c.t, "what the queue dropped is counted", func() bool {
		missing = uint64(s.Sent() - s.Receivers[host(router)].Tally().Distinct)
		counted = c.nodes[router].Get(c.t, "/mrh/links").GetLinks().GetLink(2).GetState().GetCounters().GetLostPackets()
		return missing > 0 && counted == missing
	})
	return missing
}

// dropEvery has a switch drop the first of every n packets with a routing header, until mend is called.
func dropEvery(t *testing.T, n int, in *testnet.Machine) (mend func()) {
	in.Run(t, "nft 'add table bridge t; add chain bridge t c { type filter hook forward priority 0; }; "+
		"add rule bridge t c ip6 nexthdr 43 numgen inc mod %d == 0 drop'", n)
	return func() { in.Run(t, "nft delete table bridge t") }
}

func (c *campus) flow(router, group string) *gen.Mrh_Mrh_Flows_Flow_State {
	for key, flow := range c.nodes[router].Get(c.t, "/mrh/flows").GetFlows().Flow {
		if key.Group == group && key.Direction == gen.Mrh_FlowDirection_ingress {
			return flow.GetState()
		}
	}
	return nil
}

func (c *campus) awaitFlow(router, group, want string) {
	c.t.Helper()
	expect.Eventually(c.t, group+" is "+want, func() bool {
		f := c.flow(router, group)
		return fmt.Sprint(f.GetStatus(), " unreached ", f.GetUnreachedEgresses(), " lossy ", f.GetLossyEgresses()) == want
	})
}

func TestALinkThatLosesPacketsSaysHowMany(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		const all, group = "in mid far near", "239.1.1.1"
		c := newCampus(t)
		c.chain("in", "mid", "near")
		ethernet := c.Switch("switch", testnet.Bridge{}, "mid:eth3", "far:eth1")
		c.start(all, "--datapath", string(datapath))
		c.agree(all, 3)
		c.awaitLosses(all, nil)
		s := c.stream(group, "in", "far", "near")
		s.Deliver(t, 500, host("far"), host("near"))
		c.awaitFlow("in", group, "active unreached [] lossy []")

		mend := dropEvery(t, 100, ethernet)
		for range 2000 / 50 {
			expect.NoError(t, s.Send(t.Context(), 50, 0))
			s.Receivers[host("near")].Await(harness.Context(t), s.Sent())
		}
		c.awaitLosses(all, map[string]uint64{"far:eth1": 20})
		mend()
		expect.Named(t, "datagrams missing at the host", s.Sent()-s.Receivers[host("far")].Tally().Distinct, 20)
		c.awaitFlow("in", group, "degraded unreached [] lossy [far]")
		expect.Contains(t, c.nodes["in"].Get(t, "/mrh/trees").GetTrees().GetTree("all-ipv4").GetState().GetReason(), `of "mid" loses 0.`, `to "far"`)
		expect.Contains(t, c.command("far", "show", "links").OK(t), " 20 ", "% of the neighbor's packets")
		ping := c.command("in", "ping", "--group", group, "--wait", "20s")
		expect.Contains(t, words(ping.Stdout), "far 3/3 link 2 of far loses 0.", "of the packets from mid near 3/3 ok")
		expect.Contains(t, ping.Stderr, "1 of 2 egresses lie behind a link that loses packets")

		// The sender's own queue overflows.
		c.Machine("mid").Run(t, "tc qdisc add dev eth2 root tbf rate 1mbit burst 2000 limit 30000")
		s.Size = 1000
		expect.NoError(t, s.Send(t.Context(), 100, 0))
		missing := c.awaitMissing(s, "near")
		c.awaitLosses(all, map[string]uint64{"far:eth1": 20, "near:eth1": missing})

		c.nodes["far"].Kill()
		expect.Eventually(t, "far is not reached", func() bool { return slices.Equal(c.flow("in", group).GetUnreachedEgresses(), []string{"far"}) })
		c.nodes["mid"].Set(t, gnmiclient.Delete("/mrh/trees/tree"), harness.Update("/mrh/schemes/scheme[name=flexbits]/config/enabled", "false"))
		c.awaitFlow("in", group, "degraded unreached [far near] lossy []")
		expect.Contains(t, c.flow("in", group).GetReason(), `"mid" does not run scheme`)
	})
}

func TestRestartsUnderTrafficAreNoLoss(t *testing.T) {
	const all = "a b c"
	c := newCampus(t)
	c.chain("a", "b", "c")
	c.start(all, "--keep-forwarding")
	c.agree(all, 2)
	c.lossless("239.1.1.1", "a", "c", func() {
		for _, router := range []string{"b", "c"} {
			c.awaitLosses(all, nil)
			c.nodes[router].Kill()
			c.nodes[router].Start(t)
		}
		c.agree(all, 2)
		c.awaitLosses(all, nil)
	})

	c.awaitMarkers("c:eth1")
	c.awaitLosses(all, nil)
}

// awaitMarkers waits until so many have arrived on a device that any loss before them would show.
func (c *campus) awaitMarkers(device string) {
	tap, markers := c.Tap(c.t, device), 0
	expect.Eventually(c.t, "markers arrive", func() bool {
		for _, frame := range tap.DrainAll() {
			if harness.IsMarker(frame) {
				markers++
			}
		}
		return markers >= loss.BusyMarkers
	})
}

// The last node of a backup path sees each packet twice, with and without its repair header.
func TestABackupPathIsMeasuredLikeAnyOther(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		const all = "a b c"
		c := newCampus(t)
		c.chain("c", "a", "b")
		ethernet := c.Switch("switch", testnet.Bridge{}, "c:eth3", "b:eth3")
		c.start(all, "--datapath", string(datapath))
		c.agree(all, 3)
		var direct uint16
		expect.Eventually(t, "the link has a backup path", func() bool {
			for number, l := range c.nodes["a"].Get(t, "/mrh/links").GetLinks().Link {
				if l.GetState().GetInterface() == "eth2" && len(l.GetState().GetBackup().GetPath()) > 0 {
					direct = number
				}
			}
			return direct != 0
		})
		b := c.self("b") // a static entry keeps the tree on that link
		c.nodes["a"].Set(t, harness.Update(fmt.Sprintf("/mrh/nift/entry[index=%d]/config", b.GetIndex()),
			fmt.Sprintf(`{"next-hop-index": %d, "next-hop-address": %q, "link": %d}`, b.GetIndex(), b.GetAddress(), direct)))
		s := c.stream("239.1.1.1", "a", "b")
		c.Machine("a").Run(t, "ip link set eth2 down")
		c.agree(all, 2)
		c.awaitLosses(all, nil)
		s.Deliver(t, 100, host("b"))
		expect.Named(t, "repaired", c.nodes["a"].Get(t, "/mrh/links").GetLinks().GetLink(direct).GetState().GetBackup().GetRepairedPackets(), 100)

		dropEvery(t, 10, ethernet)
		expect.NoError(t, s.Send(t.Context(), 50, 0))
		c.awaitLosses(all, map[string]uint64{"b:eth3": 5})
	})
}
