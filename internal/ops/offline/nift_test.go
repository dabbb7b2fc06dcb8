package offline

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

func TestMain(m *testing.M) {
	pluginhost.ServeIfChild()
	os.Exit(m.Run())
}

func newHost(tb testing.TB) *pluginhost.Host {
	host := expect.Value(pluginhost.New(pluginhost.Config{}))(tb)
	tb.Cleanup(host.Close)
	return host
}

// The networks have many ties, parallel links, and costs that differ by direction.
func TestNIFTsOnTheTreeGiveTheSameTraceAsWholeOnes(t *testing.T) {
	host, random := newHost(t), rand.New(rand.NewPCG(1, 2))
	entry := config.Scheme{Name: bundled.DefaultScheme}
	defer expect.Value(host.Open(t.Context(), entry))(t).Close() // keeps one process for all rounds
	for range 40 {
		text, tree := "nodes: [0", &topology.Tree{Ingress: "0"}
		var links strings.Builder
		for i := 1; i < 25; i++ {
			if random.IntN(4) == 0 {
				text += fmt.Sprintf(", {name: %d, role: transit}", i)
			} else if text += fmt.Sprint(", ", i); random.IntN(2) == 0 {
				tree.Egresses = append(tree.Egresses, fmt.Sprint(i))
			}
			for range 1 + random.IntN(3) {
				fmt.Fprintf(&links, "- {a: %d, b: %d, a-cost: %d, b-cost: %d}\n", i, random.IntN(i), 1+random.IntN(3), 1+random.IntN(3))
			}
		}
		topo := expect.Value(topology.Parse("net", []byte(text+"]\nlinks:\n"+links.String())))(t)
		scheme := expect.Value(expect.Value(NewNetwork(topo))(t).Open(t.Context(), host, entry))(t)
		got := expect.Value(scheme.Trace(t.Context(), tree))(t)
		expect.NoError(t, got.Check(tree))

		whole := scheme.newTracer(tree.Ingress)
		for _, h := range expect.Value(scheme.send(t.Context(), tree))(t) {
			whole.add(h)
		}
		expect.Equal(t, got.Hops, expect.Value(whole.run(t.Context()))(t).Hops, cmpopts.IgnoreUnexported(Hop{}))
		scheme.Close()
	}
}

func BenchmarkTraceOnAGrid(b *testing.B) {
	for _, size := range [][2]int{{25, 30}, {75, 100}} {
		width, nodes := size[0], size[0]*size[1]
		b.Run(fmt.Sprint(nodes), func(b *testing.B) {
			var edges []byte
			for i := range nodes {
				if i%width > 0 {
					edges = fmt.Appendln(edges, i-1, i)
				}
				if i >= width {
					edges = fmt.Appendln(edges, i-width, i)
				}
			}
			topo, host := expect.Value(topology.Parse("grid", edges))(b), newHost(b)
			tree := &topology.Tree{Ingress: "0", Tree: config.Tree{Scheme: bundled.DefaultScheme, Egresses: topo.AllEgresses("0")}}
			for b.Loop() {
				expect.NoError(b, expect.Value(Expect(b.Context(), host, topo, tree))(b).Check(tree))
			}
		})
	}
}
