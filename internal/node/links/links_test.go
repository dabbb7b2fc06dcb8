//go:build linux

package links

import (
	"maps"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

var equateAddresses = cmpopts.EquateComparable(netip.Addr{})

func TestALinksAdjacencyFollowsTheKernel(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*fakeStack)
		status gen.E_Mrh_OperStatus
		drop   fib.Drop
		via    int // the neighbor that copies go to
	}{
		"healthy":    {func(*fakeStack) {}, gen.Mrh_OperStatus_up, fib.NoDrop, 1},
		"no carrier": {func(s *fakeStack) { s.setCarrier("eth1", false) }, gen.Mrh_OperStatus_down, fib.DropLinkDown, 0},
		"no carrier, and a second route": {func(s *fakeStack) {
			s.setCarrier("eth1", false)
			s.routes[addressOf(1)] = append(s.routes[addressOf(1)], gatewayOf(2))
		}, gen.Mrh_OperStatus_down, fib.NoDrop, 2},
		"no device": {func(s *fakeStack) { delete(s.devices, "eth1") }, gen.Mrh_OperStatus_absent, fib.DropLinkDown, 0},
		"silent neighbor": {
			func(s *fakeStack) { s.neighbors[gatewayOf(1)] = netdev.Neighbor{Failed: true} },
			gen.Mrh_OperStatus_down, fib.DropNeighborUnresolved, 0,
		},
		"flushed neighbor": {func(s *fakeStack) { delete(s.neighbors, gatewayOf(1)) }, gen.Mrh_OperStatus_up, fib.NoDrop, 1},
	} {
		t.Run(name, func(t *testing.T) {
			n := newTestNode(t)
			n.resolve(t)
			c.change(n.stack)
			installed := n.resolve(t)
			expect.Equal(t, installed.Status, c.status)
			if expect.Equal(t, installed.Drop, c.drop); c.drop == fib.NoDrop {
				expect.Equal(t, installed.Ifindex, c.via)
				expect.Equal(t, installed.DestinationMAC, macOf(c.via))
			}
		})
	}
}

func TestAStaleNeighborIsSolicitedAndItsLinkStaysAsItIs(t *testing.T) {
	n := newTestNode(t)
	before := expect.Value(n.Resolve(n.input()))(t)
	n.stack.neighbors[gatewayOf(2)] = netdev.Neighbor{MAC: macOf(2), Resolved: true}
	after := expect.Value(n.Resolve(n.input()))(t)
	expect.Equal(t, n.stack.solicited, []netdev.Gateway{gatewayOf(2)}, equateAddresses)
	expect.Named(t, "unchanged", maps.Equal(before.Ports, after.Ports), true)
}

func TestTheNIFTIsLearnedFromRoutes(t *testing.T) {
	n := newTestNode(t)
	n.config.Node.NIFTFromRoutes = true
	for _, index := range []int{1, 3, 4, 5, 6, 9} {
		n.config.Domain = append(n.config.Domain, &config.DomainNode{Index: sdk.NodeIndex(index), Address: addressOf(index)})
	}
	n.config.NIFT = []fib.NIFTEntry{{Index: 6, NextHopIndex: 1, NextHopAddress: addressOf(1), Link: 1}}
	plainRouter := netdev.Gateway{Ifindex: 2, Address: gatewayOf(7).Address}
	n.stack.routes[addressOf(3)] = []netdev.Gateway{gatewayOf(2)}
	n.stack.routes[addressOf(4)] = []netdev.Gateway{plainRouter}
	n.stack.routes[addressOf(6)] = []netdev.Gateway{gatewayOf(2)}

	// Node 5 has no route, and node 6 has a static entry.
	expect.Equal(t, expect.Value(n.NIFTFromRoutes(n.config, n.stack.devices))(t), []fib.NIFTEntry{
		{Index: 1, NextHopIndex: 1, NextHopAddress: addressOf(1), Link: 1},
		{Index: 3, NextHopIndex: 2, NextHopAddress: addressOf(2), Link: 2},
		{Index: 4, NextHopIndex: 4, NextHopAddress: addressOf(4)},
		{Index: 9},
	}, equateAddresses)
}

func TestALinkWhoseNeighborIsNotHeardIsDownUnlessBFDKnowsBetter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newTestNode(t)
		check := func(what string, far Neighbor, after time.Duration, up bool) {
			t.Helper()
			n.neighbor = far
			n.resolve(t)
			time.Sleep(after)
			expect.Named(t, what, n.resolve(t).IsUp(), up)
		}
		check("an earlier release", Neighbor{}, time.Minute, true)
		check("a session", Neighbor{Session: session.Up, HasRecord: true, Reachable: true}, time.Minute, true)
		check("restarting", Neighbor{Session: session.Restarting, HasRecord: true, Reachable: true}, time.Minute, true)
		check("lost", Neighbor{Session: session.Down, HasRecord: true}, 0, false)
		check("never heard here, and just lost by the others", Neighbor{HasRecord: true}, sessionPatience/2, true)
		check("and still", Neighbor{HasRecord: true}, sessionPatience/2, false)

		n.stack.onLink.Store(new(gatewayOf(1)))
		withBFD(t, n)
		n.bfd = map[bfd.Neighbor]bfd.Report{{Ifindex: 1, MAC: macOf(1)}: {Status: bfd.Status{State: bfd.Up}}}
		check("lost, with BFD up", Neighbor{Session: session.Down, HasRecord: true}, 0, true)
	})
}
