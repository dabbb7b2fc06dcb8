//go:build linux

package node

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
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
			n := newTestNode()
			expect.NoError(t, n.activate(n.compiled(t)))
			c.change(n.stack)
			n.refreshAdjacencies()

			installed := n.engine.last().Ports[1]
			expect.Equal(t, n.now.Load().adjacencies.ports[1].status, c.status)
			if expect.Equal(t, installed.Drop, c.drop); c.drop == fib.NoDrop {
				expect.Equal(t, installed.Ifindex, c.via)
				expect.Equal(t, installed.DestinationMAC, macOf(c.via))
			}
		})
	}
}

func TestAStaleNeighborIsSolicitedAndNothingIsInstalledForIt(t *testing.T) {
	n := newTestNode()
	expect.NoError(t, n.activate(n.compiled(t)))
	n.stack.neighbors[gatewayOf(2)] = netdev.Neighbor{MAC: macOf(2), Resolved: true}
	n.refreshAdjacencies()
	expect.Equal(t, n.stack.solicited, []netdev.Gateway{gatewayOf(2)}, equateAddresses)
	expect.Equal(t, len(n.engine.installed), 1)
}

func TestARefusedInstallBringsBackTheOldConfiguration(t *testing.T) {
	n := newTestNode()
	first := n.compiled(t)
	expect.NoError(t, n.activateOrRevert(first, nil))
	n.config.Links, n.engine.refusal = n.config.Links[:1], errors.New("out of memory")
	expect.Error(t, n.activateOrRevert(n.compiled(t), nil), "out of memory")
	if n.now.Load().compiled != first || len(n.engine.last().Ports) != 2 {
		t.Errorf("the engine has the ports %v", n.engine.last().Ports)
	}
}

func TestARefusedInstallIsRetriedThoughNothingChanged(t *testing.T) {
	n := newTestNode()
	n.engine.refusal = errors.New("out of memory")
	expect.Error(t, n.activate(n.compiled(t)), "out of memory")
	expect.Equal(t, n.refreshAdjacencies(), true)
	expect.Equal(t, len(n.engine.installed), 2)
}

func TestOnlyANewConfigurationNeedsItsDevices(t *testing.T) {
	n := newTestNode()
	delete(n.stack.devices, "eth2")
	expect.Error(t, n.reserveInterfaces(n.config, false), "eth2", "may-be-absent")
	expect.NoError(t, n.reserveInterfaces(n.config, true))
	n.config.Interfaces[1].MayBeAbsent = true
	expect.NoError(t, n.reserveInterfaces(n.config, false))
}

func TestTheNIFTIsLearnedFromRoutes(t *testing.T) {
	n := newTestNode()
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
	expect.Equal(t, expect.Value(n.learnNIFT(n.config))(t), []fib.NIFTEntry{
		{Index: 1, NextHopIndex: 1, NextHopAddress: addressOf(1), Link: 1},
		{Index: 3, NextHopIndex: 2, NextHopAddress: addressOf(2), Link: 2},
		{Index: 4, NextHopIndex: 4, NextHopAddress: addressOf(4)},
		{Index: 9},
	}, equateAddresses)
}

func TestAQuerierThatCannotStartGivesItsCause(t *testing.T) {
	n := newTestNode()
	n.stack.devices["cust0"] = netdev.Device{Name: "cust0", Ethernet: true}
	n.config.Interfaces = append(n.config.Interfaces, config.Interface{Name: "cust0", Customer: true, Membership: config.Membership{Enabled: true}})
	failed := map[string]error{}
	n.startQueriers(n.config, &adjacencyTable{devices: n.stack.devices}, nil, failed)
	expect.Equal(t, failed["cust0"].Error(), `group membership: device 0 is not an Ethernet interface`)
}
