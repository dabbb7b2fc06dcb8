package linkstate

import (
	"bytes"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	pb "github.com/mrh-nos/mrh-nos/internal/node/linkstate/linkstatev1"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// inject hands a message to the far end of a link.
func (n *network) inject(from *end, m *pb.Message) {
	n.t.Helper()
	if err := from.far.peer.Receive(n.now, marshal(m)); err != nil {
		n.t.Fatal(err)
	}
}

func TestRecordArrivesWhole(t *testing.T) {
	n, c := newChain(t, "TT")
	r := Record{
		Address: c[0].address, Name: "zürich", Index: 7, HasCustomers: true, Automatic: true, LocalLink: 1, SplitLink: 2, MaxLink: 30, IndexClaim: 9,
		Schemes: []Scheme{{"rbs", 253}},
		Links: []Link{
			{Number: 3, Neighbor: c[1].address, Ifindex: 4, RemoteIfindex: 5, Cost: 6, MTU: 1500, Up: true, Adjacent: true, ToLeaf: true, Interface: "eth1"},
			{Number: 4, Drained: true},
		},
		Upstreams: []config.Boundary{{}, {
			Send: config.Limit{Groups: []netip.Prefix{netip.MustParsePrefix("ff3e::/16")}, Sources: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}},
			Join: config.Limit{Denied: true},
		}},
		CustomerInterfaces: []string{"br*"}, LocalInterface: "mrh0", Probes: slices.Repeat([]Probe{{1 << 63, 3, 2}}, maxProbes),
	}
	c[0].SetProbes(n.now, append([]Probe{{ID: 1}}, r.Probes...)) // one too many
	c[0].SetRecord(n.now, r)
	n.wait(0)
	got, _ := c[1].sees(c[0])
	if r.Version = got.Version; !reflect.DeepEqual(*got.Record, r) {
		t.Fatalf("got %+v, want %+v", *got.Record, r)
	}
	sent := n.sent
	c[0].SetRecord(n.now, r)
	n.wait(0)
	if again, _ := c[1].sees(c[0]); again.Record != got.Record || n.sent != sent {
		t.Error("an unchanged record was sent again")
	}
}

func TestOwnRecordIsKeptWithinLimits(t *testing.T) {
	n, c := newChain(t, "TT")
	r := Record{Address: c[0].address, Name: "\xff" + strings.Repeat("ü", 300)}
	for i := range 2 * maxLinks {
		r.Links = append(r.Links, Link{Number: sdk.LinkNumber(5000 - i), Neighbor: nodeAddress(i + 1), Adjacent: true})
	}
	c[0].SetRecord(n.now, r)
	n.wait(0)
	if got, _ := c[1].sees(c[0]); got.Name != strings.Repeat("ü", 127) || len(got.Links) != maxLinks {
		t.Errorf("got %q and %d links", got.Name, len(got.Links))
	}
}

func TestNothingIsSentBeforeSetRecord(t *testing.T) {
	d := New(1, func() {}, func() {})
	p := d.Open(nodeAddress(1), func() {})
	d.SetJoin(group(1), anySource)
	d.SetProgress(Progress{Topology: 1}, true)
	if b := p.Next(); b != nil || d.CaughtUp() {
		t.Errorf("sent %x, caught up: %v", b, d.CaughtUp())
	}
}

func TestNewSessionSendsOnlyASummary(t *testing.T) {
	n, c := newChain(t, "ETTTE")
	c[0].join(group(1), anySource)
	n.wait(0)
	n.alter = func(_ *end, b []byte) []byte {
		var m pb.Message
		if err := unmarshal(b, maxMessage, &m); err != nil {
			t.Fatal(err)
		}
		for _, b := range m.Records {
			if r, _ := decodeRecord(b); r.Address != c[1].address && r.Address != c[2].address {
				t.Errorf("the record of %v was sent", r.Address)
			}
		}
		if len(m.Fetches) > 0 {
			t.Error("joins were fetched")
		}
		return b
	}
	n.link(c[1], c[2])
	n.wait(time.Second)
	n.agree()
}

func TestRestartWithEmptyDiskAndEarlierClock(t *testing.T) {
	n, c := newChain(t, "ETE")
	for i := range 50 {
		c[0].SetRecord(n.now, Record{Address: c[0].address, IndexClaim: uint32(i)})
	}
	n.wait(0)
	last := c[0].self.Version
	n.now = n.now.Add(-time.Hour)
	n.restart(c[0])
	n.wait(0)
	n.agree()
	if c[0].self.Version <= last {
		t.Errorf("version %d is not above %d", c[0].self.Version, last)
	}
}

func TestHighestVersionWraps(t *testing.T) {
	for _, version := range []uint64{math.MaxUint64 - 1, math.MaxUint64} {
		n, c := newChain(t, "ETTE")
		old := &pb.Record{Address: c[0].address.AsSlice(), Version: version, Instance: math.MaxUint64}
		n.inject(c[3].ends[0], &pb.Message{Records: [][]byte{marshal(old)}})
		n.wait(2 * wrapAfter)
		c[0].join(group(1), anySource)
		n.link(c[0], c[1])
		n.wait(0)
		n.agree()
		if c[0].self.Version > 10 {
			t.Errorf("the version is %d", c[0].self.Version)
		}
	}
}

func TestDuplicateAddress(t *testing.T) {
	n := newNetwork(t, 1, "ETE")
	a, b, twin := n.nodes[0], n.nodes[1], n.nodes[2]
	twin.address = a.address
	n.start(twin)
	n.link(a, b)
	n.link(twin, b)
	n.wait(30 * time.Second)
	for range 300 {
		n.wait(time.Second)
		for _, node := range []*testNode{a, twin} {
			if own, _ := node.sees(node); !own.Duplicate || own.Version > 100 {
				t.Fatalf("Duplicate is %v at version %d", own.Duplicate, own.Version)
			}
		}
	}
	twin.address = nodeAddress(2)
	n.announce(twin)
	n.open(twin.ends[0])
	n.wait(30 * time.Second)
	n.agree()
}

func TestDepartedNodeExpiresForGood(t *testing.T) {
	n, c := newChain(t, "ETE")
	c[2].join(group(1), anySource)
	n.wait(0)
	n.cut(c[2].ends[0])
	n.wait(expireAfter - time.Second)
	if gone, ok := c[0].sees(c[2]); !ok || gone.Reachable || len(c[0].wanting) != 1 {
		t.Fatalf("before expiry: %+v and %v", gone, c[0].wanting)
	}
	// The two restart in turn, so one of them would always have a fresh copy.
	for i := range 4 {
		n.wait(time.Second)
		if _, ok := c[i%2].sees(c[2]); ok || len(c[0].wanting) != 0 {
			t.Fatal("the node or its join is still known")
		}
		n.restart(c[i%2])
	}
}

func TestLaterExpiryDoesNotResurrect(t *testing.T) {
	n, c := newChain(t, "TTT")
	n.cut(c[0].ends[0]) // c[2] is unreachable from c[0] from now, and from c[1] a minute later
	n.wait(time.Minute)
	n.cut(c[2].ends[0])
	n.wait(time.Minute)
	n.open(c[0].ends[0])
	n.wait(0)
	if _, ok := c[1].sees(c[2]); !ok {
		t.Fatal("the record expired early")
	}
	if _, ok := c[0].sees(c[2]); ok {
		t.Fatal("the record came back")
	}
}

func TestPartitionHeals(t *testing.T) {
	for _, length := range []time.Duration{time.Second, time.Hour} {
		n, c := newChain(t, "ETTE")
		c[0].join(group(1), anySource)
		c[3].join(group(2), anySource)
		n.wait(0)
		n.cut(c[1].ends[1])
		c[0].join(group(1), Join{})
		c[3].join(group(3), anySource)
		n.wait(length)
		n.open(c[1].ends[1])
		n.wait(0)
		n.agree()
	}
}

func TestUnknownFieldsArePassedOn(t *testing.T) {
	n, c := newChain(t, "ETE")
	later := protowire.AppendString(protowire.AppendTag(nil, 99, protowire.BytesType), "later")
	origin := nodeAddress(9).AsSlice()
	record := append(bytes.Clone(later), marshal(&pb.Record{Address: origin, Version: 1, Instance: 5, HasJoins: true})...)
	join := encodeJoin(group(1), anySource)
	join.ProtoReflect().SetUnknown(later)
	change := append(marshal(&pb.JoinChange{Origin: origin, Instance: 5, Number: 1, Joins: []*pb.Join{join}}), later...)
	var passed []byte
	n.alter = func(from *end, b []byte) []byte {
		if from.far.node == c[2] {
			passed = append(passed, b...)
		}
		return b
	}
	n.inject(c[0].ends[0], &pb.Message{Records: [][]byte{record}, JoinChanges: [][]byte{change}})
	n.wait(0)
	if !bytes.Contains(passed, record) || !bytes.Contains(passed, change) || c[2].Wanting(group(1), netip.Addr{}) == nil {
		t.Errorf("passed on %x", passed)
	}
}

func TestFloodOfRecordsIsBounded(t *testing.T) {
	n, c := newChain(t, "TTT")
	c[1].ends[1].stopped = true
	for i := range maxNodes + 100 {
		n.inject(c[0].ends[0], &pb.Message{Records: [][]byte{marshal(&pb.Record{Address: nodeAddress(i + 3).AsSlice(), Version: 1})}})
	}
	if got := len(c[1].Nodes()); got != maxNodes {
		t.Errorf("%d nodes", got)
	}
	n.open(c[0].ends[0]) // a summary of many messages
	n.wait(expireAfter)
	if nodes, dirty := len(c[1].Nodes()), len(c[1].ends[1].peer.records.order); nodes != 3 || dirty > 3 {
		t.Errorf("%d nodes and %d dirty records are left", nodes, dirty)
	}
}

func TestProgress(t *testing.T) {
	n, c := newChain(t, "TTT")
	want := Progress{Topology: 2, Pending: []sdk.NodeIndex{3, 4}}
	c[0].SetProgress(Progress{Topology: 1}, true)
	c[0].SetProgress(want, true)
	for n.step() {
	}
	if got, ok := c[1].Progress(c[0].address); !ok || !reflect.DeepEqual(got, want) || !c[1].TakeChanges().Progress {
		t.Errorf("got %v, %v", got, ok)
	}
	if _, ok := c[2].Progress(c[1].address); ok {
		t.Error("it was passed on")
	}
	n.close(c[0].ends[0])
	if _, ok := c[1].Progress(c[0].address); ok || !c[1].TakeChanges().Progress {
		t.Error("it outlived its session")
	}
	n.open(c[0].ends[0])
	n.wait(0)
	if got, _ := c[1].Progress(c[0].address); !reflect.DeepEqual(got, want) {
		t.Errorf("a new session got %v", got)
	}
}

// The newer record is held back as unreachable, and the older one arrives too late for the other summary.
func TestRecordsThatCrossTheSummaries(t *testing.T) {
	n := newNetwork(t, 1, "TTT")
	a, b, origin := n.nodes[0], n.nodes[1], n.nodes[2]
	old := n.link(a, origin)
	for range 5 { // to raise the version
		n.open(old)
	}
	n.wait(0)
	n.cut(old)
	n.start(origin)
	n.wait(0)
	link := n.link(a, b)
	link.stopped = true
	n.wait(0)
	origin.ends = nil
	n.link(b, origin)
	n.wait(0)
	link.stopped = false
	n.wake(link)
	n.wait(0)
	n.agree()
}

func TestAFailureIsToldAfterAShortDelay(t *testing.T) {
	n, c := newChain(t, "TTT")
	isKnown := func() bool {
		heard, _ := c[0].sees(c[1])
		return slices.ContainsFunc(heard.Links, func(l Link) bool { return !l.Up })
	}
	const failureDelay = 8 * time.Millisecond
	c[1].SetFailureDelay(failureDelay)
	c[1].ends[1].adjacent = false
	n.announce(c[1])
	if n.wait(failureDelay / 2); isKnown() {
		t.Error("it was told at once")
	}
	if n.wait(failureDelay / 2); !isKnown() {
		t.Error("it was not told")
	}
}
