package topology_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

// describe gives the nodes, and each link as "a-b" with what is not its default.
func describe(t *topology.Topology) string {
	var nodes, links []string
	for _, n := range t.Nodes {
		nodes = append(nodes, n.Name)
	}
	end := func(e topology.End) string {
		return strings.TrimSuffix(e.Node+":"+e.Interface, fmt.Sprint(":link", e.Number))
	}
	for _, l := range t.Links {
		text := end(l.A) + "-" + end(l.B)
		if l.Cost != l.ReverseCost {
			text += fmt.Sprintf(" %d/%d", l.Cost, l.ReverseCost)
		} else if l.Cost != 1 {
			text += fmt.Sprint(" ", l.Cost)
		}
		links = append(links, text)
	}
	return strings.Join(nodes, " ") + "; " + strings.Join(links, ", ")
}

// converted reads a file, and checks that its YAML gives the same topology.
func converted(t *testing.T, o topology.Options, path string) *topology.Topology {
	t.Helper()
	topo, text, err := o.Convert(path)
	expect.NoError(t, err)
	expect.Equal(t, expect.Value(topology.Parse(path+".yaml", text))(t), topo, addresses, cmpopts.IgnoreFields(topology.Topology{}, "Name", "Warnings"), cmpopts.IgnoreUnexported(topology.Topology{}))
	return topo
}

func gml(edges string) string {
	return `graph [ node [ id 0 label "a" ] node [ id 1 label "b" ] node [ id 2 label "c" ] ` + edges + " ]"
}

func graphML(keys, graph string) string {
	return "<graphml>" + keys + `<graph edgedefault="undirected">` + graph + "</graph></graphml>"
}

const (
	twoNodes = `<node id="a"/><node id="b"/>`
	abc      = "a b c; a-b 15, b-c 20"
)

func TestWhatOtherToolsWrite(t *testing.T) {
	for name, c := range map[string]struct{ cost, text, want, warning string }{
		"any case.gml":      {"IGP_metric", gml("edge [ source 0 target 1 igp_Metric 7 cost 2 ]"), "a b c; a-b 7", ""},
		"likely cost.gml":   {"", gml(`edge [ source 0 target 1 Dist 7.5 LinkSpeed "10" ]`), "a b c; a-b", `give --cost "Dist"`},
		"cost wins.gml":     {"", gml("edge [ source 0 target 1 weight 7 cost 20 ]"), "a b c; a-b 20", ""},
		"partly absent.gml": {"w", gml("edge [ source 0 target 1 w 0.5 ] edge [ source 1 target 2 ]"), "a b c; a-b 5, b-c 10", "no w costs 1 (1 of 2 links)"},
		"large.gml":         {"", gml("edge [ source 0 target 1 cost 1e10 ] edge [ source 1 target 2 cost 4e7 ]"), "a b c; a-b 10000000, b-c 40000", ""},
		"zero.gml":          {"", gml("edge [ source 0 target 1 cost 0 ] edge [ source 1 target 2 cost 3 ]"), "a b c; a-b, b-c 3000000", "the cost 0 counts as 1e-06"},
		"directions.gml": {"", gml(`edge [ source 0 target 1 cost 2 ] edge [ source 0 target 1 cost 3 ] edge [ source 1 target 0 cost 9 ]
			edge [ source 1 target 0 cost 2 ] edge [ source 1 target 2 cost 4 ] directed 1`), "a b c; a-b 2, a-b 3/9, b-c 4", ""},
		"yEd.gml": {"", `graph [ node [ id 0 LabelGraphics [ text "a" ] ] node [ id 1 label "a" isGroup 1 ] edge [ source 0 target 1 ] ]`, "a; ", "a group box is no router"},

		"directions.yaml": {"", "nodes: [a, b]\nlinks: [{a: a, b: b, cost: 2.5, b-cost: 4}, {a: a, b: b, a-cost: 0x10}]", "a b; a-b 25/40, a-b 160/10", ""},
		"isolated.yaml": {"", "nodes:\n- a\n- b\n- c\nlinks: [{a: b, b: c}]\ntrees: [{name: t, ingress: all, group: 239.0.0.0/8, dynamic: true}]",
			"a b c; b-c", `:2:3: no links lead from "b" to "a", so the tree "t" cannot reach it`},
		"own.json": {"", `{"nodes": ["null", {"name": "7", "role": null}], "links": [{"a": "null", "b": 7, "cost": 2}]}`, "null 7; null-7 2", ""},

		"domains.graphml": {"", graphML(`<key id="n" for="node" attr.name="cost"><default>50</default></key><key id="l" for="edge" attr.name="label"><default>x</default></key>`,
			`<node id="a"><data key="l">wrong</data></node><node id="b"/><edge source="a" target="b"><data key="n">9</data></edge>`), "a b; a-b", ""},
		"shared id.graphml": {"weight", graphML(`<key id="k" for="edge" attr.name="Weight"><default>3</default></key><key id="k" for="node" attr.name="name"/>`,
			`<node id="0"><data key="k">a</data></node><node id="b"/><edge source="0" target="b"/><edge source="0" target="b"><data key="k">4</data></edge>`), "a b; a-b 3, a-b 4", ""},
		"directed edges.graphml": {"", graphML(`<key id="cost"/>`, twoNodes+`<edge source="a" target="b" directed="true"/><edge source="b" target="a" directed="true"><data key="cost">5</data></edge>`), "a b; a-b 1/5", ""},
		"yEd.graphml": {"label", graphML(`<key id="g" for="node" yfiles.type="nodegraphics"/><key id="e" for="edge" yfiles.type="edgegraphics"/>`, `
			<node id="n0" yfiles.foldertype="group"><data key="g"><y:ProxyAutoBoundsNode><y:Realizers><y:GroupNode><y:NodeLabel>Site</y:NodeLabel></y:GroupNode></y:Realizers></y:ProxyAutoBoundsNode></data>
			  <graph><node id="n0::n0"><data key="g"><y:SVGNode><y:NodeLabel hasText="false"/><y:NodeLabel>core
			    one<y:LabelModel/></y:NodeLabel></y:SVGNode></data></node></graph></node>
			<node id="n1"><data key="d"><x:List><y:Label Text="b"/></x:List></data></node>
			<edge source="n0::n0" target="n1"><data key="e"><y:PolyLineEdge><y:EdgeLabel>12</y:EdgeLabel></y:PolyLineEdge></data></edge>`), "core one b; core one-b 12", ""},

		"NetworkX.json": {"weight", `{"directed": true, "nodes": [{"id": [0, 1]}, {"id": 7, "name": "b", "size": NaN}],
			"edges": [{"source": [0, 1], "target": 7, "weight": 2}, {"source": 7, "target": [0, 1], "weight": 3}]}`, "0-1 b; 0-1-b 2/3", ""},
		"D3.json": {"", `{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0, "value": 4}]}`, "a b; b-a", `--cost "value"`},

		"extended.clab.yml": {"metric", `topology:
  nodes: {a: , b: }
  links:
    - {type: veth, vars: {metric: 5}, endpoints: [{node: a, interface: e1-1}, {node: b, interface: eth1, vars: {metric: 6}}]}
    - {type: dummy, endpoint: {node: a, interface: d0}}`, "a b; a:e1-1-b:eth1 5/6", `ignoring a link of type "dummy"`},
		"outdented.clab.yml": {"", "topology:\n nodes: {a: , b: }\nlinks: [{endpoints: ['a:e', 'b:e']}]", "a b; ", ":3: ignoring these links"},
		"indented.clab.yml":  {"", "topology:\n nodes:\n  a:\n  links: [{endpoints: ['a:e', 'a:f']}]", "a; ", ":4: ignoring these links"},
		"host.clab.yml":      {"", `topology: {nodes: {a: }, links: [{endpoints: ["a:eth1", "host:a1"]}]}`, "a; ", "outside the lab"},
		"alias.clab.yml":     {"", `topology: {nodes: {a: , b: }, links: [{endpoints: ["a:ethernet-1/1", "b:eth1"]}]}`, "a b; a-b:eth1", `such as "ethernet-1/1"`},
		"bridges.clab.yml": {"", `topology: {groups: {g: {kind: ovs-bridge}}, nodes: {a: , b: , c: , s: {kind: bridge}, t: {group: g}},
			links: [{endpoints: ["a:x", "s:1"]}, {endpoints: ["t:1", "b:y"]}, {endpoints: ["c:z", "t:2"]}, {endpoints: ["s:2", "t:3"]}]}`, "a b c; a:x-b:y, a:x-c:z, b:y-c:z", ""},

		"German Excel.csv": {"Länge", "sep=;\r\nNetz;;;\r\n;;;\r\nNr;Source Node;Target Node;L\xe4nge\r\n1;K\xf6ln;b;1.234,5\r\n2;b;c;2.000\r\n;;;\r\n", "Köln b c; Köln-b 12345, b-c 20000", "Windows-1252"},
		"quotes.csv":       {"", "\ufeffTo,From,Cost,Note\nb,\"Washington, DC\",\"1,200.5\",\"two\nlines\"\n", "Washington, DC b; Washington, DC-b 12005", ""},
		"directions.csv":   {"", "src,src_port,dst,dst_port,cost\na,e1,b,e2,1\nb,e2,a,e1,4\n", "a b; a:e1-b:e2 1/4", ""},
		"Gephi.csv":        {"", "Source,Target,Type,Id,Weight\na,b,Undirected,0,2\nb,a,Undirected,1,3\n", "a b; a-b, b-a", `--cost "Weight"`},
		"numbered.csv":     {"", "#,Router A,Router B,cost\n1,a,b,1.5\n2,b,c,2\n", abc, ""},
		"two headings.csv": {"", "node1,node2\na,b\n", "a b; a-b", ""},
		"no headings.csv":  {"", "node1,node2\nnode2,node3\n", "node1 node2 node3; node1-node2, node2-node3", ""},
		"other words.csv":  {"km", "von;nach;km\na;b;1,5\nb;c;2\n", abc, `taking "von" and "nach"`},
		"case.csv":         {"", "a,Lyon\nLYON,b\n", "a Lyon LYON b; a-Lyon, LYON-b", `:2: "LYON" and "Lyon" on line 1 are two routers`},
		"full stop.csv":    {"", "a,Lyon\nLyon.,b\n", "a Lyon Lyon. b; a-Lyon, Lyon.-b", `"Lyon." and "Lyon"`},
		"accent.csv":       {"", "a,St Étienne\nst-etienne,a\n", "a St Étienne st-etienne; a-St Étienne, st-etienne-a", `"st-etienne" and "St Étienne"`},
		"numbers.csv":      {"", "r1.11,r11.1\nr11.1,r111\n", "r1.11 r11.1 r111; r1.11-r11.1, r11.1-r111", ""},
		"fenced.csv":       {"", "```csv\na,b,1.5\nb,c,2\n```\n", abc, ""},
		"title.csv":        {"", "My network\n\na;b;1 200\n", "a b; a-b 1200", ""},
		"empty cost.csv":   {"", "a,b,3\nb,c,\n", "a b c; a-b 3, b-c", "a link with no cost costs 1"},
		"no header.csv":    {"", "a,b,1.5\nb,c,2\n", abc, ""},
		"spaces":           {"weight", "# a comment, with a comma\n a  b\t1.5\nb c 2 \n", abc, ""},
		"tabs":             {"", "New York\t\tb\nb\tc\n", "New York b c; New York-b, b-c", ""},
		"NetworkX":         {"weight", "a b {'color': 'red', 'weight': 1.5}\nb c {'weight': np.float64(2.0)}\n", abc, ""},
		"odd names":        {"", "null|~\n~|<<\n<<|a:b #c\n1e3|null\n", "null ~ << a:b #c 1e3; null-~, ~-<<, <<-a:b #c, 1e3-null", ""},
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), name)
			expect.NoError(t, os.WriteFile(path, []byte(c.text), 0o600))
			topo := converted(t, topology.Options{Cost: c.cost}, path)
			expect.Equal(t, describe(topo), c.want)
			if got := strings.Join(topo.Warnings, "\n"); !strings.Contains(got, c.warning) || (got == "") != (c.warning == "") {
				t.Errorf("got warnings %q, want %q", got, c.warning)
			}
		})
	}
}

func TestConvertKeepsEveryExample(t *testing.T) {
	for _, path := range expect.Value(filepath.Glob(testenv.Path("examples", "topologies", "*.yaml")))(t) {
		_, text, err := topology.Options{}.Convert(path)
		expect.NoError(t, err)
		expect.Equal(t, string(text), expect.File(t, path))
	}
}

func TestConvertKeepsTheZoo(t *testing.T) {
	for _, name := range []string{"Cogentco.gml", "Interoute.gml", "Ulaknet.graphml"} {
		converted(t, topology.Options{}, testenv.Shared(t, "topologies", name))
	}
}

func TestFilesThatAreRefused(t *testing.T) {
	const readable = ", which is not read; a topology is mrh-nos YAML or JSON, GML, GraphML, "
	for _, c := range []struct{ cost, text, want string }{
		{"wieght", gml("edge [ source 0 target 1 weight 1 ]"), `no link has the attribute "wieght"; did you mean "weight"?`},
		{"weight", "nodes: [a]", `no link has the attribute "weight"`},
		{"", gml("\nedge [ source 0 target 1 cost -1 ]"), `net:2: cost: "-1" is not a number of 0 or more`},
		{"", "nodes: [a, b]\nlinks: [{a: a, b: b, a-cost: NaN}]", `a-cost: "NaN" is not a number`},
		{"", "nodes: [paris]\nlinks: [{a: paris, b: pairs}]", `"pairs" is not among the nodes; did you mean "paris"?`},
		{"", `topology: {nodes: {leaf1: }, links: [{endpoints: ["leaf1:a", "leaf:b"]}]}`, `did you mean "leaf1"?`},
		{"", `{"nodes": [{"id": "a"}], "links": [{"source": "a", "target": "z"}]}`, `the edge's target "z" is no node's id`},
		{"", "source;target;cost\na;b;1,234\n", `net:2: read as an edge list: the cost "1,234" may be a fraction or thousands`},
		{"", "source;target;cost\na;b;1,5\nb;c;2.5\n", "another decimal mark"},
		{"", "source,target,cost\na,b,1,5\n", "more cells than the header has"},
		{"", "source,target\na,b\nc,\n", `net:3: read as an edge list: a row needs two nodes, but this has only "c"`},
		{"", "source,target\n\"a,b\nb,c\n", "net:2: read as an edge list: not valid CSV"},
		{"", "source,cost,note\na,1,x\n", "needs both a source and a target"},
		{"", "target,cost\na,1\n", "needs both a source and a target"},
		{"", "a,b\nc\x00,d\n", "a NUL character"},
		{"", ",a,b\na,0,1\nb,1,0\n", "an adjacency matrix is not read"},
		{"", "a eth1 b eth1\na eth2 c eth1\n", "unless a header names the columns"},
		{"", "hello", "a topology is mrh-nos YAML"},
		{"", "/* mine */\nstrict digraph \"a b\" {\n graph [ rankdir=LR ]\n a -> b }", "Graphviz DOT" + readable},
		{"", "graph LR\n a --> b", "Mermaid" + readable},
		{"", "*Vertices 2\n1 \"a\"\n", "Pajek" + readable},
		{"", "?SNDlib native format; type: network", "SNDlib's native format" + readable},
		{"", `<?xml version="1.0"?><gexf><graph/></gexf>`, "GEXF" + readable},
		{"", "<plan/>", "XML that starts with <plan>" + readable},
		{"", "PK\x03\x04\x14\x00\x00\x00", "Excel"},
		{"", "\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\x00\x00", "Excel 97"},
		{"", "\x1f\x8b\x08\x00\x00", "gzip"},
		{"", "\x89PNG\r\n\x1a\n\x00", "a PNG image"},
		{"", `{"elements": {"nodes": []}}`, "Cytoscape JSON" + readable},
		{"", `{"directed": false, "nodes": [{"id": 1}], "adjacency": [[]]}`, "adjacency JSON" + readable},
		{"", "mrh: {node: {}}", "one node's configuration"},
	} {
		if _, err := (topology.Options{Cost: c.cost}).Parse("net", []byte(c.text)); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%q:\n got %v\nwant %s", c.text, err, c.want)
		}
	}
}

func TestATopologyIsToldFromAConfiguration(t *testing.T) {
	for text, want := range map[string]bool{
		"links: []\nnodes:\n- a":                        true,
		`{"nodes":["a"]}`:                               true,
		"name: x\ntopology:\n  nodes: {a: {config: 1}}": true,
		"a,b":                                  true,
		"{}":                                   false,
		"# topology: lab\ndomain: {nodes: {}}": false,
		`{"mrh:mrh":{"mrh:domain":{"nodes":{}}}}`:                                  false,
		`[{"source": "my-topology:9339", "updates": [{"values": {"nodes": {}}}]}]`: false,
	} {
		if topology.Resembles("file", []byte(text)) != want {
			t.Errorf("%q: want %v", text, want)
		}
	}
}

// From a to c is dear and from c to a cheap, and likewise around b and d, the two ways back to a.
func TestPathsMindTheDirection(t *testing.T) {
	topo := parse(t, `
nodes: [a, b, c, d]
links:
  - {a: a, b: c, a-cost: 100, b-cost: 1}
  - {a: a, b: b, a-cost: 2, b-cost: 50}
  - {a: b, b: c}
  - {a: a, b: d, a-cost: 50, b-cost: 2}
  - {a: d, b: c}`)
	whole := network(t, topo)
	expect.Equal(t, whole.Config("a").NIFT[2].NextHopIndex, topo.Node("b").Index)
	expect.Equal(t, whole.Config("c").NIFT[0].NextHopIndex, topo.Node("a").Index)
	expect.Equal(t, expect.Value(whole.Domain().Backup("a", 1))(t).Branches[0].To.Name, "b")
	expect.Equal(t, expect.Value(whole.Domain().Backup("c", 1))(t).Branches[0].To.Name, "d")
	// Nodes compute from the domain that they hold.
	domain := whole.Config("d").Domain
	expect.Equal(t, [2]uint32{domain[0].Links[0].Cost, domain[2].Links[0].Cost}, [2]uint32{100, 1})
	expect.Equal(t, network(t, topo, 0).Config("c").NIFT[0].NextHopIndex, topo.Node("d").Index)
}

func FuzzEdgeList(f *testing.F) {
	fuzzReader(f, "net.csv", "source;target;cost\na;b;1,5\n", "a b {'cost': 2}")
}

func TestCommentsDoNotMakeYAMLGraphviz(t *testing.T) {
	for _, text := range []string{"# the graph\n{nodes: [a]}", "# a graph {of one node}\nnodes: [a]"} {
		expect.Value(topology.Parse("net.yaml", []byte(text)))(t)
	}
}
