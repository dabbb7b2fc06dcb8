package topology_test

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

const star = `
nodes: [c, a, b, {name: p, role: transit}]
links: [{a: p, b: a}, {a: p, b: b}, {a: p, b: c}]
trees:
`

func TestEachIngressGetsTheTreeWithoutItself(t *testing.T) {
	net := network(t, parse(t, star+`
- {name: any, ingress: all, group: 239.0.0.0/8, dynamic: true}
- {name: each, ingress: all, group: 239.1.1.1, egresses: all}
- {name: from-b, ingress: b, group: 239.1.1.2, egresses: all}
- {name: some, ingress: all, group: 239.1.1.3, egresses: [c, a]}`))
	for node, want := range map[string]string{"a": "any[] each[b c] some[c] ", "b": "any[] each[a c] from-b[a c] some[a c] ", "p": ""} {
		got := ""
		for _, tree := range net.Config(node).Trees {
			got += fmt.Sprintf("%s%v ", tree.Name, tree.Egresses)
		}
		expect.Equal(t, got, want)
	}
	named := parse(t, "{nodes: [all, b], links: [{a: all, b: b}], trees: [{name: t, ingress: all, group: 239.1.1.1, egresses: all}]}")
	expect.Equal(t, len(network(t, named).Config("b").Trees), 0)
}

func TestACustomerInterfaceOverridesItsNode(t *testing.T) {
	c := network(t, parse(t, `
nodes:
  - name: a
    membership: true
    local-interface: mrh0
    accept-ttl-1: true
    boundary: {send: none, join: {groups: [239.2.0.0/16, 239.1.1.1, 239.1.1.1]}}
    customer-interfaces: [x, {name: y, accept-ttl-1: false, fast-leave: true, boundary: {send: any}}]`)).Config("a")
	join := config.Limit{Groups: []netip.Prefix{netip.MustParsePrefix("239.1.1.1/32"), netip.MustParsePrefix("239.2.0.0/16")}}
	x := config.Interface{Name: "x", Customer: true, AcceptTTL1: true, Membership: config.DefaultMembership()}
	x.Membership.Enabled, x.Boundary = true, config.Boundary{Send: config.Limit{Denied: true}, Join: join}
	y := x
	y.Name, y.AcceptTTL1, y.Membership.FastLeave, y.Boundary.Send = "y", false, true, config.Limit{}
	expect.Equal(t, c.Interfaces, []config.Interface{x, y}, addresses)
	expect.Equal(t, c.Node.LocalInterface, "mrh0")
}

func TestALocalInterfaceHasOnlyItsOwnBoundary(t *testing.T) {
	c := network(t, parse(t, "nodes: [{name: a, boundary: {join: none}, local-interface: {name: mrh0, boundary: {send: none}}}]")).Config("a")
	expect.Equal(t, c.Node.LocalInterface, "mrh0")
	expect.Equal(t, c.Interfaces[1], config.Interface{
		Name: "mrh0", Customer: true, Membership: config.DefaultMembership(), Boundary: config.Boundary{Send: config.Limit{Denied: true}},
	}, addresses)
}

func TestCustomerInterfacesMayBePatterns(t *testing.T) {
	c := network(t, parse(t, "nodes: [{name: a, customer-interfaces: ['*', {name: 'veth[0-9a-f][0-9a-f]*', accept-ttl-1: true}]}]")).Config("a")
	expect.Equal(t, fmt.Sprintln(c.Interfaces[0].Name, c.Interfaces[1].Name, c.Interfaces[1].AcceptTTL1), "?* veth[0-9a-f][0-9a-f]* true\n")
}

func TestErrorsAtTheEdge(t *testing.T) {
	const all, one = "- {name: t, ingress: all, group: 239.0.0.0/8, dynamic: true", "- {name: u, ingress: a, group: 239.0.0.0/8, dynamic: true"
	for text, want := range map[string]string{
		star + all + "}\n" + one + "}":       `tree "u" has the same ingress, source and group as "t"`,
		star + one + "}\n" + all + "}":       `tree "t" has the same ingress, source and group as "u"`,
		star + all + ", paths: [[a, p, b]]}": "cannot go with ingress: all",
		star + all + ", egresses: [B]}":      `did you mean "b"?`,
		star + all + "}\n- {name: v, ingress: a, group: 239.1.1.1, egresses: [b], disjoint-from: t}":                   "a pair has one ingress, not all",
		star + one + "}\n- {name: v, ingress: a, group: 239.1.1.1, egresses: [b], disjoint-from: u}":                   "a dynamic range cannot be one of a pair",
		"{nodes: [a, b, z], links: [{a: a, b: b}], trees: [{name: t, ingress: all, group: 239.1.1.1, egresses: [b]}]}": `unreachable from "a": "z"`,

		"{nodes: [a, b], links: [{a: a, b: b, a-interface: 'eth*'}]}": "only an entry of customer-interfaces may be a pattern",
		"nodes: [{name: a, customer-interfaces: ['br/*']}]":           "is not a pattern",

		"nodes: [{name: a, fast-leave: true}]":                                     "fast-leave on cust0 needs membership",
		"nodes: [{name: a, role: transit, accept-ttl-1: true}]":                    "only an edge node has",
		"nodes: [{name: a, local-interface: cust0}]":                               "also one of its other interfaces",
		"nodes: [{name: a, local-interface: {name: m, fast-leave: no}}]":           `"fast-leave"`,
		"nodes: [{name: a, boundary: {send: nothing}}]":                            "send: expected none, any",
		"nodes: [{name: a, boundary: {send: {groups: []}}}]":                       "the list is empty",
		"nodes: [{name: a, boundary: {send: {groups: }}}]":                         "groups is empty",
		"nodes: [{name: a, boundary: {join: {sources: }}}]":                        "sources is empty",
		"nodes: [{name: a, boundary: {send: }}]":                                   "send is empty",
		"nodes: [{name: a, boundary: }]":                                           "boundary is empty",
		"{nodes: [a], trees: [{name: t, ingress: a, group: 239.1.1.1, source: }]}": "source is empty",
		"{nodes: [a], schemes: [{name: s, sha256: }]}":                             "sha256 is empty",
		"nodes: [{name: a, boundary: {join: {groups: [10.0.0.0/8]}}}]":             "is not a multicast group",
		"nodes: [{name: a, boundary: {join: {sources: [239.0.0.0/8]}}}]":           "is not a unicast address",
	} {
		_, err := topology.Parse("net", []byte(text))
		expect.Contains(t, fmt.Sprint(err), want)
	}
}
