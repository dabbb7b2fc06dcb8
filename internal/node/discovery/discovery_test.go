//go:build linux

package discovery

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

func automatic(interfaces ...config.Interface) *config.Config {
	return &config.Config{Node: config.Node{Discovery: config.Discovery{Enabled: true}}, Interfaces: interfaces}
}

func TestWhichEntryADeviceGets(t *testing.T) {
	c := &config.Config{Interfaces: []config.Interface{
		{Name: "?*", Customer: true}, {Name: "br*"}, {Name: "br?*", Customer: true}, {Name: "eth*", Customer: true}, {Name: "eth[!3]"}, {Name: "eth2", Customer: true}, {Name: "odd["},
	}}
	devices := map[string]netdev.Device{"lo": {Name: "lo"}, "port": {Name: "port", Ethernet: true, IsPort: true}}
	for _, name := range []string{"eth1", "eth2", "eth3", "br0", "wlan0", "mrh-nos0", "odd["} {
		devices[name] = netdev.Device{Name: name, Ethernet: true}
	}
	var s State
	r := s.Expand(time.Now(), Input{Configured: c, Devices: devices}, nil)
	expect.Equal(t, r.Patterns, map[string]string{"eth1": "eth[!3]", "eth3": "eth*", "br0": "br?*", "wlan0": "?*"})
	expect.Named(t, "interfaces", len(r.Config.Interfaces), 6)
	expect.Named(t, "the same again", s.Expand(time.Now(), Input{Configured: c, Devices: devices}, r.Config).Equal(r), true)
}

func TestALinkKeepsItsNumberUntilItIsForgotten(t *testing.T) {
	var s State
	now, in := time.Now(), Input{Configured: automatic(config.Interface{Name: "eth1"}), Devices: map[string]netdev.Device{"eth1": {Name: "eth1", Index: 7, Ethernet: true}}}
	hear := func(after time.Duration, neighbors ...byte) (numbers map[byte]sdk.LinkNumber) {
		now, in.Sessions, numbers = now.Add(after), &session.Reports{Sessions: map[session.Neighbor]session.Report{}}, map[byte]sdk.LinkNumber{}
		for _, n := range neighbors {
			in.Sessions.Sessions[session.Neighbor{Ifindex: 7, Address: address(int(n))}] = session.Report{Status: session.Up, Authenticated: true}
		}
		for number, l := range s.Expand(now, in, nil).Links {
			numbers[l.Neighbor.As16()[15]] = number
		}
		return numbers
	}
	expect.Equal(t, hear(0, 5), map[byte]sdk.LinkNumber{5: 2})
	expect.Equal(t, hear(time.Hour, 4), map[byte]sdk.LinkNumber{5: 2, 4: 3})
	expect.Equal(t, hear(forgetAfter-1, 4), map[byte]sdk.LinkNumber{5: 2, 4: 3})
	expect.Equal(t, hear(1, 4, 6), map[byte]sdk.LinkNumber{6: 2, 4: 3})
}

func address(n int) netip.Addr {
	return netip.AddrFrom16([16]byte{0xfd, 14: byte(n >> 8), 15: byte(n)})
}

// A simulatedNode knows the others' records only as of when each last reached it.
type simulatedNode struct {
	State
	record *linkstate.Record
	heard  map[netip.Addr]*linkstate.Record
}

func (n *simulatedNode) step(now time.Time) {
	in := Input{Configured: automatic(), Sessions: new(session.Reports)}
	in.Configured.Node.Address = n.record.Address
	n.heard[n.record.Address] = n.record
	for _, a := range slices.SortedFunc(maps.Keys(n.heard), netip.Addr.Compare) {
		in.Nodes = append(in.Nodes, linkstate.Node{Record: n.heard[a], Reachable: true})
	}
	r := n.Expand(now, in, nil)
	n.record = &linkstate.Record{Address: n.record.Address, Name: n.record.Name, Index: r.Config.Node.Index, Automatic: true, IndexClaim: r.IndexClaim}
}

// run passes records around in a random order, and then lets the nodes settle. It returns their indexes.
func run(random *rand.Rand, now *time.Time, nodes []*simulatedNode) (indexes []sdk.NodeIndex) {
	for round := range 12 {
		if round >= 9 {
			*now = now.Add(settleTime)
		}
		for _, i := range random.Perm(len(nodes)) {
			for _, other := range nodes {
				if round > 2 || random.IntN(3) == 0 {
					nodes[i].heard[other.record.Address] = other.record
				}
			}
			nodes[i].step(*now)
		}
	}
	for _, n := range nodes {
		indexes = append(indexes, n.Index)
	}
	return indexes
}

func TestIndexesEndUniqueAndLowAndOneOfTwoDomainsKeepsItsOwn(t *testing.T) {
	for seed := range uint64(40) {
		random, now := rand.New(rand.NewPCG(seed, 0)), time.Now()
		var all []*simulatedNode
		for _, i := range random.Perm(2 + random.IntN(20)) {
			all = append(all, &simulatedNode{record: &linkstate.Record{Address: address(i), Name: fmt.Sprint(i)}, heard: map[netip.Addr]*linkstate.Record{}})
		}
		split := 1 + random.IntN(len(all)/2)
		smaller, larger, joined := run(random, &now, all[:split]), run(random, &now, all[split:]), run(random, &now, all)
		distinct := slices.Compact(slices.Sorted(slices.Values(joined)))
		if len(distinct) != len(all) || int(slices.Max(joined)) > len(all) {
			t.Errorf("seed %d: the indexes are %v", seed, joined)
		}
		if !slices.Equal(joined[split:], larger) && (len(smaller) < len(larger) || !slices.Equal(joined[:split], smaller)) {
			t.Errorf("seed %d: %v and %v became %v", seed, smaller, larger, joined)
		}
	}
}

func TestNoRecordsMakeTheDomainInvalid(t *testing.T) {
	for seed := range uint64(3000) {
		random := rand.New(rand.NewPCG(seed, 0))
		number := func() sdk.LinkNumber { return []sdk.LinkNumber{0, 1, 2, 3, 4, 5, 6, 2000}[random.IntN(8)] }
		in := Input{Configured: automatic(), Sessions: new(session.Reports)}
		in.Configured.Node.Address = address(0)
		in.Configured.Domain = []*config.DomainNode{
			{Name: "a", Index: 1, Address: address(1), Role: config.RoleTransit, MaxLink: 3, Links: []config.DomainLink{{Number: 3, Neighbor: "b", Type: sdk.LinkEgress}}},
			{Name: "b", Index: 2, LocalLink: 2, Links: []config.DomainLink{{Number: 1, Neighbor: "a", Type: sdk.LinkP2P}}},
			{Name: "c", Index: 3, Address: address(3), Role: config.RoleClient},
		}
		for i := range 8 {
			r := &linkstate.Record{
				Address: address(i), Name: []string{"", "a", "x", "x#5"}[random.IntN(4)], Index: sdk.NodeIndex(random.IntN(9)), Automatic: random.IntN(2) == 0,
				LocalLink: number(), SplitLink: number(), MaxLink: number(),
			}
			for n := range sdk.LinkNumber(7) {
				r.Links = append(r.Links, linkstate.Link{Number: n, Neighbor: address(random.IntN(9)), ToLeaf: random.IntN(9) == 0, Cost: random.Uint32()})
			}
			in.Nodes = append(in.Nodes, linkstate.Node{Record: r, Reachable: random.IntN(4) > 0})
		}
		c := new(State).Expand(time.Now(), in, nil).Config
		if d, err := spf.New(c.Domain); err != nil || d.Node(c.Node.Name).Index != c.Node.Index {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}
