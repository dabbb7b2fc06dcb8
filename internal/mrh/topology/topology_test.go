package topology_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

// One network in every format, with a parallel link and a self-loop.
const (
	asYAML = `nodes:
  - {name: Zürich, latitude: 47.4, longitude: "8.5"}
  - R&D#7
  - name: R&D#9
    index: "03"
links:
  - &twice {a: Zürich, b: R&D#7}
  - *twice
  - {a: R&D#9, b: R&D#9}
  - {<<: *twice, a: R&D#9, cost: 10.0}
`
	asJSON = `{"nodes": [{"name": "Zu\u0308rich", "latitude": 47.4, "longitude": 8.5}, {"name": "R&D#7", "role": null}, {"name": "R&D#9"}],
	"links": [{"a": "Zürich", "b": "R&D#7"}, {"a": "Zürich", "b": "R&D#7"}, {"a": "R&D#9", "b": "R&D#9"}, {"a": "R&D#9", "b": "R&D#7", "cost": "10"}]}`
	asGML = `Creator "a tool" # and a comment
graph [ directed 1
  node [ id 0 label "Zürich" Latitude 47.4 Longitude 8.5 graphics [ x 1 ] ]
  node [ id 7 label "R&amp;D" ]
  node [ id 9 label "R&D" ]
  edge [ source 0 target 7 ] edge [ source 7 target 0 ]
  edge [ source 0 target 7 ]
  edge [ source 9 target 9 ]
  edge [ source 9 target 7 cost 10 ]
]`
	asGraphML = `<?xml version="1.0" encoding="ISO-8859-1"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="l" attr.name="label"/><key id="y" attr.name="Latitude"/><key id="x" attr.name="Longitude"/><key id="c" attr.name="cost"/>
  <graph edgedefault="undirected">
    <node id="0"><data key="l">Zürich</data><data key="y">47.4</data><data key="x">8.5</data></node>
    <node id="7"><data key="l"><![CDATA[R&D]]></data></node>
    <node id="9"><data key="g"><y:ShapeNode><y:NodeLabel>R&amp;D</y:NodeLabel></y:ShapeNode></data></node>
    <edge source="0" target="7"/><edge source="0" target="7"/><edge source="9" target="9"/>
    <edge source="9" target="7"><data key="c">10</data></edge>
  </graph>
</graphml>`
)

func TestEveryFormatGivesTheSameNetwork(t *testing.T) {
	customer := []string{"cust0"}
	nodes := []topology.Node{
		{Name: "Zürich", Index: 1, Address: addr("fd00:6d72::1"), LocalLink: 3, CustomerInterfaces: customer, Location: &topology.Location{Latitude: 47.4, Longitude: 8.5}},
		{Name: "R&D#7", Index: 2, Address: addr("fd00:6d72::2"), LocalLink: 4, CustomerInterfaces: customer},
		{Name: "R&D#9", Index: 3, Address: addr("fd00:6d72::3"), LocalLink: 2, CustomerInterfaces: customer},
	}
	links := []string{"{{Zürich 1 link1} {R&D#7 1 link1} 1 1 <nil>}", "{{Zürich 2 link2} {R&D#7 2 link2} 1 1 <nil>}", "{{R&D#9 1 link1} {R&D#7 3 link3} 10 10 <nil>}"}
	for format, text := range map[string]string{"YAML": asYAML, "JSON": asJSON, "GML": asGML, "GraphML": asGraphML} {
		variants := map[string]string{"plain": text, "Windows": "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")}
		variants["UTF-16"], _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
		if format[0] == 'G' {
			variants["Latin-1"], _ = charmap.ISO8859_1.NewEncoder().String(text)
		}
		for variant, text := range variants {
			t.Run(format+"/"+variant, func(t *testing.T) {
				topo := parse(t, text)
				expect.Equal(t, topo.Nodes, nodes, addresses)
				if fmt.Sprint(topo.Links) != fmt.Sprint(links) {
					t.Errorf("got links %v", topo.Links)
				}
				if len(topo.Warnings) != 1 || !strings.HasSuffix(topo.Warnings[0], `ignoring a link from "R&D#9" to itself`) {
					t.Errorf("got warnings %q", topo.Warnings)
				}
			})
		}
	}
}

func TestSchemesAndAllEgresses(t *testing.T) {
	topo := parse(t, `
nodes: [NO, c, b, {name: p, role: transit}]
links: [{a: NO, b: p}, {a: p, b: b}, {a: p, b: c}]
schemes: [{name: x, enabled: no, plugin: y, routing-type: 0xfd, header-budget: 64, options: {depth: 3}}]
trees: [{name: t, ingress: NO, group: 239.1.1.1, egresses: all, paths: [[NO, p, c], [NO, p, b]]}]`)
	want := []config.Scheme{{Name: "x", Disabled: true, Plugin: "y", RoutingType: 253, HeaderBudget: 64, Options: map[string]string{"depth": "3"}}}
	expect.Equal(t, topo.Schemes, want)
	if tree := topo.Tree("t"); !slices.Equal(tree.Egresses, []string{"b", "c"}) || tree.Paths[0][2] != "b" {
		t.Errorf("got %+v", tree)
	}
}

func TestAllInAListIsEveryEgressUnlessANodeHasThatName(t *testing.T) {
	const text = "{nodes: [a, b, %[1]s], links: [{a: a, b: b}, {a: a, b: %[1]s}], trees: [{name: t, ingress: a, group: 'ff3e::1', source: '::/0', egresses: [all]}]}"
	expect.Equal(t, parse(t, fmt.Sprintf(text, "c")).Tree("t").Egresses, []string{"b", "c"})
	expect.Equal(t, parse(t, fmt.Sprintf(text, "all")).Tree("t").Egresses, []string{"all"})
}

func TestErrorsNameThePlaceAndTheCause(t *testing.T) {
	const pair = "nodes: [a, b, c]\nlinks: [{a: a, b: b}]\n"
	const tree = pair + "trees:\n- {name: t, ingress: a, "
	for _, c := range []struct{ text, want string }{
		{"", "net: the topology has no nodes"},
		{"[hello]", "net:1:1: the topology must be a mapping"},
		{"nodes:\n- {name: a, idx: 1}", `net:2:13: unknown key "idx"; a node has accept-ttl-1, address, `},
		{"{\"nodes\": [\n  {\"nme\": \"a\"}]}", `net:2:4: unknown key "nme"`},
		{"nodes: [{index: 1}]", `net:1:9: a node needs the key "name"`},
		{"nodes: a", "net:1:8: nodes: expected a list"},
		{"nodes: [{name: a, index: 32768}]", `net:1:26: index: "32768" is not a whole number from 1 to 32767`},
		{"nodes: [{name: a, role: core}]", `role: "core" is not one of client, edge, transit`},
		{"nodes: [{name: a, address: 10.0.0.1}]", `address: "10.0.0.1" is not a global or unique local IPv6`},
		{"nodes: [{name: a, latitude: 91, longitude: 0}]", `the latitude "91" is not`},
		{"nodes: [{name: a, latitude: 1}]", "latitude and longitude go together"},
		{`nodes: ["a\e[31m"]`, `net:1:9: the name "a\x1b[31m" holds a control character`},
		{"nodes:\n- a\n- a", `net:3:3: node "a" is also on line 2`},
		{"nodes:\n- {name: a, index: 2}\n- b", `net:3:3: node "b": index 2 is also that of "a"`},
		{"nodes: [{name: a, role: client}]", "role: client and receives: bare or unicast go together"},
		{"nodes: [{name: a, role: client, receives: bare}]", "must have exactly one link, not 0"},
		{"nodes: [{name: a, role: transit, local-link: 1}]", "only an edge node has a local link"},
		{"nodes: [a]\nlinks: [{a: a, b: z}]", `net:2:9: the link's end "z" is not among the nodes`},
		{"nodes: [a, b]\nlinks:\n- {a: a, b: b, a-link: 2}\n- {a: b, b: a, b-link: 2}", `net:4:3: link number 2 of "a" is already used on line 3`},
		{"nodes: [{name: a, local-link: 2}, b]\nlinks: [{a: a, b: b, a-link: 2}]", `link number 2 of "a" is already used on line 1`},
		{"nodes: [{name: a, max-link-number: 1}, b]\nlinks: [{a: a, b: b}]", "link 2 is above the max-link-number of 1"},
		{"nodes: [a, b]\nlinks: [{a: a, b: b, a-link: 1023}]", "set local-link"},
		{"nodes: [a, b]\nlinks: [{a: a, b: b, a-interface: cust0}]", "is a customer interface"},
		{"nodes: [a, b]\nlinks: [{a: a, b: b, a-interface: ../x}]", "is not an interface name"},
		{pair + "schemes: [{name: x}, {name: x}]", "net:3:22: the scheme x is listed twice"},
		{tree + "group: 239.1.1.1}", `net:4:3: tree "t": needs egresses`},
		{tree + "group: 224.0.0.5}", "is not a multicast group that may leave its link"},
		{tree + "group: 239.1.1.1, source: '2001:db8::1'}", "different address families"},
		{tree + "group: 239.1.1.1, egresses: all}", `net:4:3: tree "t": unreachable from "a": "c"`},
		{tree + "group: 239.1.1.1, egresses: [b]}\n- {name: u, ingress: a, group: 239.1.1.1}", "the same ingress, source and group"},
		{"graph [\n node [ id 1\n", "net:2: this [ is never closed"},
		{"graph [\n node [ label \"a ] ]", "net:2: this string is never closed"},
		{"graph [\n node [ id 1 ]\n edge [ source 1 target 2 ] ]", `net:3: the edge's target "2" is no node's id`},
		{"graph [ node [ id 1 ]\n node [ id 1 ] ]", `net:2: the node id "1" is given twice`},
		{"graph [ node [ id 1 label \"Zürich\" ]\n# \xff\n]", "net:2: not UTF-8"},
		{"graph [ node\u00a0[\u00a0label\u00a0\"a\" ] ]", "net:1: a node needs an id"},
		{"graph [ " + strings.Repeat("a [ ", 200), "nested more than 100 deep"},
		{"<graphml><graph>\n<node id='1'></graph>", "net:2: not valid XML"},
		{"<graphml></graphml>", "no <graph>"},
		{`<!DOCTYPE g [<!ENTITY e "x">]><graphml><graph><node id="&e;"/></graph></graphml>`, "invalid character entity &e;"},
		{strings.Repeat(" ", topology.MaxFileSize+1), "larger than the limit of 8 MiB"},
	} {
		if _, err := topology.Parse("net", []byte(c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.80q:\n got %v\nwant %s", c.text, err, c.want)
		}
	}
}

// The two files list their edges in different orders, so link numbers differ.
func TestGeantIsTheSameInBothFormats(t *testing.T) {
	var nodes [2][]topology.Node
	var links [2][]string
	for i, name := range []string{"Geant2012.gml", "Geant2012.graphml"} {
		topo := expect.Value(topology.Load(testenv.Shared(t, "topologies", name)))(t)
		nodes[i] = topo.Nodes
		for _, l := range topo.Links {
			links[i] = append(links[i], l.A.Node+" "+l.B.Node)
		}
		slices.Sort(links[i])
	}
	if diff := cmp.Diff(nodes[0], nodes[1], addresses) + cmp.Diff(links[0], links[1]); diff != "" || len(nodes[0]) != 40 {
		t.Errorf("%d nodes\n%s", len(nodes[0]), diff)
	}
}

// fuzzReader checks that an error is one line, and that whatever is accepted
// gives every node tables that it would accept.
func fuzzReader(f *testing.F, name string, seeds ...string) {
	for _, seed := range seeds {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		topo, err := topology.Parse(name, data)
		if err != nil {
			if strings.ContainsAny(err.Error(), "\n\x1b") {
				t.Errorf("not one plain line: %q", err)
			}
			return
		}
		net := network(t, topo)
		for _, n := range topo.Nodes {
			if n.Role == config.RoleClient {
				continue
			}
			if _, err := fib.NewTables(net.Config(n.Name).TableSpec()); err != nil {
				t.Errorf("node %q: %v", n.Name, err)
			}
		}
	})
}

func FuzzYAML(f *testing.F)    { fuzzReader(f, "net.yaml", asYAML, triangle) }
func FuzzJSON(f *testing.F)    { fuzzReader(f, "net.json", asJSON) }
func FuzzGML(f *testing.F)     { fuzzReader(f, "net.gml", asGML) }
func FuzzGraphML(f *testing.F) { fuzzReader(f, "net.graphml", asGraphML) }
