package topology_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

func asRunning(t *topology.Topology) (running []topology.RunningNode) {
	for _, n := range t.Nodes {
		r := topology.RunningNode{Name: n.Name, Index: n.Index, Address: n.Address, LocalLink: n.LocalLink}
		for _, l := range t.Links {
			for _, ends := range [][2]topology.End{{l.A, l.B}, {l.B, l.A}} {
				if ends[0].Node == n.Name {
					r.Links = append(r.Links, topology.RunningLink{Number: ends[0].Number, Neighbor: ends[1].Node, Interface: ends[0].Interface})
				}
			}
		}
		running = append(running, r)
	}
	return running
}

// numbers lists NAME=INDEX,ADDRESS,LOCAL-LINK for each node, and then NUMBER/INTERFACE for both ends of each link.
func numbers(t *topology.Topology) string {
	var words []string
	for _, n := range t.Nodes {
		words = append(words, fmt.Sprintf("%s=%d,%s,%d", n.Name, n.Index, strings.TrimPrefix(n.Address.String(), "fd00:6d72"), n.LocalLink))
	}
	for _, l := range t.Links {
		words = append(words, fmt.Sprintf("%d/%s-%d/%s", l.A.Number, l.A.Interface, l.B.Number, l.B.Interface))
	}
	return strings.Join(words, " ")
}

func TestRunningNodesKeepTheirNumbers(t *testing.T) {
	const line = "{nodes: [a, b, c], links: [{a: a, b: b}, {a: b, b: c}]}"
	for name, c := range map[string]struct{ before, after, want string }{
		"inserted": {line, "{nodes: [a, new, b, c], links: [{a: new, b: b}, {a: a, b: b}, {a: b, b: c}]}",
			"a=1,::1,2 new=4,::4,2 b=2,::2,3 c=3,::3,2 1/link1-4/link3 1/link1-1/link1 2/link2-1/link1"},
		"removed": {line, "{nodes: [b, c], links: [{a: b, b: c}]}", "b=2,::2,3 c=3,::3,2 2/link2-1/link1"},
		"set by the file": {line, "{nodes: [{name: a, index: 3}, {name: b, local-link: 1}, {name: c, index: 1}], links: [{a: a, a-link: 2, b: b}, {a: b, b: c}]}",
			"a=3,::1,3 b=2,::2,1 c=1,::3,2 2/link2-3/link3 2/link2-1/link1"},
		"a free index whose address is not": {"{nodes: [{name: a, address: 'fd00:6d72::2'}, {name: b, index: 7}], links: [{a: a, b: b}]}",
			"{nodes: [a, new, b], links: [{a: a, b: b}]}", "a=1,::2,2 new=3,::3,1 b=7,::7,2 1/link1-1/link1"},
		"parallel links": {"{nodes: [a, b], links: [{a: a, a-interface: x, b: b, b-interface: x}]}",
			"{nodes: [a, b], links: [{a: a, a-interface: y, b: b, b-interface: y}, {a: a, a-interface: x, b: b, b-interface: x}]}",
			"a=1,::1,2 b=2,::2,2 3/y-3/y 1/x-1/x"},
	} {
		t.Run(name, func(t *testing.T) {
			before, after := parse(t, c.before), parse(t, c.after)
			inFile := numbers(after)
			kept := after.Keeping(asRunning(before))
			expect.Equal(t, numbers(kept), c.want)
			expect.Named(t, "a second time", numbers(after.Keeping(asRunning(kept))), c.want)
			expect.Named(t, "the file's own", numbers(after), inFile)
			expect.Named(t, "an unchanged file", numbers(before.Keeping(asRunning(before))), numbers(before))
			network(t, kept)
		})
	}
}

func TestInterfacesMayBeAbsent(t *testing.T) {
	n := network(t, parse(t, `
nodes:
  - {name: a, may-be-absent: true, customer-interfaces: [lan, {name: fixed, may-be-absent: false}]}
  - {name: b, customer-interfaces: [lan, {name: veth, may-be-absent: true}]}
  - {name: c, role: transit}
links: [{a: a, b: b}, {a: b, b: c, may-be-absent: true}]`))
	var got []string
	for _, node := range []string{"a", "b", "c"} {
		for _, in := range n.Config(node).Interfaces {
			if in.MayBeAbsent {
				got = append(got, node+":"+in.Name)
			}
		}
	}
	expect.Equal(t, got, []string{"a:lan", "a:link1", "b:link2", "b:veth", "c:link1"})
}
