//go:build linux

package cabled_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// A mesh is routers with a cable for each link, and no routes. The routers a1 and a2 share the LAN
// of site a, whose hosts are a-sender and a-listener. Those whose names start with f are transit nodes.
type mesh struct {
	*testnet.Network
	routers []string
	sites   []string
	links   [][2]string
	costs   map[[2]string]int
	nodes   map[string]*testnet.Node
}

// newMesh takes links such as "a1-b1", and starts no node. Each core device is named after its neighbor.
func newMesh(t *testing.T, links string) *mesh {
	testenv.Long(t, "it starts many nodes")
	m := &mesh{Network: testnet.New(t), costs: map[[2]string]int{}, nodes: map[string]*testnet.Node{}}
	m.MTU = 9000
	bySite := map[string][]string{}
	for link := range strings.FieldsSeq(links) {
		a, b, _ := strings.Cut(link, "-")
		m.Cable(a+":"+b, b+":"+a)
		m.links, m.routers, m.costs[[2]string{a, b}] = append(m.links, [2]string{a, b}), append(m.routers, a, b), 1
	}
	slices.Sort(m.routers)
	m.routers = slices.Compact(m.routers)
	for _, router := range m.routers {
		m.Machine(router).Address(t, "lo", "2001:db8::"+router+"/128")
		if !isTransit(router) {
			bySite[router[:1]] = append(bySite[router[:1]], router+":lan")
		}
	}
	m.MTU, m.sites = 1500, slices.Sorted(maps.Keys(bySite))
	for i, site := range m.sites {
		// The switch floods, so a listener's device sees all that the routers send.
		m.Switch(site, testnet.Bridge{}, append(bySite[site], site+"-sender:eth0", site+"-listener:eth0")...)
		for j, host := range []string{"-sender", "-listener"} {
			m.Machine(site+host).Address(t, "eth0", fmt.Sprintf("10.0.%d.%d/24", i, j+1), fmt.Sprintf("2001:db8:%s::%d/64", site, j+1))
		}
	}
	return m
}

func isTransit(router string) bool { return router[0] == 'f' }

// switchPort returns the switch's end of a router's LAN cable.
func switchPort(router string) string { return router[:1] + ":port" + router[1:] }

// apply configures the routers. The text has the topology's other keys.
func (m *mesh) apply(t *testing.T, text string) {
	t.Helper()
	var nodes, links []string
	for _, router := range m.routers {
		keys := "customer-interfaces: [lan], membership: true"
		if isTransit(router) {
			keys = "role: transit"
		}
		nodes = append(nodes, fmt.Sprintf("{name: %s, address: '2001:db8::%[1]s', %s}", router, keys))
	}
	for _, l := range m.links {
		links = append(links, fmt.Sprintf("{a: %s, b: %s, a-interface: %[2]s, b-interface: %[1]s, cost: %[3]d}", l[0], l[1], m.costs[l]))
	}
	m.Apply(t, fmt.Sprintf("nodes: [%s]\nlinks: [%s]\n%s\n", strings.Join(nodes, ", "), strings.Join(links, ", "), text))
}

// heard returns the other routers that one can reach by sessions, in order.
func (m *mesh) heard(t *testing.T, router string) (names []string) {
	t.Helper()
	for _, n := range m.nodes[router].Get(t, "/mrh/learned/nodes/node/state").GetOrCreateLearned().GetOrCreateNodes().Node {
		if s := n.GetState(); s.GetReachable() && s.GetName() != router {
			names = append(names, s.GetName())
		}
	}
	slices.Sort(names)
	return names
}

func (m *mesh) awaitHeard(t *testing.T, router string, others ...string) {
	t.Helper()
	expect.Eventually(t, fmt.Sprint(router, " hears just ", others), func() bool { return slices.Equal(m.heard(t, router), others) })
}
