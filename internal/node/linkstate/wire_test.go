package linkstate

import (
	"strings"
	"testing"
	"time"

	pb "github.com/mrh-nos/mrh-nos/internal/node/linkstate/linkstatev1"
)

// badMessages maps a part of each expected error to a message that causes it.
func badMessages() map[string][]byte {
	a, g := nodeAddress(5).AsSlice(), group(1).AsSlice()
	record := func(r *pb.Record, extra ...byte) []byte {
		r.Address, r.Version = a, 1
		return marshal(&pb.Message{Records: [][]byte{append(marshal(r), extra...)}})
	}
	join := func(j *pb.Join) []byte {
		return marshal(&pb.Message{JoinChanges: [][]byte{marshal(&pb.JoinChange{Origin: a, Joins: []*pb.Join{j}})}})
	}
	fetch := func(f *pb.Fetch) []byte { return marshal(&pb.Message{Fetches: [][]byte{marshal(f)}}) }
	return map[string][]byte{
		"bad message":                {0xff},
		"ended already":              marshal(&pb.Message{SummaryEnd: true}),
		"not unicast":                marshal(&pb.Message{Wanted: [][]byte{g}}),
		"version is zero":            marshal(&pb.Message{Records: [][]byte{marshal(&pb.Record{Address: a})}}),
		"UTF-8":                      record(&pb.Record{}, 4<<3|2, 1, 0xff),
		"name is too long":           record(&pb.Record{Name: strings.Repeat("a", maxName+1)}),
		"over the limit":             record(&pb.Record{Name: strings.Repeat("a", maxRecord)}),
		"over 65535":                 record(&pb.Record{Index: 1 << 16}),
		"over 255":                   record(&pb.Record{Schemes: []*pb.Scheme{{RoutingType: 256}}}),
		"too many links":             record(&pb.Record{Links: make([]*pb.Link, maxLinks+1)}),
		"link numbers do not ascend": record(&pb.Record{Links: []*pb.Link{{Number: 1}, {Number: 1}}}),
		"neither 4 nor 16":           record(&pb.Record{Links: []*pb.Link{{Neighbor: []byte{1}}}}),
		"not a multicast":            join(&pb.Join{Group: a}),
		"sources do not ascend":      join(&pb.Join{Group: g, Sources: [][]byte{a, a}}),
		"too many sources":           join(&pb.Join{Group: g, Sources: make([][]byte, maxSources+1)}),
		"path is too long":           fetch(&pb.Fetch{Path: make([][]byte, maxPath+1)}),
		"groups do not ascend":       fetch(&pb.Fetch{After: g, Page: &pb.JoinChange{Origin: a, Joins: []*pb.Join{{Group: g}}}}),
		"is empty":                   fetch(&pb.Fetch{Page: &pb.JoinChange{Origin: a}}),
		"pending egresses":           marshal(&pb.Message{Progress: &pb.Progress{Pending: []uint32{2, 1}}}),
	}
}

func TestBadMessageEndsOnlyItsSession(t *testing.T) {
	for want, message := range badMessages() {
		n, c := newChain(t, "EEE")
		if err := c[1].ends[0].peer.Receive(n.now, message); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		n.cut(c[1].ends[0])
		c[2].join(group(1), anySource)
		n.wait(0)
		n.agree()
	}
}

// FuzzReceive gives an edge node a message, on a new session or an old one. What the node passes on must be
// valid, and the network must come to rest.
func FuzzReceive(f *testing.F) {
	build := func(t testing.TB, alter func(*end, []byte) []byte) *network {
		n := newNetwork(t, 1, "EETE")
		n.alter = alter
		for i, node := range n.nodes[:3] {
			node.join(group(i), Join{Sources: manySources().Sources[:i], Exclude: i == 0})
			node.SetProgress(Progress{Topology: 1}, true)
			n.link(node, n.nodes[i+1])
		}
		n.wait(0)
		n.nodes[0].join(group(9), anySource)
		return n
	}
	build(f, func(_ *end, b []byte) []byte {
		f.Add(b, false)
		f.Add(b, true)
		return b
	}).wait(0)
	for _, b := range badMessages() {
		f.Add(b[:min(len(b), 8<<10)], false)
	}
	f.Fuzz(func(t *testing.T, message []byte, fresh bool) {
		n := build(t, nil)
		link := n.nodes[1].ends[0]
		if fresh {
			n.open(link)
		}
		_ = link.peer.Receive(n.now, message)
		n.open(link)
		n.wait(10 * time.Minute)
		for _, node := range n.nodes {
			if own, _ := node.sees(node); !own.Reachable || own.Duplicate {
				t.Errorf("%v sees itself as %+v", node.address, own)
			}
		}
	})
}
