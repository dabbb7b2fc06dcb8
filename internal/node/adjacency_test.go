//go:build linux

package node

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

func TestAFailedRouteLookupChangesNothingAndIsRetried(t *testing.T) {
	n, log := newTestNode(), new(strings.Builder)
	n.log = hclog.New(&hclog.LoggerOptions{Output: log})
	n.config.Node.NIFTFromRoutes = true
	n.config.Domain = []*config.DomainNode{{Index: 1, Address: addressOf(1)}}
	first := n.compiled(t)
	first.Learned = expect.Value(n.learnNIFT(n.config))(t)
	expect.NoError(t, n.activate(first))

	n.stack.failure = errors.New("out of memory")
	expect.Named(t, "done", []bool{n.refreshAdjacencies(), n.recompile(t.Context(), retryNothing)}, []bool{false, false})
	expect.Named(t, "installs", len(n.engine.installed), 1)
	expect.Named(t, "errors logged", strings.Count(log.String(), "out of memory"), 2)

	n.stack.failure = nil
	expect.Named(t, "done", []bool{n.refreshAdjacencies(), n.recompile(t.Context(), retryPlugins)}, []bool{true, true})
}

func TestALinkWithoutAHostRouteFollowsTheAnswersOnIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newTestNode()
		defer n.stopSearches()
		eth1 := n.stack.devices["eth1"]
		eth1.Addresses = []netip.Addr{gatewayOf(9).Address}
		n.stack.devices["eth1"] = eth1
		router := netdev.Gateway{Ifindex: 1, Address: gatewayOf(7).Address}
		n.stack.neighbors[router] = netdev.Neighbor{MAC: macOf(7), Resolved: true, Tended: true}
		expect.NoError(t, n.activate(n.compiled(t)))
		after := func(d time.Duration, what string, status gen.E_Mrh_OperStatus, via int) {
			t.Helper()
			time.Sleep(d)
			synctest.Wait()
			n.refreshAdjacencies()
			a := n.now.Load().adjacencies.ports[1]
			expect.Named(t, what+": status", a.status, status)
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
