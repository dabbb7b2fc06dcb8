package linkstate

import (
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	pb "github.com/mrh-nos/mrh-nos/internal/node/linkstate/linkstatev1"
)

func manySources() (j Join) {
	for i := range maxSources {
		j.Sources = append(j.Sources, nodeAddress(i))
	}
	return j
}

// dropFetches loses requests and pages, and counts them.
func (n *network) dropFetches() (count *int) {
	count = new(int)
	n.alter = func(_ *end, b []byte) []byte {
		var m pb.Message
		if err := unmarshal(b, maxMessage, &m); err != nil {
			n.t.Fatal(err)
		}
		*count, m.Fetches = *count+len(m.Fetches), nil
		return marshal(&m)
	}
	return count
}

func TestWanting(t *testing.T) {
	n, c := newChain(t, "EETE")
	fetches := n.dropFetches()
	g, s1, s2 := netip.MustParseAddr("232.1.1.1"), netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	c[0].join(g, anySource)
	c[3].join(g, Join{Sources: []netip.Addr{s1}})
	c[1].join(g, Join{Exclude: true, Sources: []netip.Addr{s1}})
	n.wait(0)
	for source, want := range map[netip.Addr][]netip.Addr{s1: {c[3].address}, s2: {c[1].address}, {}: {c[1].address, c[3].address}} {
		if got := c[0].Wanting(g, source); !slices.Equal(got, want) {
			t.Errorf("from %v: got %v, want %v", source, got, want)
		}
	}
	if *fetches > 0 {
		t.Error("a change took a round trip")
	}
}

func TestRestartWithdrawsNothing(t *testing.T) {
	n, c := newChain(t, "ETE")
	const groups = 5000 // several pages
	for i := range groups {
		c[0].join(group(i), anySource)
	}
	c[2].join(group(1), anySource) // for the restarted node to fetch
	n.wait(0)
	n.close(c[0].ends[0])
	n.wait(5 * time.Minute)
	delete(c[0].joins, group(7))
	n.start(c[0])
	n.open(c[0].ends[0])
	fetches := n.dropFetches()
	n.wait(2 * time.Second)
	if c[0].CaughtUp() || *fetches < 4 {
		t.Fatalf("caught up: %v, after %d lost requests", c[0].CaughtUp(), *fetches)
	}
	if origin, _ := c[2].sees(c[0]); !origin.JoinsKnown || c[2].JoinCount(c[0].address) != groups {
		t.Fatal("the old joins are not in use")
	}
	n.alter, n.now = nil, n.now.Add(maxRetryAfter)
	n.serve()
	for n.step() {
	}
	if got := c[2].TakeGroups(); !slices.Equal(got, []netip.Addr{group(7)}) {
		t.Errorf("%d groups changed, want only the one that is gone", len(got))
	}
	delete(c[2].wanting, group(7))
	n.serve()
	n.agree()
}

func TestLostLastChangeIsNoticed(t *testing.T) {
	n, c := newChain(t, "ETTE")
	c[0].join(group(1), anySource)
	n.wait(0)
	c[1].ends[1].stopped = true
	c[0].join(group(1), Join{})
	n.wait(0)
	c[1].ends[1].stopped = false
	n.open(c[1].ends[1])
	n.wait(0)
	n.agree()
}

func TestChangesDuringAFetch(t *testing.T) {
	for seed := range uint64(20) {
		n := newNetwork(t, seed, "ETTE")
		c := n.nodes
		for i := range 4 {
			n.link(c[i], c[(i+1)%4])
		}
		for range 12 {
			for range 6 {
				c[0].join(group(n.rand.IntN(12)), []Join{{}, anySource, manySources()}[n.rand.IntN(3)])
				for range n.rand.IntN(6) {
					n.step()
				}
			}
			if n.rand.IntN(4) == 0 {
				n.restart(c[3])
			}
			n.open(c[n.rand.IntN(4)].ends[0])
			n.now = n.now.Add(retryAfter)
			n.serve()
		}
		n.wait(20 * time.Second)
		n.agree()
	}
}

func TestFetchAvoidsARestartingNode(t *testing.T) {
	n, c := newChain(t, "TTTTE")
	short := n.link(c[0], c[4])
	c[4].join(group(1), anySource)
	n.wait(0)
	n.close(short)
	c[0].edge = true
	n.announce(c[0])
	n.wait(0)
	n.agree()
}

func TestNumberThatWasNeverSent(t *testing.T) {
	n, c := newChain(t, "ETTE")
	wrong := &pb.JoinChange{Origin: c[0].address.AsSlice(), Instance: c[0].instance, Number: 1 << 60}
	n.inject(c[3].ends[0], &pb.Message{JoinChanges: [][]byte{marshal(wrong)}})
	n.wait(0)
	c[0].join(group(1), anySource)
	n.wait(0)
	n.agree()
}

func TestStoppedNeighborDelaysNobody(t *testing.T) {
	n, c := newChain(t, "ETE")
	slow := &testNode{address: nodeAddress(3), edge: true}
	n.nodes = append(n.nodes, slow)
	n.start(slow)
	link := n.link(c[1], slow)
	n.wait(0)
	link.stopped = true
	for i := range 100 {
		c[0].join(group(i%7), []Join{manySources(), anySource}[i%2])
		n.open(c[0].ends[0])
		n.wait(0)
		c[0].join(group(10+i), manySources())
		n.wait(0)
		if got := c[2].JoinCount(c[0].address); got != len(c[0].joins) {
			t.Fatalf("the other neighbor has %d of %d joins", got, len(c[0].joins))
		}
	}
	if p := link.peer; p.joinChanges.size > maxQueue || len(p.records.order)+len(p.numbers.order) > 2*len(n.nodes) {
		t.Errorf("%d bytes, %d records and %d numbers wait", p.joinChanges.size, len(p.records.order), len(p.numbers.order))
	}
	link.stopped = false
	n.wake(link)
	n.wait(0)
	n.agree()
}

func TestJoinLimits(t *testing.T) {
	n, c := newChain(t, "EE")
	many := manySources()
	c[0].SetJoin(group(0), Join{Sources: append(slices.Clone(many.Sources), nodeAddress(maxSources))})
	if got := c[0].Join(c[0].address, group(0)); !got.equal(anySource) {
		t.Errorf("too many sources gave %d", len(got.Sources))
	}
	const fit = maxNodeJoins / (1 + maxSources)
	for i := range fit + 5 {
		c[0].SetJoin(group(i), many)
	}
	n.wait(time.Second)
	if own, far := c[0].JoinCount(c[0].address), c[1].JoinCount(c[0].address); own != fit || far != fit {
		t.Fatalf("%d and %d joins, want %d", own, far, fit)
	}
	c[0].own.number++
	extra := &pb.JoinChange{Origin: c[0].address.AsSlice(), Instance: c[0].instance, Number: c[0].own.number, Joins: []*pb.Join{encodeJoin(group(999), many)}}
	n.inject(c[0].ends[0], &pb.Message{JoinChanges: [][]byte{marshal(extra)}})
	if origin, _ := c[1].sees(c[0]); origin.JoinsKnown || c[1].JoinCount(c[0].address) != fit {
		t.Error("a join over the limit was kept, or its loss is hidden")
	}
	n.wait(refetchAfter)
	if origin, _ := c[1].sees(c[0]); !origin.JoinsKnown {
		t.Error("the joins were not fetched again")
	}
}

func TestTransitHeapDoesNotGrowWithJoins(t *testing.T) {
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the first only demotes what pools hold
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	measure := func(joins int) int {
		n, c := newChain(t, "ETE")
		for i := range joins {
			c[0].SetJoin(group(i), anySource)
		}
		n.wait(time.Second)
		if got := c[2].JoinCount(c[0].address); got != joins {
			t.Fatalf("%d of %d joins arrived", got, joins)
		}
		// Only the transit node, with its sessions open, is left to count.
		for _, edge := range []*testNode{c[0], c[2]} {
			edge.Database, edge.wanting, edge.ends[0].peer = nil, nil, nil
		}
		defer runtime.KeepAlive(n)
		return heap()
	}
	measure(1) // protobuf sets up its tables on first use
	none := measure(0)
	growth := measure(100_000) - none
	t.Logf("the heap grew by %d bytes", growth)
	if growth > 32<<10 {
		t.Errorf("100,000 joins leave %d bytes", growth)
	}
}

// Otherwise the start of a large domain would take a fetch for each pair of nodes.
func TestNothingIsFetchedFromANodeThatWasKnownBeforeItsFirstJoin(t *testing.T) {
	n := newNetwork(t, 1, "EEE")
	fetches := n.dropFetches()
	n.link(n.nodes[0], n.nodes[1])
	n.link(n.nodes[1], n.nodes[2])
	n.wait(0)
	n.nodes[0].join(group(1), anySource)
	n.wait(0)
	if n.agree(); *fetches != 0 {
		t.Errorf("%d fetches", *fetches)
	}
}

func TestUnansweredFetchesSlowDown(t *testing.T) {
	n := newNetwork(t, 1, "EE")
	n.nodes[0].join(group(1), anySource)
	fetches := n.dropFetches()
	n.link(n.nodes[0], n.nodes[1])
	if n.wait(2 * maxRetryAfter); *fetches != 7 {
		t.Errorf("%d fetches", *fetches)
	}
	n.alter = nil
	n.wait(maxRetryAfter)
	n.agree()
}
