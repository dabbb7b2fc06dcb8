package topology_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

func TestEachLANGetsACustomerInterface(t *testing.T) {
	got := expect.Value(topology.Parse("net", []byte(`
nodes: [a, b, {name: c, customer-interfaces: [eth1, eth2, eth3]}, d]
lans:
  - {name: one, routers: [a, b, c]}
  - {name: two, routers: [a, {name: b, interface: cust0}, {name: c, interface: eth1}], hosts: [x, y]}
`)))(t)
	on := func(node, name string) topology.Attachment { return topology.Attachment{Node: node, Interface: name} }
	expect.Equal(t, got.LANs, []topology.LAN{
		{Name: "one", Routers: []topology.Attachment{on("a", "cust0"), on("b", "cust1"), on("c", "eth2")}, Hosts: []string{"one-host"}},
		{Name: "two", Routers: []topology.Attachment{on("a", "cust1"), on("b", "cust0"), on("c", "eth1")}, Hosts: []string{"x", "y"}},
	})
	for node, want := range map[string][]string{"a": {"cust0", "cust1"}, "b": {"cust1", "cust0"}, "c": {"eth1", "eth2", "eth3"}, "d": {"cust0"}} {
		expect.Named(t, "the customer interfaces of "+node, got.Node(node).CustomerInterfaces, want)
	}
}

func TestErrorsInLANs(t *testing.T) {
	const nodes = "nodes: [a, {name: b, customer-interfaces: [eth1]}, {name: p, role: transit}]\nlinks: [{a: a, b: p}]\nlans:\n- "
	for _, c := range []struct{ lans, want string }{
		{"{name: l}", `net:4:3: a LAN needs the key "routers"`},
		{"{name: l, routers: []}", `net:4:3: LAN "l": 0 routers; a LAN has 1 to 9`},
		{"{name: l, routers: [" + strings.Repeat("a, ", 10) + "]}", "10 routers"},
		{"{name: l, routers: [a], hosts: [" + strings.Repeat("h, ", 201) + "]}", "201 hosts; the limit is 200"},
		{strings.Repeat("{name: l, routers: [a]}\n- ", 4095) + "{name: l, routers: [a]}", "lans: 4096 entries; the limit is 4095"},
		{"{name: l, routers: [z]}", `the router "z" is not among the nodes`},
		{"{name: l, routers: [p]}", `the router "p" is not an edge node`},
		{"{name: l, routers: [a, a]}", `the router "a" is listed twice`},
		{"{name: l, routers: [{name: a, port: x}]}", `unknown key "port"`},
		{"{name: b, routers: [a]}", `the name "b" is already used on line 1`},
		{"{name: l, routers: [a]}\n- {name: m, routers: [a], hosts: [l-host]}", `net:5:3: LAN "m": the name "l-host" is already used on line 4`},
		{"{name: l, routers: [{name: b, interface: eth2}]}", `eth2 is not among the customer-interfaces of "b"`},
		{"{name: l, routers: [b]}\n- {name: m, routers: [b]}", `LAN "m": none of the customer-interfaces of "b" is left`},
		{fmt.Sprintf("{name: l, %s}\n- {name: m, %[1]s}", "routers: [{name: a, interface: x}]"), `x of "a" is already on LAN "l"`},
		{"{name: l, routers: [{name: a, interface: link1}]}", "is a customer interface, so it cannot carry link 1"},
	} {
		_, err := topology.Parse("net", []byte(nodes+c.lans))
		expect.Error(t, err, c.want)
	}
}
