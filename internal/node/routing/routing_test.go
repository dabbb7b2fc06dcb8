package routing

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A domain's node n has the index n+1, and the name "n". It numbers its links from 1.
type domain []*config.DomainNode

func newDomain(size int, cables ...[2]int) (d domain) {
	for i := range size {
		d = append(d, &config.DomainNode{Name: fmt.Sprint(i), Index: sdk.NodeIndex(i + 1), Address: netip.AddrFrom16([16]byte{0xfd, 15: byte(i + 1)})})
	}
	for _, c := range cables {
		d.connect(c[0], c[1], 1)
	}
	return d
}

func (d domain) connect(a, b int, cost uint32) {
	for from, to := range map[int]int{a: b, b: a} {
		d[from].Links = append(d[from].Links, config.DomainLink{Number: sdk.LinkNumber(len(d[from].Links) + 1), Neighbor: d[to].Name, Type: sdk.LinkP2P, Cost: cost})
	}
}

func says(links ...linkstate.Link) *linkstate.Record { return &linkstate.Record{Links: links} }

func drained(number sdk.LinkNumber) linkstate.Link {
	return linkstate.Link{Number: number, Up: true, Drained: true}
}

func TestWhichLinksAreAvoided(t *testing.T) {
	triangle, parallel := newDomain(3, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0}), newDomain(2, [2]int{0, 1}, [2]int{0, 1})
	for name, c := range map[string]struct {
		domain  domain
		records Records
		want    []string
	}{
		"nothing heard":                {triangle, nil, nil},
		"down at one end":              {triangle, Records{"0": says(linkstate.Link{Number: 1})}, []string{"0/1", "1/1"}},
		"a link that the domain lacks": {triangle, Records{"0": says(linkstate.Link{Number: 9})}, nil},
		"drained":                      {triangle, Records{"1": says(drained(2))}, []string{"1/2", "2/1"}},
		"drained, and the only way":    {triangle, Records{"1": says(linkstate.Link{Number: 1}, drained(2))}, []string{"0/1", "1/1"}},
		"a whole node drained":         {triangle, Records{"1": says(drained(1), drained(2))}, []string{"1/2", "2/1"}},
		"parallel, in order":           {parallel, Records{"0": says(linkstate.Link{Number: 2})}, []string{"0/2", "1/2"}},
		"parallel, and crossed": {parallel, Records{
			"0": says(linkstate.Link{Number: 2, Ifindex: 12, RemoteIfindex: 21}),
			"1": says(linkstate.Link{Number: 1, Ifindex: 21, Up: true}, linkstate.Link{Number: 2, Ifindex: 22, Up: true}),
		}, []string{"0/2", "1/1"}},
	} {
		var got []string
		for end := range expect.Value((*Topology)(nil).Next(c.domain, c.records))(t).Avoided {
			got = append(got, fmt.Sprint(end.Node, "/", end.Number))
		}
		slices.Sort(got)
		expect.Named(t, name, got, c.want)
	}
}

func TestATopologyStaysTheSameWhenTheOtherEndAgrees(t *testing.T) {
	d, records := newDomain(2, [2]int{0, 1}), Records{"0": says(linkstate.Link{Number: 1}), "1": says(linkstate.Link{Number: 1, Up: true})}
	first := expect.Value((*Topology)(nil).Next(d, records))(t)
	records["1"] = says(linkstate.Link{Number: 1})
	expect.Named(t, "the same", expect.Value(first.Next(d, records))(t) == first, true)
	expect.Named(t, "the same digest with all links up", expect.Value(first.Next(d, nil))(t).Digest == first.Digest, false)
}

// An orderedNode is one node's part in a change that no failure has caused.
type orderedNode struct {
	config   *config.Config
	topology *Topology
	order    Order
	nextHops map[sdk.NodeIndex]sdk.NodeIndex
	progress linkstate.Progress
}

// The nodes hear of a drain, and then of its end, in any order. The clock stands still, so no timeout helps.
func TestNoPacketLoopsWhileALinkIsDrainedOrReturns(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		d := newDomain(4 + random.IntN(8))
		for i := range d {
			d.connect(i, (i+1)%len(d), 1+random.Uint32N(9))
			if other := random.IntN(2 * len(d)); other < len(d) && other != i {
				d.connect(i, other, 1+random.Uint32N(9))
			}
		}
		var nodes []*orderedNode
		for _, n := range d {
			nodes = append(nodes, &orderedNode{config: &config.Config{Node: config.Node{Name: n.Name, Index: n.Index}}})
		}
		for round, records := range []Records{nil, {d[random.IntN(len(d))].Name: says(drained(1))}, nil} {
			for range 20 {
				for _, i := range random.Perm(len(d))[:1+random.IntN(len(d))] {
					nodes[i].step(t, d, records, nodes)
					if round > 0 && !allArrive(nodes) {
						t.Fatalf("seed %d: a loop in round %d", seed, round)
					}
				}
			}
			for range d {
				for _, n := range nodes {
					n.step(t, d, records, nodes)
				}
			}
			for _, n := range nodes {
				if len(n.progress.Pending) > 0 || !maps.Equal(n.nextHops, nextHopsOf(ShortestNIFT(n.config, n.topology))) {
					t.Fatalf("seed %d: node %s has not finished round %d", seed, n.config.Node.Name, round)
				}
			}
		}
	}
}

func (n *orderedNode) step(t *testing.T, d domain, records Records, all []*orderedNode) {
	n.topology = expect.Value(n.topology.Next(d, records))(t)
	var entries []fib.NIFTEntry
	entries, n.progress, _ = n.order.Step(time.Unix(1, 0), n.config, n.topology, func(e fib.NIFTEntry) (linkstate.Progress, bool) {
		return all[e.NextHopIndex-1].progress, true
	})
	n.nextHops = nextHopsOf(entries)
}

func nextHopsOf(entries []fib.NIFTEntry) map[sdk.NodeIndex]sdk.NodeIndex {
	hops := map[sdk.NodeIndex]sdk.NodeIndex{}
	for _, e := range entries {
		hops[e.Index] = e.NextHopIndex
	}
	return hops
}

func allArrive(nodes []*orderedNode) bool {
	for _, to := range nodes {
		for _, at := range nodes {
			for hops := 0; at != to; hops++ {
				next := at.nextHops[to.config.Node.Index]
				if next == 0 || hops == len(nodes) {
					return false
				}
				at = nodes[next-1]
			}
		}
	}
	return true
}

func TestAnEntryWaitsOnlyWhileItsOldPathWorksAndNotForever(t *testing.T) {
	d, start := newDomain(4, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 0}), time.Unix(1, 0)
	c := &config.Config{Node: config.Node{Name: "0", Index: 1}}
	for name, test := range map[string]struct {
		link  linkstate.Link
		after time.Duration
		tells bool
		want  sdk.NodeIndex
	}{
		"drained":                       {drained(1), 0, true, 2},
		"drained, long ago":             {drained(1), orderTimeout, true, 4},
		"drained, beside an older node": {drained(1), 0, false, 4},
		"failed":                        {linkstate.Link{Number: 1}, 0, true, 4},
	} {
		var o Order
		behind := func(fib.NIFTEntry) (linkstate.Progress, bool) { return linkstate.Progress{}, test.tells }
		whole := expect.Value((*Topology)(nil).Next(d, nil))(t)
		o.Step(start, c, whole, behind)
		changed := expect.Value(whole.Next(d, Records{"0": says(test.link)}))(t)
		o.Step(start, c, changed, behind)
		entries, _, _ := o.Step(start.Add(test.after), c, changed, behind)
		expect.Named(t, name, nextHopsOf(entries)[2], test.want)
	}
}
