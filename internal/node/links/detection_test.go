//go:build linux

package links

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

// withBFD enables BFD on link 1, and returns the link once the search for its neighbor has ended.
func withBFD(t *testing.T, n *testNode) Link {
	eth1 := n.stack.devices["eth1"]
	eth1.Addresses = []netip.Addr{addressOf(9), gatewayOf(9).Address}
	n.stack.devices["eth1"] = eth1
	n.config.Links[0].BFD = fib.BFD{Enabled: true, Interval: time.Second, Multiplier: 3}
	n.resolve(t)
	time.Sleep(time.Second)
	return n.resolve(t)
}

func TestALinkThatBFDCallsDownIsTheLastResort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newTestNode(t)
		n.stack.onLink.Store(new(gatewayOf(1)))
		withBFD(t, n)
		neighbor := bfd.Neighbor{Ifindex: 1, MAC: macOf(1)}
		check := func(what string, status gen.E_Mrh_OperStatus, device string, lastResort bool) {
			t.Helper()
			a := n.resolve(t)
			expect.Named(t, what, []any{a.Status, a.Device, a.Drop, a.lastResort}, []any{status, device, fib.NoDrop, lastResort})
			expect.Named(t, what+": sessions", n.table.BFD, map[bfd.Neighbor]bfd.Settings{
				neighbor: {Path: bfd.Path{Source: gatewayOf(9).Address, Destination: gatewayOf(1).Address}, Interval: time.Second, Multiplier: 3},
			})
		}
		check("never heard", gen.Mrh_OperStatus_up, "eth1", false)
		expect.Named(t, "probed", len(n.stack.probed), 1)
		n.bfd = map[bfd.Neighbor]bfd.Report{neighbor: {Status: bfd.Status{Failed: true}}}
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
			n := newTestNode(t)
			edit(n)
			expect.Contains(t, withBFD(t, n).BFD.Reason, reason)
			expect.Named(t, "sessions", len(n.table.BFD), 0)
		})
	}
}
