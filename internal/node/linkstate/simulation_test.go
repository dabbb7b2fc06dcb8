package linkstate

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

func TestThousandNodesAgree(t *testing.T) {
	testenv.Long(t, "TestSmallNetworksAgree is the short form")
	simulate(t, 1, 1000, 30, 3, 24)
}

func TestSmallNetworksAgree(t *testing.T) {
	seeds := 100
	if testing.Short() {
		seeds = 14
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { simulate(t, uint64(seed), 3+seed%14, 2+seed%14/2, 8, 30) })
	}
}

// simulate makes faults and changes while messages are in flight, and expects agreement after each round.
func simulate(t *testing.T, seed uint64, size, edges, rounds, events int) {
	n := newNetwork(t, seed, strings.Repeat("E", edges)+strings.Repeat("T", size-edges))
	r, hosts := n.rand, n.nodes[:edges]
	placed := slices.Clone(n.nodes)
	r.Shuffle(size, func(i, j int) { placed[i], placed[j] = placed[j], placed[i] })
	place := map[*testNode]int{placed[0]: 0}
	var links []*end
	for i := 1; i < size; i++ {
		place[placed[i]] = i
		for range 1 + r.IntN(5)/4 { // parallel links among them
			links = append(links, n.link(placed[i], placed[i-1-r.IntN(min(i, 100))]))
		}
	}
	many := 3
	if size < 6 && seed%2 == 0 {
		many = maxSources // so that a node's joins take several pages
	}
	for round := range rounds {
		for event := range events {
			link, node := links[r.IntN(len(links))], n.nodes[r.IntN(size)]
			switch r.IntN(12) {
			case 0:
				n.cut(link)
			case 1:
				n.open(link)
			case 2:
				n.close(link)
			case 3:
				n.restart(node)
			case 4:
				node.edge = !node.edge
				n.announce(node)
			case 5:
				n.now = n.now.Add(time.Duration(r.IntN(40)) * time.Second)
			}
			for range r.IntN(8) {
				j := Join{Exclude: r.IntN(2) == 0}
				for s := range []int{0, 0, 0, 0, 1, 2, 2, many}[r.IntN(8)] {
					j.Sources = append(j.Sources, nodeAddress(s))
				}
				hosts[r.IntN(edges)].join(group(r.IntN(24)), j)
			}
			if round%3 == 1 && event == events/2 { // a partition
				border := 1 + r.IntN(size-1)
				for _, l := range links {
					if place[l.node] < border != (place[l.far.node] < border) {
						n.cut(l)
					}
				}
			}
			for range r.IntN(5 * size) {
				n.step()
			}
			if r.IntN(size) < 6 {
				n.serve()
			}
		}
		for _, l := range links {
			if l.peer == nil && (l.adjacent || round%3 == 2) {
				n.open(l)
			}
		}
		n.wait(20 * time.Second)
		n.agree()
		if r.IntN(2) == 0 || round == rounds-1 {
			n.wait(expireAfter + 10*time.Second)
			for _, node := range n.nodes {
				if !node.next.IsZero() || slices.ContainsFunc(node.Nodes(), func(n Node) bool { return !n.Reachable }) {
					t.Fatalf("%v still has a timer or an unreachable node", node.address)
				}
			}
		}
	}
}
