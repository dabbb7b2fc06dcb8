package topology_test

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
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

// hugeFiles are never closed, where the format allows that: a reader that got to the end
// would complain of that instead.
func hugeFiles(n int) []hugeFile {
	return []hugeFile{
		{"nodes.gml", repeated("graph [\n", "node [ id %d ]\n", n), ":32769: more than the limit of 32767 nodes"},
		{"nodes.graphml", repeated("<graphml><graph>\n", "<node id='%d'/>\n", n), ":32769: more than the limit of 32767 nodes"},
		{"nodes.csv", repeated("", "hub,%d\n", n), ":32767: more than the limit of 32767 nodes"},
		{"nodes.yaml", repeated("nodes:\n", "- n%d\n", n), "entries; the limit is 32767"},
		{"dense.yaml", append([]byte("nodes: ["), bytes.Repeat([]byte("a,"), 2_000_000)...), "more than 500000 values"},
		{"pairs.yaml", append([]byte("{"), bytes.Repeat([]byte("a,"), 300_000)...), "more than 500000 values"},
		{"empty.json", append([]byte(`{"nodes":[`), bytes.Repeat([]byte(`{"":[]},`), 200_000)...), "more than 500000 values"},
		{"comments.yaml", bytes.Repeat([]byte("- a #\n"), 200_000), "more than 500000 values"},
		{"deep.graphml", append([]byte("<graphml>"), bytes.Repeat([]byte("<a>"), n)...), "nested more than 100 deep"},
		{"attributes.graphml", repeated("<graphml", " a%d=''", n), "more than 10000 attributes"},
		{"wide.csv", bytes.Repeat([]byte("a,"), n), "a line of more than"},
		{"bridge.clab.yml", append(repeated("topology:\n nodes:\n  br: {kind: bridge}\n", "  n%d:\n", 800),
			repeated(" links:\n", " - endpoints: ['n%d:e', 'br:e']\n", 800)...), "more than the limit of 262144 links"},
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
