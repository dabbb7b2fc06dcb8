//go:build linux

package node

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// withBFD enables BFD on link 1, and activates the node once its search for the neighbor has ended.
func withBFD(t *testing.T, n *testNode) *fakeMonitor {
	m, eth1 := new(fakeMonitor), n.stack.devices["eth1"]
	eth1.Addresses = []netip.Addr{addressOf(9), gatewayOf(9).Address}
	n.bfd, n.stack.devices["eth1"] = m, eth1
	n.config.Links[0].BFD = fib.BFD{Enabled: true, Interval: time.Second, Multiplier: 3}
	t.Cleanup(n.stopSearches)
	expect.NoError(t, n.activate(n.compiled(t)))
	time.Sleep(time.Second)
	n.refreshAdjacencies()
	return m
}

func TestALinkThatBFDCallsDownIsTheLastResort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newTestNode()
		n.stack.onLink.Store(new(gatewayOf(1)))
		m, neighbor := withBFD(t, n), bfd.Neighbor{Ifindex: 1, MAC: macOf(1)}
		check := func(what string, status gen.E_Mrh_OperStatus, device string, lastResort bool) {
			t.Helper()
			n.followSessions(false)
			a := n.now.Load().adjacencies.ports[1]
			expect.Named(t, what, []any{a.status, a.device, a.Drop, a.lastResort}, []any{status, device, fib.NoDrop, lastResort})
			expect.Named(t, what+": sessions", m.wanted, map[bfd.Neighbor]bfd.Settings{
				neighbor: {Path: bfd.Path{Source: gatewayOf(9).Address, Destination: gatewayOf(1).Address}, Interval: time.Second, Multiplier: 3},
			})
		}
		check("never heard", gen.Mrh_OperStatus_up, "eth1", false)
		expect.Named(t, "probed", len(n.stack.probed), 1)
		m.reports = map[bfd.Neighbor]bfd.Report{neighbor: {Status: bfd.Status{Failed: true}}}
		check("failed", gen.Mrh_OperStatus_down, "eth1", true)
		n.stack.routes[addressOf(1)] = []netdev.Gateway{gatewayOf(1), gatewayOf(2)}
		check("with another route", gen.Mrh_OperStatus_down, "eth2", false)
		n.stack.neighbors[gatewayOf(1)], n.stack.routes[addressOf(1)] = netdev.Neighbor{Failed: true}, []netdev.Gateway{gatewayOf(2)}
		check("lost by the kernel too", gen.Mrh_OperStatus_down, "eth2", false)
	})
}

func TestALinkWithoutASessionSaysWhy(t *testing.T) {
	for reason, edit := range map[string]func(*testNode){
		"no interface": func(n *testNode) { n.config.Links[0].Interface = "" },
		"a client": func(n *testNode) {
			n.config.Links[0].Type, n.config.Links[0].Encapsulation = sdk.LinkEgress, fib.EncapUnicast
		},
		"is down":    func(n *testNode) { n.stack.devices["eth1"] = netdev.Device{Name: "eth1", Index: 1, Ethernet: true} },
		"in between": func(*testNode) {},
	} {
		synctest.Test(t, func(t *testing.T) {
			n := newTestNode()
			edit(n)
			expect.Named(t, "sessions", len(withBFD(t, n).wanted), 0)
			expect.Contains(t, new(report).bfdState(n.now.Load().adjacencies.ports[1].session).GetNoSessionReason(), reason)
		})
	}
}
