package routing

import (
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

func TestFaultsNameTheEgressesBehindThem(t *testing.T) {
	d := newDomain(5, [2]int{0, 1}, [2]int{1, 2}, [2]int{1, 3}, [2]int{0, 4})
	losing := func(number sdk.LinkNumber) []linkstate.Link {
		return []linkstate.Link{{Number: number, Up: true, LossPPM: 12000}}
	}
	for name, c := range map[string]struct {
		change func(nodes []linkstate.Node)
		want   Effects
	}{
		"none": {func([]linkstate.Node) {}, Effects{}},
		"a dead egress behind an earlier release": {
			func(n []linkstate.Node) { n[1], n[2].Reachable = n[0], false }, // node 1 has no record
			Effects{Unreached: []string{"2"}, Causes: []string{`"2" has stopped or is cut off, so nothing reaches "2"`}},
		},
		"a link that is up without a session": {func(n []linkstate.Node) { n[4].Reachable = false }, Effects{}},
		"another routing type in transit": {
			func(n []linkstate.Node) { n[1].Schemes[0].RoutingType++ },
			Effects{Unreached: []string{"2", "3"}, Causes: []string{`"1" does not run scheme s with this routing type, so nothing reaches "2", "3"`}},
		},
		"loss": {
			func(n []linkstate.Node) { n[3].Links = losing(1) },
			Effects{Lossy: []string{"3"}, Causes: []string{`link 3 of "1" loses 1.2% of its packets to "3", on the way to "3"`}},
		},
		"loss in the other direction": {func(n []linkstate.Node) { n[1].Links = losing(3) }, Effects{}},
	} {
		var heard []linkstate.Node
		for _, n := range d {
			heard = append(heard, linkstate.Node{Record: &linkstate.Record{Address: n.Address, Schemes: []linkstate.Scheme{{Name: "s", RoutingType: 8}}}, Reachable: true})
		}
		c.change(heard)
		records := Match(d, heard)
		r := &Routes{Topology: expect.Value((*Topology)(nil).Next(d, records))(t), config: new(config.Config)}
		for _, bestEffort := range []bool{false, true} {
			nextHop := func(egress sdk.NodeIndex) sdk.NodeIndex {
				return map[sdk.NodeIndex]sdk.NodeIndex{3: 2, 4: 2, 5: 5}[egress]
			}
			tree := expect.Value(r.Tree("0", &config.Tree{Egresses: []string{"2", "3", "4"}}, sdk.Info{NeedsNIFT: bestEffort}, nextHop))(t)
			expect.Named(t, name, r.Effects(r.Faults("0", heard, records), tree.Root, "s", bestEffort), c.want)
		}
	}
}
