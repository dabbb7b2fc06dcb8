//go:build linux

package links

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

func TestAFailedRouteLookupChangesNothing(t *testing.T) {
	n := newTestNode(t)
	n.config.Node.NIFTFromRoutes = true
	n.config.Domain = []*config.DomainNode{{Index: 1, Address: addressOf(1)}}
	first := expect.Value(n.Resolve(n.input()))(t)

	n.stack.failure = errors.New("out of memory")
	_, err := n.Resolve(n.input())
	expect.Error(t, err, "out of memory")
	_, err = n.NIFTFromRoutes(n.config, n.stack.devices)
	expect.Error(t, err, "out of memory")
	expect.Named(t, "the same table", n.table == first, true)

	n.stack.failure = nil
	expect.Named(t, "up", n.resolve(t).IsUp(), true)
}

func TestALinkWithoutAHostRouteFollowsTheAnswersOnIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newTestNode(t)
		eth1 := n.stack.devices["eth1"]
		eth1.Addresses = []netip.Addr{gatewayOf(9).Address}
		n.stack.devices["eth1"] = eth1
		router := netdev.Gateway{Ifindex: 1, Address: gatewayOf(7).Address}
		n.stack.neighbors[router] = netdev.Neighbor{MAC: macOf(7), Resolved: true, Tended: true}
		n.resolve(t)
		after := func(d time.Duration, what string, status gen.E_Mrh_OperStatus, via int) {
			t.Helper()
			time.Sleep(d)
			synctest.Wait()
			a := n.resolve(t)
			expect.Named(t, what+": status", a.Status, status)
			expect.Named(t, what+": next hop", a.DestinationMAC, macOf(via))
		}
		const up, down = gen.Mrh_OperStatus_up, gen.Mrh_OperStatus_down
		expect.Named(t, "searches beside host routes", len(n.searches.running), 0)

		n.stack.routes[addressOf(1)], n.stack.summarized = []netdev.Gateway{router}, true
		after(0, "the host route has just gone", up, 1)
		after(firstSearchInterval, "no answer", up, 7)
		n.stack.onLink.Store(new(gatewayOf(1)))
		after(longestSearchInterval, "an answer", up, 1)
		n.stack.onLink.Store(nil)
		after(2*longestSearchInterval, "a few answers lost", up, 1)
		after(searchesUntilLost*longestSearchInterval, "silence", down, 7)
		n.stack.onLink.Store(new(gatewayOf(1)))
		after(longestSearchInterval, "an answer again", up, 1)

		n.stack.summarized = false
		after(0, "a host route through the router", up, 7)
		expect.Named(t, "searches beside host routes", len(n.searches.running), 0)
	})
}
