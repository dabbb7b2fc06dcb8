package linkstate

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/deadline"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A network runs Databases in simulated time, and delivers their messages in a seeded order.
type network struct {
	t     testing.TB
	rand  *rand.Rand
	now   time.Time
	nodes []*testNode
	busy  []*end
	sent  int                              // bytes
	alter func(from *end, b []byte) []byte // may change a message, or drop it by returning nil
}

type testNode struct {
	*Database
	address netip.Addr
	edge    bool
	ends    []*end
	joins   map[netip.Addr]Join
	wanting map[netip.Addr][]netip.Addr // kept up to date from TakeGroups alone
	changed bool
	next    time.Time
}

// An end is one node's end of a link.
type end struct {
	node                    *testNode
	far                     *end
	peer                    *Peer
	inFlight                [][]byte
	adjacent, busy, stopped bool
}

func nodeAddress(i int) netip.Addr {
	return netip.AddrFrom16([16]byte{0xfd, 13: 1, 14: byte(i >> 8), 15: byte(i)})
}

func group(i int) netip.Addr {
	return netip.AddrFrom16([16]byte{0xff, 0x3e, 13: byte(i >> 16), 14: byte(i >> 8), 15: byte(i)})
}

var anySource = Join{Exclude: true}

// newNetwork has a node for each letter of kinds, E for an edge and T for transit, and no links.
func newNetwork(t testing.TB, seed uint64, kinds string) *network {
	n := &network{t: t, rand: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e9, 0)}
	for i, kind := range kinds {
		node := &testNode{address: nodeAddress(i), edge: kind == 'E', joins: map[netip.Addr]Join{}}
		n.nodes = append(n.nodes, node)
		n.start(node)
	}
	return n
}

// newChain links each node to the next, and lets them settle.
func newChain(t testing.TB, kinds string) (*network, []*testNode) {
	n := newNetwork(t, 1, kinds)
	for i := range len(kinds) - 1 {
		n.link(n.nodes[i], n.nodes[i+1])
	}
	n.wait(0)
	return n, n.nodes
}

// start gives a node a new process, which knows only its own hosts' joins.
func (n *network) start(node *testNode) {
	node.Database = New(n.rand.Uint64(), func() { node.changed = true }, func() { node.changed = true })
	node.wanting = map[netip.Addr][]netip.Addr{}
	for _, g := range slices.SortedFunc(maps.Keys(node.joins), netip.Addr.Compare) {
		node.SetJoin(g, node.joins[g])
	}
	n.announce(node)
}

func (n *network) restart(node *testNode) {
	var open []*end
	for _, e := range node.ends {
		if e.peer != nil {
			open = append(open, e)
			n.close(e)
		}
	}
	n.start(node)
	for _, e := range open {
		n.open(e)
	}
}

func (n *network) announce(node *testNode) {
	r := Record{Address: node.address, Name: "node", HasCustomers: node.edge}
	for i, e := range node.ends {
		r.Links = append(r.Links, Link{Number: sdk.LinkNumber(i + 1), Neighbor: e.far.node.address, Up: e.adjacent, Adjacent: e.adjacent})
	}
	node.SetRecord(n.now, r)
}

func (node *testNode) join(g netip.Addr, j Join) {
	if node.joins[g] = j; j.weight() == 0 {
		delete(node.joins, g)
	}
	node.SetJoin(g, j)
}

func (node *testNode) sees(other *testNode) (Node, bool) {
	nodes := node.Nodes()
	if i := slices.IndexFunc(nodes, func(n Node) bool { return n.Address == other.address }); i >= 0 {
		return nodes[i], true
	}
	return Node{}, false
}

func (n *network) link(a, b *testNode) *end {
	e := &end{node: a}
	e.far = &end{node: b, far: e}
	a.ends, b.ends = append(a.ends, e), append(b.ends, e.far)
	n.open(e)
	return e
}

func (n *network) wake(e *end) {
	if !e.busy {
		e.busy, n.busy = true, append(n.busy, e)
	}
}

func (n *network) open(link *end) {
	n.close(link)
	for _, e := range []*end{link, link.far} {
		e.peer, e.adjacent = e.node.Open(e.far.node.address, func() { n.wake(e) }), true
		n.wake(e)
		n.announce(e.node)
	}
}

// close ends a session and loses what is in flight. The link stays Adjacent, as during a restart.
func (n *network) close(link *end) {
	for _, e := range []*end{link, link.far} {
		if e.peer != nil {
			e.peer.Close()
		}
		e.peer, e.inFlight = nil, nil
	}
}

func (n *network) cut(link *end) {
	n.close(link)
	for _, e := range []*end{link, link.far} {
		e.adjacent = false
		n.announce(e.node)
	}
}

// step has one end send or deliver a message, and reports whether any had work.
func (n *network) step() bool {
	if len(n.busy) == 0 {
		return false
	}
	i := n.rand.IntN(len(n.busy))
	e := n.busy[i]
	n.busy[i] = n.busy[len(n.busy)-1]
	n.busy, e.busy = n.busy[:len(n.busy)-1], false
	if e.peer == nil || e.stopped {
		return true
	}
	b := e.peer.Next()
	if len(b) > maxMessage {
		n.t.Fatalf("a message of %d bytes", len(b))
	}
	if b != nil || len(e.inFlight) > 0 {
		n.wake(e)
	}
	if b != nil && n.alter != nil {
		b = n.alter(e, b)
	}
	if b != nil {
		e.inFlight, n.sent = append(e.inFlight, b), n.sent+len(b)
	}
	for len(e.inFlight) > 0 && n.rand.IntN(4) > 0 {
		b, e.inFlight = e.inFlight[0], e.inFlight[1:]
		if err := e.far.peer.Receive(n.now, b); err != nil {
			n.t.Fatal(err)
		}
	}
	return true
}

// serve does for each node what its owner would: it acts when it is told to, or when its time has come.
func (n *network) serve() (next time.Time) {
	for _, node := range n.nodes {
		for node.changed || !node.next.IsZero() && !node.next.After(n.now) {
			node.changed = false
			node.TakeChanges()
			for _, g := range node.TakeGroups() {
				if node.wanting[g] = node.Wanting(g, netip.Addr{}); node.wanting[g] == nil {
					delete(node.wanting, g)
				}
			}
			node.next = node.Advance(n.now)
		}
		next = deadline.Earliest(next, node.next)
	}
	return next
}

// wait lets time pass, and ends with nothing in flight.
func (n *network) wait(d time.Duration) {
	until := n.now.Add(d)
	for {
		for steps := 0; n.step(); steps++ {
			if steps > 1e7 {
				n.t.Fatal("the messages do not end")
			}
		}
		switch next := n.serve(); {
		case len(n.busy) > 0:
		case next.IsZero() || next.After(until):
			n.now = until
			return
		default:
			n.now = next
		}
	}
}

// agree checks that each node has the record, and each edge the joins, of all that sessions connect it to.
func (n *network) agree() {
	n.t.Helper()
	done := map[*testNode]bool{}
	for _, first := range n.nodes {
		if done[first] {
			continue
		}
		part := []*testNode{first}
		done[first] = true
		for i := 0; i < len(part); i++ {
			for _, e := range part[i].ends {
				if far := e.far.node; e.adjacent && !done[far] {
					done[far], part = true, append(part, far)
				}
			}
		}
		slices.SortFunc(part, func(a, b *testNode) int { return a.address.Compare(b.address) })
		for _, node := range part {
			if err := node.agrees(part); err != nil {
				n.t.Fatalf("%v: %v", node.address, err)
			}
		}
	}
}

func (node *testNode) agrees(part []*testNode) error {
	seen := slices.DeleteFunc(node.Nodes(), func(n Node) bool { return !n.Reachable })
	if len(seen) != len(part) || !node.CaughtUp() {
		return fmt.Errorf("reaches %d of %d nodes, caught up: %v", len(seen), len(part), node.CaughtUp())
	}
	for i, origin := range part {
		got, want := seen[i], origin.self
		if got.Address != want.Address || got.Version != want.Version || got.HasCustomers != origin.edge || !slices.Equal(got.Links, want.Links) || got.Duplicate {
			return fmt.Errorf("has %+v %+v, want %+v", got, *got.Record, want.Record)
		}
		keeps := node.edge || node == origin
		if got.JoinsKnown != keeps {
			return fmt.Errorf("JoinsKnown of %v is %v", origin.address, got.JoinsKnown)
		}
		if joins := node.Joins(origin.address); keeps && !maps.EqualFunc(joins, origin.joins, Join.equal) || !keeps && len(joins) > 0 {
			return fmt.Errorf("has %d joins of %v, which differ from its %d", len(joins), origin.address, len(origin.joins))
		}
	}
	wanting := map[netip.Addr][]netip.Addr{}
	for _, other := range node.Nodes() {
		for g := range node.Joins(other.Address) {
			if other.Address != node.address {
				wanting[g] = append(wanting[g], other.Address)
			}
		}
	}
	if !reflect.DeepEqual(wanting, node.wanting) {
		return fmt.Errorf("TakeChanges and Wanting give %v, and Joins %v", node.wanting, wanting)
	}
	return nil
}
