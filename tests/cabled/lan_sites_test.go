//go:build linux

package cabled_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// A site is one LAN. Site "a" has the switch a, the routers a1, a2 and so on, and the
// hosts a-sender and a-listener.
type site struct {
	routers []forward.Datapath
	bridge  testnet.Bridge
}

// sites is a network of sites, whose routers also share the switch "core".
type sites struct {
	*testnet.Network
	routers []string
	nodes   map[string]*testnet.Node
	// links are those of the topology. They start as a full mesh.
	links [][2]string
	// indexes are those that are not left to the topology.
	indexes    map[string]int
	membership bool
	trees      []string
	groups     int
}

const listenerA, listenerB = "a-listener:eth0", "b-listener:eth0"

func newSites(t *testing.T, all ...site) *sites {
	t.Helper()
	testenv.Long(t, "it starts many nodes")
	s := &sites{Network: testnet.New(t), nodes: map[string]*testnet.Node{}}
	var core []string
	var datapaths []forward.Datapath
	for i, site := range all {
		name := string(rune('a' + i))
		var devices []string
		for j := range site.routers {
			router := fmt.Sprint(name, j+1)
			for _, other := range s.routers {
				s.links = append(s.links, [2]string{other, router})
			}
			s.routers, devices, core = append(s.routers, router), append(devices, router+":lan"), append(core, router+":core")
		}
		datapaths = append(datapaths, site.routers...)
		s.Switch(name, site.bridge, append(devices, name+"-sender:eth0", name+"-listener:eth0")...)
		for j, host := range []string{"-sender", "-listener"} {
			s.Machine(name+host).Address(t, "eth0", fmt.Sprintf("10.0.%d.%d/24", i, j+1), fmt.Sprintf("2001:db8:%s::%d/64", name, j+1))
		}
	}
	s.Switch("core", testnet.Bridge{}, core...)
	for i, router := range s.routers {
		s.Machine(router).Address(t, "core", "2001:db8::"+router+"/64")
		s.nodes[router] = s.Machine(router).StartNode(datapaths[i])
	}
	return s
}

// eachPairOfSites runs a test on two sites of two routers: on each datapath, and on both at once.
func eachPairOfSites(t *testing.T, test func(*testing.T, *sites)) {
	for _, c := range []struct {
		name    string
		routers []forward.Datapath
	}{
		{"kernel", []forward.Datapath{forward.Kernel, forward.Kernel}},
		{"socket", []forward.Datapath{forward.Socket, forward.Socket}},
		{"mixed", []forward.Datapath{forward.Kernel, forward.Socket}},
	} {
		t.Run(c.name, func(t *testing.T) { test(t, newSites(t, site{routers: c.routers}, site{routers: c.routers})) })
	}
}

// addGroups returns a new group of each family, and adds a tree for both at each ingress. The
// fields are those of a topology's tree.
func (s *sites) addGroups(fields string, ingresses ...string) []string {
	s.groups++
	groups := []string{fmt.Sprint("239.1.1.", s.groups), fmt.Sprint("ff1e::", s.groups)}
	for _, group := range groups {
		for _, ingress := range ingresses {
			s.trees = append(s.trees, fmt.Sprintf("{name: '%s %s', ingress: %[1]s, group: '%[2]s', %s}", ingress, group, fields))
		}
	}
	return groups
}

func (s *sites) topology() string {
	var nodes, links []string
	for _, r := range s.routers {
		nodes = append(nodes, fmt.Sprintf("{name: %s, address: '2001:db8::%[1]s', customer-interfaces: [lan], membership: %t, gnmi: '%s'}",
			r, s.membership, s.nodes[r].Target))
		if index, given := s.indexes[r]; given {
			nodes[len(nodes)-1] = fmt.Sprintf("{index: %d, %s", index, nodes[len(nodes)-1][1:])
		}
	}
	for _, l := range s.links {
		links = append(links, fmt.Sprintf("{a: %s, a-interface: core, b: %s, b-interface: core}", l[0], l[1]))
	}
	return fmt.Sprintf("nodes: [%s]\nlinks: [%s]\ntrees: [%s]\n", strings.Join(nodes, ", "), strings.Join(links, ", "), strings.Join(s.trees, ", "))
}

// apply configures the routers, and waits until they are ready.
func (s *sites) apply(t *testing.T) {
	t.Helper()
	s.Apply(t, s.topology())
	s.awaitReady(t)
}

// awaitReady waits until each router has its links, and hears the other routers of its site.
func (s *sites) awaitReady(t *testing.T) {
	t.Helper()
	for _, router := range s.routers {
		s.nodes[router].AwaitLinks(t)
		want := slices.DeleteFunc(s.routersOf(router[:1]), func(r string) bool { return r == router })
		expect.Eventually(t, router+" hears its peers", func() bool { return slices.Equal(s.peersUp(t, router), want) })
	}
}

func (s *sites) routersOf(site string) []string {
	return slices.DeleteFunc(slices.Clone(s.routers), func(r string) bool { return r[:1] != site })
}

func (s *sites) election(t *testing.T, router string) *gen.Mrh_Mrh_Interfaces_Interface_Election {
	t.Helper()
	return s.nodes[router].Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("lan").GetOrCreateElection()
}

// peersUp returns their names, in order.
func (s *sites) peersUp(t *testing.T, router string) (names []string) {
	t.Helper()
	for _, p := range s.election(t, router).GetOrCreatePeers().Peer {
		if p.GetState().OperStatus == gen.Mrh_OperStatus_up {
			names = append(names, p.GetState().GetName())
		}
	}
	slices.Sort(names)
	return names
}

// awaitActive returns the one router of a site that forwards a group, once there is just one.
func (s *sites) awaitActive(t *testing.T, site, group string) string {
	t.Helper()
	var active []string
	expect.Eventually(t, "one router of site "+site+" forwards "+group, func() bool {
		active = nil
		for _, router := range s.routersOf(site) {
			for key, f := range s.election(t, router).GetOrCreateFlows().Flow {
				if key.Group == group && f.GetState().Role == gen.Mrh_LanRole_active {
					active = append(active, router)
				}
			}
		}
		return len(active) == 1
	})
	return active[0]
}

// awaitFlow waits until a router has a role for a group.
func (s *sites) awaitFlow(t *testing.T, router, group string) {
	t.Helper()
	expect.Eventually(t, router+" sees "+group, func() bool {
		for key := range s.election(t, router).GetOrCreateFlows().Flow {
			if key.Group == group {
				return true
			}
		}
		return false
	})
}

// entered returns how many of a group's datagrams the routers have sent down their trees.
func (s *sites) entered(t *testing.T, group string, routers ...string) (packets int) {
	t.Helper()
	for _, router := range routers {
		tree := s.nodes[router].Get(t, "/mrh/trees/tree/state").GetTrees().GetTree(router + " " + group)
		packets += int(tree.GetState().GetCounters().GetPackets())
	}
	return packets
}

// stream is sent at site a, and has a listener at the sites a and b.
func (s *sites) stream(t *testing.T, group string) *harness.Stream {
	t.Helper()
	return s.Stream(t, group, "a-sender:eth0", listenerA, listenerB)
}

// awaitMembers waits until each router of a site knows that a host has joined a group.
func (s *sites) awaitMembers(t *testing.T, site, group string) {
	t.Helper()
	for _, router := range s.routersOf(site) {
		expect.Eventually(t, router+" has a member of "+group, func() bool {
			in := s.nodes[router].Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("lan")
			return in.GetMembership().GetGroups().GetGroup(netip.MustParseAddr(group).String()) != nil
		})
	}
}

// awaitSteady waits until running streams have reached both listeners for 0.3 s without a
// duplicate. That is longer than a hello takes, so the elections are over.
func awaitSteady(t *testing.T, streams ...*harness.Stream) {
	t.Helper()
	const datagrams = 300
	duplicates := func() (n int) {
		for _, stream := range streams {
			for _, r := range stream.Receivers {
				n += r.Tally().Duplicates
			}
		}
		return n
	}
	expect.Eventually(t, "each datagram arrives once", func() bool {
		before := duplicates()
		for _, stream := range streams {
			stream.AwaitMore(t, 5, listenerA, listenerB)
		}
		streams[0].AwaitMore(t, datagrams, listenerB)
		time.Sleep(harness.StrayWait)
		return duplicates() == before
	})
}

func bundledSchemes() (names []string) {
	for _, p := range bundled.Plugins() {
		for _, s := range p.Schemes {
			names = append(names, s.Info().Name)
		}
	}
	return names
}
