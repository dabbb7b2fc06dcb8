package topology_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

var (
	addresses = cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{})
	addr      = netip.MustParseAddr
)

const triangle = `
nodes:
  - {name: west, split-link: 4, max-link-number: 9, customer-interfaces: [lan1, lan0]}
  - {name: east, index: 26}
  - {name: core, role: transit, address: "2001:db8::3"}
  - {name: tv, role: client, receives: bare}
links:
  - {a: west, b: east, cost: 5}
  - {a: west, a-link: 1, a-interface: eth7, b: core}
  - {a: core, b: east}
  - {a: west, b: tv}
trees:
  - {name: z, ingress: west, group: 232.1.1.1, egresses: [tv, east]}
  - {name: a, ingress: west, group: "ff3e::1", dynamic: true}
`

func parse(t *testing.T, text string) *topology.Topology {
	t.Helper()
	return expect.Value(topology.Parse("net", []byte(text)))(t)
}

func network(t *testing.T, topo *topology.Topology, down ...int) *topology.Network {
	t.Helper()
	return expect.Value(topo.Network(down...))(t)
}

func TestConfigOfAnIngress(t *testing.T) {
	off, on := config.DefaultMembership(), config.DefaultMembership()
	on.Enabled = true
	east, core, tv := addr("fd00:6d72::1a"), addr("2001:db8::3"), addr("fd00:6d72::4")
	want := &config.Config{
		Node: config.Node{Name: "west", Index: 1, Address: addr("fd00:6d72::1"), MaxLink: 9, CacheSize: config.DefaultCacheSize},
		Interfaces: []config.Interface{
			{Name: "eth7", Membership: off},
			{Name: "lan0", Customer: true, Membership: on},
			{Name: "lan1", Customer: true, Membership: on},
			{Name: "link2", Membership: off},
			{Name: "link3", Membership: off},
		},
		Links: []fib.Link{
			{Number: 1, Interface: "eth7", NeighborAddress: core, NeighborIndex: 3},
			{Number: 2, Interface: "link2", NeighborAddress: east, NeighborIndex: 26},
			{Number: 3, Type: sdk.LinkEgress, Interface: "link3", NeighborAddress: tv, NeighborIndex: 4, Encapsulation: fib.EncapBare},
			{Number: 4, Type: sdk.LinkSplit},
			{Number: 5, Type: sdk.LinkLocal},
		},
		NIFT: []fib.NIFTEntry{
			{Index: 1},
			{Index: 4, NextHopAddress: tv, NextHopIndex: 4, Link: 3},
			{Index: 26, NextHopAddress: core, NextHopIndex: 3, Link: 1},
		},
		Trees: []*config.Tree{
			{Name: "a", Group: netip.MustParsePrefix("ff3e::1/128"), Scheme: bundled.DefaultScheme},
			{Name: "z", Group: netip.MustParsePrefix("232.1.1.1/32"), Scheme: bundled.DefaultScheme, Egresses: []string{"east", "tv"}},
		},
	}
	got := network(t, parse(t, triangle)).Config("west")
	expect.Equal(t, got, want, addresses, cmpopts.IgnoreFields(config.Config{}, "Domain"), cmpopts.IgnoreFields(config.Tree{}, "EgressMode"))
	expect.Equal(t, []config.EgressMode{got.Trees[0].EgressMode, got.Trees[1].EgressMode}, []config.EgressMode{config.EgressesDynamic, config.EgressesStatic})
	if _, err := fib.NewTables(got.TableSpec()); err != nil {
		t.Error(err)
	}
}

func TestWhoHoldsTheDomain(t *testing.T) {
	static := network(t, parse(t, triangle))
	var names []string
	for _, n := range static.Config("east").Domain {
		names = append(names, n.Name)
	}
	if !slices.Equal(names, []string{"core", "east", "tv", "west"}) {
		t.Errorf("an edge node's domain is %q", names)
	}
	if len(static.Config("core").Domain) != 4 || static.Config("tv") != nil {
		t.Error("a transit node lacks the domain, or a client has a configuration")
	}
	c := network(t, parse(t, triangle+"routing: igp")).Config("core")
	if len(c.Domain) != 4 || c.NIFT != nil || !c.Node.NIFTFromRoutes {
		t.Errorf("with an IGP, a transit node has %+v", c)
	}
}

func TestAFailureMovesRoutesButNoLink(t *testing.T) {
	topo := parse(t, triangle)
	before, after := network(t, topo).Config("west"), network(t, topo, 2).Config("west")
	if !slices.Equal(before.Links, after.Links) {
		t.Errorf("links changed from %v to %v", before.Links, after.Links)
	}
	if e := after.NIFT[2]; e.NextHopIndex != 26 || e.Link != 2 {
		t.Errorf("the entry for east is %+v", e)
	}
	if !after.Domain[0].Links[1].Disabled || before.Domain[0].Links[1].Disabled {
		t.Error("the domain does not show the failure")
	}
	if _, err := topo.Network(4); err == nil {
		t.Error("failed a link that does not exist")
	}
}

// Figures 5 and 6 of draft-chen-pim-be-mrh.
func TestNIFTsOfTheDraft(t *testing.T) {
	topo := expect.Value(topology.Load(testenv.Path("testdata", "figures", "flexbits.yaml")))(t)
	for node, want := range map[string][]sdk.NodeIndex{
		"PE1": {0, 11, 11, 11, 11, 11, 11, 11, 11, 10},
		"P1":  {1, 12, 12, 15, 15, 15, 15, 8, 9, 1},
	} {
		var got []sdk.NodeIndex
		for _, e := range network(t, topo).Config(node).NIFT {
			got = append(got, e.NextHopIndex)
		}
		if !slices.Equal(got, want) {
			t.Errorf("next hops of %s: got %v, want %v", node, got, want)
		}
	}
}
