package topology_test

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

// repeated returns a file with n lines of a format, which gets the line's number.
func repeated(start, format string, n int) []byte {
	text := []byte(start)
	for i := range n {
		text = fmt.Appendf(text, format, i)
	}
	return text
}

// manyLinks returns a topology of 1,000 nodes, and as many links among them as asked for.
func manyLinks(links int) []byte {
	text := append(repeated("nodes:\n", "- %d\n", 1000), "links:\n"...)
	for i := range links {
		text = fmt.Appendf(text, "- {a: %d, b: %d}\n", i%1000, (i+1+i/1000)%1000)
	}
	return text
}

// hugeFiles are never closed, where the format allows that: a reader that got to the end
// would complain of that instead.
func hugeFiles(n int) []hugeFile {
	return []hugeFile{
		{"nodes.gml", repeated("graph [\n", "node [ id %d ]\n", n), ":32769: more than the limit of 32767 nodes"},
		{"nodes.graphml", repeated("<graphml><graph>\n", "<node id='%d'/>\n", n), ":32769: more than the limit of 32767 nodes"},
		{"nodes.csv", repeated("", "hub,%d\n", n), ":32767: more than the limit of 32767 nodes"},
		{"nodes.yaml", repeated("nodes:\n", "- n%d\n", n), "entries; the limit is 32767"},
		{"dense.yaml", append([]byte("nodes: ["), bytes.Repeat([]byte("a,"), 2_000_000)...), "more than 2000000 values"},
		{"pairs.yaml", append([]byte("{"), bytes.Repeat([]byte("a,"), 2_000_000)...), "more than 2000000 values"},
		{"empty.json", append([]byte(`{"nodes":[`), bytes.Repeat([]byte(`{"":[]},`), 700_000)...), "more than 2000000 values"},
		{"late.yaml", append(manyLinks(n-1000), "- {a: 1, b: x}"...), `"x" is not among the nodes`},
		{"deep.graphml", append([]byte("<graphml>"), bytes.Repeat([]byte("<a>"), n)...), "nested more than 100 deep"},
		{"attributes.graphml", repeated("<graphml", " a%d=''", n), "more than 10000 attributes"},
		{"wide.csv", bytes.Repeat([]byte("a,"), n), "a line of more than"},
		{"bridge.clab.yml", append(repeated("topology:\n nodes:\n  br: {kind: bridge}\n", "  n%d:\n", 900),
			repeated(" links:\n", " - endpoints: ['n%d:e', 'br:e']\n", 900)...), "more than the limit of 400000 links"},
	}
}

type hugeFile struct {
	name string
	data []byte
	want string
}

func (f hugeFile) refuse(tb testing.TB) {
	_, err := topology.Parse(f.name, f.data)
	expect.Contains(tb, fmt.Sprint(err), f.want)
}

func TestReadersStopAtTheLimits(t *testing.T) {
	for _, f := range hugeFiles(40_000) {
		t.Run(f.name, func(t *testing.T) { f.refuse(t) })
	}
}

func TestLongListsOfEgressesAreRead(t *testing.T) {
	egresses := repeated("", "%d, ", 400)
	text := append(manyLinks(1000), "trees:\n"...)
	for i := range 2200 {
		text = fmt.Appendf(text, "- {name: %d, ingress: 999, group: 'ff3e::%[1]d:1', egresses: [%s]}\n", i, egresses)
	}
	trees := expect.Value(topology.Parse("trees.yaml", text))(t).Trees
	if last := trees[len(trees)-1]; len(trees) != 2200 || last.Name != "2199" || len(last.Egresses) != 400 {
		t.Errorf("got %d trees, the last %q with %d egresses", len(trees), last.Name, len(last.Egresses))
	}
}

func TestAsManyLinksAsFitAreRead(t *testing.T) {
	testenv.Long(t, "reads two files of 7 MB")
	gml := repeated("graph [\n", "node [id %d]\n", 1000)
	for i := range 300_000 {
		gml = fmt.Appendf(gml, "edge[source %d target %d]", i%1000, (i+1+i/1000)%1000)
	}
	for links, text := range map[int][]byte{399_799: manyLinks(399_799), 300_000: append(gml, ']')} {
		if got := expect.Value(topology.Parse("links", text))(t).Links; len(got) != links {
			t.Errorf("got %d links, want %d", len(got), links)
		}
	}
}

func BenchmarkRefuse(b *testing.B) {
	for _, f := range hugeFiles(400_000) {
		b.Run(f.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				f.refuse(b)
			}
		})
	}
}

func BenchmarkManyTrees(b *testing.B) {
	const nodes, trees = 7500, 2200
	text := append(repeated("nodes:\n", "- %d\n", nodes), "links:\n"...)
	for i := 1; i < nodes; i++ {
		text = fmt.Appendf(text, "- {a: %d, b: %d}\n", i/2, i)
	}
	text = append(text, repeated("trees:\n", "- {name: %d, ingress: %[1]d, group: 239.1.1.1, egresses: all}\n", trees)...)
	b.ReportAllocs()
	for b.Loop() {
		expect.Value(topology.Parse("trees.yaml", text))(b)
	}
}
