//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/ops/controller"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/tests/internal/frr"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// square has a short way from in to far through p, and a long one through q.
// No failure beyond p affects the node near.
//
//	near - in - p - far
//	        \_ q _/
const square = `
nodes: [in, near, far, {name: p, role: transit}, {name: q, role: transit}]
links: [{a: in, b: near}, {a: in, b: p}, {a: p, b: far}, {a: in, b: q}, {a: q, b: far, cost: 2}]
`

func linkState(t *testing.T, l *harness.Lab, a, b string) *gen.Mrh_Mrh_Links_Link_State {
	t.Helper()
	return l.Get(t, a, "/mrh/links").GetLinks().GetLink(uint16(l.End(t, a, b).Number)).GetState()
}

// routeVia gives a node a unicast route to another through one of its neighbors.
func routeVia(t *testing.T, l *harness.Lab, node, to, neighbor string) {
	t.Helper()
	end := l.End(t, node, neighbor)
	expect.NoError(t, end.Namespace.Route(end.Device, netns.Route{To: netip.PrefixFrom(l.Node(to).Address, 128), Via: end.Routes[0].Via, Metric: 9000}))
}

// awaitLinksInUse waits until every node calls its own links up, and avoids none of the domain's.
func awaitLinksInUse(t *testing.T, l *harness.Lab) {
	t.Helper()
	for name, client := range l.Clients {
		expect.Eventually(t, name+" uses every link", func() bool {
			state, err := client.GetData(t.Context(), "/mrh/links/link/state/oper-status", "/mrh/domain/nodes/node/links/link/state/enabled")
			return err == nil && !strings.Contains(state.String(), "false") && !strings.Contains(state.String(), `"down"`)
		})
	}
}

// stopRerouting keeps the trees on their paths, for tests of what carries them until they move. It gives
// the domain's nodes addresses that none has, so that nothing that a node says is matched to the domain.
func stopRerouting(t *testing.T, l *harness.Lab) {
	t.Helper()
	var ops []gnmiclient.Op
	for i, n := range l.Nodes {
		ops = append(ops, harness.Update("/mrh/domain/nodes/node[name="+n.Name+"]/config/address", fmt.Sprintf(`"2001:db8:dead::%x"`, i+1)))
	}
	for _, n := range l.Nodes {
		l.Set(t, n.Name, ops...)
	}
	awaitLinksInUse(t, l)
}

func deliverInEveryScheme(t *testing.T, l *harness.Lab, egresses ...string) {
	t.Helper()
	for _, scheme := range schemes() {
		l.Stream(t, "in", groupOf(scheme)).Deliver(t, 60, egresses...)
	}
}

func TestCopiesTakeAnotherRouteWhileTheLinkIsDown(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, square+treePerScheme("egresses: [near, far]"))
		stopRerouting(t, l)
		routeVia(t, l, "p", "far", "in")
		routeVia(t, l, "in", "far", "q")
		for _, cut := range [][2]string{{"p", "far"}, {"far", "p"}} { // disabled here, then only without carrier
			expect.NoError(t, l.SetLink(cut[0], cut[1], false))
			expect.Eventually(t, "p uses the detour", func() bool {
				s := linkState(t, l, "p", "far")
				return s.OperStatus == gen.Mrh_OperStatus_down && s.GetActiveInterface() == l.End(t, "p", "in").Device && s.NextHopMac != nil
			})
			deliverInEveryScheme(t, l, "near", "far")

			expect.NoError(t, l.SetLink(cut[0], cut[1], true))
			expect.Eventually(t, "p is back on its link", func() bool {
				s := linkState(t, l, "p", "far")
				return s.GetActiveInterface() == s.GetInterface() && s.NextHopMac != nil
			})
			l.Stream(t, "in", groupOf("rbs")).Deliver(t, 60, "near", "far")
		}
		expect.Named(t, "MRH packets that q took for its own", l.Counters(t, "q").GetSocketPackets()+l.Counters(t, "q").GetKernelPackets(), 0)
	})
}

func TestNextHopBeyondAPlainRouter(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, "nodes: [in, out, {name: plain, role: transit}]\nlinks: [{a: in, b: plain}, {a: plain, b: out}]")
		l.Process("plain").Stop()
		routeVia(t, l, "in", "out", "plain")
		direct := harness.File(t, "direct.yaml", "nodes: [in, out]\nlinks: [{a: in, a-link: 1, b: out, b-link: 1}]\n"+treePerScheme("egresses: [out]"))
		topo, err := topology.Load(direct)
		expect.NoError(t, err)
		results, err := controller.Apply(harness.Context(t), topo, fleet.Fleet{"in": l.Clients["in"], "out": l.Clients["out"]}, false)
		expect.NoError(t, errors.Join(err, fleet.Failures(results)))
		expect.Eventually(t, "the new link is in use", func() bool {
			return l.Get(t, "in", "/mrh/trees").GetTrees().GetTree("flexbits").GetState().GetStatus().String() == "active"
		})
		deliverInEveryScheme(t, l, "out")

		l.Set(t, "in", gnmiclient.Delete("/mrh/links/link[number=1]/config/interface"))
		deliverInEveryScheme(t, l, "out")

		// A NIFT's next hop needs no link at all.
		l.Set(t, "in", gnmiclient.Delete("/mrh/links/link"), gnmiclient.Delete("/mrh/trees/tree"),
			harness.Update("/mrh/nift/entry[index=2]/config", fmt.Sprintf(`{"next-hop-address":%q,"next-hop-index":2}`, l.Node("out").Address)),
			harness.Update("/mrh/trees/tree[name=t]/config", `{"group":"`+group4+`","egresses":["out"]}`))
		l.Stream(t, "in", group4).Deliver(t, 60, "out")
	})
}

func TestDevicesComeAndGo(t *testing.T) {
	testenv.Long(t, "it waits for processes to restart")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, pair+bothFamilies("out"))
		s := l.Stream(t, "in", group6)
		near, far := l.End(t, "in", "out"), l.End(t, "out", "in")
		awaitStatus := func(want gen.E_Mrh_OperStatus) {
			t.Helper()
			expect.Eventually(t, "the link is "+want.String(), func() bool {
				return !slices.ContainsFunc([]*gen.Mrh_Mrh_Links_Link_State{linkState(t, l, "in", "out"), linkState(t, l, "out", "in")},
					func(s *gen.Mrh_Mrh_Links_Link_State) bool {
						return s.OperStatus != want || want == gen.Mrh_OperStatus_up && s.NextHopMac == nil
					})
			})
			expect.Eventually(t, "the tree follows", func() bool {
				status := l.Get(t, "in", "/mrh/trees").GetTrees().GetTree("v6").GetState().Status
				return (status == gen.Mrh_Mrh_Trees_Tree_State_Status_active) == (want == gen.Mrh_OperStatus_up)
			})
		}
		for range 3 {
			expect.NoError(t, l.SetLink("in", "out", false))
			awaitStatus(gen.Mrh_OperStatus_down)
			expect.NoError(t, l.SetLink("in", "out", true))
			awaitStatus(gen.Mrh_OperStatus_up)
			s.Deliver(t, 20, "out")
		}

		mac := net.HardwareAddr{2, 0, 0, 0, 0, 0x42}
		expect.NoError(t, far.Namespace.Device(far.Device, func(link netlink.Link) error { return netlink.LinkSetHardwareAddr(link, mac) }))
		expect.Eventually(t, "the new MAC address is known", func() bool { return linkState(t, l, "in", "out").GetNextHopMac() == mac.String() })
		s.Deliver(t, 20, "out")

		// The device is deleted. The node restarts without it, and then a new device of that name appears.
		expect.NoError(t, near.Namespace.Device(near.Device, netlink.LinkDel))
		awaitStatus(gen.Mrh_OperStatus_absent)
		l.Process("in").Stop()
		expect.NoError(t, l.StartNode(harness.Context(t), "in"))
		expect.NoError(t, l.Clients["in"].WaitReady(harness.Context(t)))
		l.Set(t, "out", harness.Update("/mrh/interfaces/interface[name=later]/config", `{"role":"customer","may-be-absent":true}`))

		expect.NoError(t, netns.Connect(near.End, far.End, 9000))
		expect.NoError(t, l.SetLink("in", "out", true))
		awaitStatus(gen.Mrh_OperStatus_up)
		s.Deliver(t, 20, "out")

		later := netns.End{Namespace: l.HostOf("in").Namespace, Device: "later"}
		expect.NoError(t, netns.Connect(netns.End{Namespace: far.Namespace, Device: "later"}, later, 1500))
		expect.NoError(t, errors.Join(far.Namespace.Up("later"), later.Namespace.Up("later")))
		expect.Eventually(t, "the late interface is up", func() bool {
			return l.Get(t, "out", "/mrh/interfaces").GetInterfaces().GetInterface("later").GetState().GetOperStatus() == gen.Mrh_OperStatus_up
		})
		tap := harness.OpenTap(t, later)
		s.Deliver(t, 20, "out")
		expect.Named(t, "frames on the late interface", len(tap.Await(t, 20)), 20)
	})
}

func TestAnIGPDrivesTheNIFT(t *testing.T) {
	testenv.Long(t, "it waits for protocol timers")
	testenv.Root(t)
	if err := frr.Installed(); err != nil {
		t.Skip(err)
	}
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		t.Parallel() // most of the time goes to OSPF's timers
		l := start(t, datapath, "routing: igp\n"+square+bothFamilies("near, far"))
		tree := func() *gen.Mrh_Mrh_Trees_Tree_State {
			return l.Get(t, "in", "/mrh/trees").GetTrees().GetTree("v6").GetState()
		}
		expect.Named(t, "status without routes", tree().GetStatus().String(), "degraded")
		stopFRR, err := frr.Start(&l.Lab, l.Topology)
		expect.NoError(t, err)
		t.Cleanup(stopFRR)

		far := uint16(l.Topology.Node("far").Index)
		entry := func() *gen.Mrh_Mrh_Nift_Entry_State {
			return l.Get(t, "in", "/mrh/nift").GetNift().GetEntry(far).GetState()
		}
		awaitNextHop := func(node, origin string) {
			t.Helper()
			expect.Eventually(t, "the next hop is "+node, func() bool {
				e := entry()
				return e.GetNextHopAddress() == l.Node(node).Address.String() && e.GetOrigin().String() == origin
			})
		}
		awaitNextHop("p", "route")
		expect.Named(t, "status with routes", tree().GetStatus().String(), "active")
		s := l.Stream(t, "in", group6)
		stop := harness.SendInBackground(t, s.Sender)
		s.AwaitMore(t, 100, "far")

		expect.NoError(t, l.SetLink("p", "far", false))
		awaitNextHop("q", "route")
		s.AwaitMore(t, 100, "far")
		stop()
		s.Lossless(t, "near")
		expect.Named(t, "duplicates", s.Receivers["far"].Tally().Duplicates, 0)

		p := l.Topology.Node("p")
		l.Set(t, "in", harness.Update(fmt.Sprintf("/mrh/nift/entry[index=%d]/config", far), fmt.Sprintf(`{"next-hop-address":%q,"next-hop-index":%d}`, p.Address, p.Index)))
		awaitNextHop("p", "static")
	})
}

func TestRoutesMapToTheRightNeighbor(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	const network = `
routing: igp
nodes: [in, a, b, far, {name: p, role: transit}]
links: [{a: in, b: p}, {a: in, b: p}, {a: in, b: a}, {a: in, b: b}, {a: p, b: far}]`
	l := start(t, forward.Socket, network)
	router, p := l.Node("in").Namespace, l.Topology.Node("p")
	far := netip.PrefixFrom(l.Node("far").Address, 128)
	route := func(device, via string, to netip.Prefix, metric int) {
		expect.NoError(t, router.Route(device, netns.Route{To: to, Via: netip.MustParseAddr(via), Metric: metric}))
	}
	awaitEntry := func(index uint16, want string) {
		t.Helper()
		expect.Eventually(t, fmt.Sprint("entry ", index, " is ", want), func() bool {
			e := l.Get(t, "in", "/mrh/nift").GetNift().GetEntry(index).GetState()
			return fmt.Sprintf("next hop %d on link %d", e.GetNextHopIndex(), e.GetLink()) == want
		})
	}
	route("link2", "fe80::5", far, 100)
	awaitEntry(4, "next hop 5 on link 2")

	// A static entry pins that next hop to the other link.
	l.Set(t, "in", harness.Update("/mrh/nift/entry[index=77]/config", fmt.Sprintf(`{"next-hop-address":%q,"next-hop-index":5,"link":1}`, p.Address)))
	awaitEntry(4, "next hop 5 on link 1")

	// Another router on a's link must not be taken for a.
	route("link3", "fe80::99", far, 50)
	awaitEntry(4, "next hop 4 on link 0")

	// With the best route's carrier gone, the longest prefix wins over the first device.
	route("link4", "fe80::3", far, 70)
	route("link1", "fe80::5", netip.MustParsePrefix("::/0"), 1)
	expect.NoError(t, l.SetLink("a", "in", false))
	awaitEntry(4, "next hop 3 on link 4")
}
