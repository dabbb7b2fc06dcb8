package offline_test

import (
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const cases = "testdata/cases/"

func TestPathsInOtherToolsFiles(t *testing.T) {
	for _, c := range []struct{ args, path, warning string }{
		{"weight.gml --cost weight", "a b c", ""},
		{"weight.gml", "a c", `--cost "weight"`},
		{"fractional-cost.gml", "a b c", ""},
		{"asymmetric.gml", "a b c", ""},
		{"asymmetric.gml", "c a", ""},
		{"yed-live.graphml", "a c", ""},
		{"yed-group.gml", "a c", ""},
		{"node-link.json", "a b c", ""},
		{"edges.csv", "a b c", ""},
		{"pair.clab.yml", "a c", ""},
	} {
		t.Run(c.args, func(t *testing.T) {
			t.Parallel()
			path, last := c.path[:1], c.path[len(c.path)-1:]
			r := harness.Run(t, strings.Fields("trace "+cases+c.args+" --json --ingress "+path+" --egresses "+last)...)
			for _, h := range parseJSON[trace](t, r.OK(t)).Hops {
				path += " " + h.To
			}
			if path != c.path || !strings.Contains(r.Stderr, c.warning) || (r.Stderr == "") != (c.warning == "") {
				t.Errorf("got %s\n%s", path, r.Stderr)
			}
		})
	}
}

func TestAnswers(t *testing.T) {
	ranges := harness.File(t, "ranges.yaml", "{nodes: [a, c], links: [{a: a, b: c}], trees: [{name: any, ingress: all, group: 239.0.0.0/8, dynamic: true}]}")
	unencodable := harness.File(t, "scheme.yaml", "{nodes: [a, c], links: [{a: a, b: c}], trees: [{name: t, ingress: a, group: 239.1.1.1, egresses: all, scheme: linkn}]}")
	for _, c := range []struct {
		args           string
		exit           int
		stdout, stderr string
	}{
		{"convert " + cases + "yed-group.gml", 0, "nodes:\n  - a\n  - c\nlinks:\n  - {a: a, b: c}\n", ""},
		{"convert " + cases + "pair.clab.yml", 0, "{a: a, b: c, a-interface: eth1, b-interface: eth1}", ""},
		{"convert " + cases + "weight.gml --cost WEIGHT", 0, "{a: a, b: c, cost: 100}", ""},
		{"convert " + cases + "net.dot", 1, "", "this is Graphviz DOT, which is not read; a topology is "},
		{"convert " + cases + "sndlib.xml", 1, "", "this is SNDlib XML, which is not read; a topology is "},
		{"compare " + cases + "island.gml", 0, "a to 1 egress", `cannot reach: 1 of 3, such as "spare"`},
		{"trace " + cases + "idle-tree.yaml", 0, "the tree has no egress", "until hosts join"},
		{"trace " + cases + "wide-name.yaml --ingress a --egresses c", 0, "NODE     LINK", ""},
		{"trace " + cases + "wide-name.yaml --ingress a --egresses c", 0, "\n└─ 東京  1 ", ""},
		{"trace " + ranges, 2, "", "choose one with --ingress"},
		{"encode " + ranges + " --ingress c", 0, "the tree has no egress", "try some with --egresses"},
		{"trace " + ranges + " --tree any --ingress c --egresses a", 0, "1 delivery", ""},
		{"compare " + ranges, 0, "any: a to 1 egress", ""},
		{"trace " + paths + " --tree new", 1, "", `did you mean "news"?`},
		{"trace " + paths + " --tree news --ingress east2", 2, "", `starts at "studio"`},
		{"trace " + paths + " --ingress stuido --egresses all", 1, "", `did you mean "studio"?`},
		{"trace " + paths + " --ingress studio --egresses East2", 1, "", `did you mean "east2"?`},
		{"decode --scheme rsb 00", 1, "", `did you mean "rbs"?`},
		{"validate " + paths, 0, "valid topology: nodes ", ""},
		{"validate " + ranges, 0, "valid topology: nodes 2, links 1, LANs 0, trees 1", ""},
		{"validate " + cases + "weight.gml --cost weight", 0, "valid topology: nodes 3, links 3", ""},
		{"validate " + unencodable, 1, "", `tree "t": unknown scheme "linkn"; did you mean "linkno"?`},
		{"validate " + harness.File(t, "node.yaml", "# topology: lab\ndomain: {nodes: {nod: []}}"), 1, "", "/mrh/domain/nodes"},
	} {
		t.Run(c.args, func(t *testing.T) {
			t.Parallel()
			r := harness.Run(t, strings.Fields(c.args)...)
			if r.Code != c.exit || (r.Stderr == "") != (c.stderr == "") {
				t.Errorf("exit %d: %s", r.Code, r.Stderr)
			}
			expect.Contains(t, r.Stdout, c.stdout)
			expect.Contains(t, r.Stderr, c.stderr)
		})
	}
}
