package view

import (
	"errors"
	"fmt"
	"testing"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A testNetwork is a triangle of in, mid and side, with out behind mid. A link's number is its neighbor's
// index. The tree goes from in through mid to out.
type testNetwork struct {
	snapshot
	*trace
}

const in, mid, side, out = 1, 2, 3, 4

var testNames = []string{in: "in", mid: "mid", side: "side", out: "out"}

func newTestNetwork() testNetwork {
	n := testNetwork{snapshot{routers: map[string]router{}}, &trace{
		ingressTree: &ingressTree{ingress: "in", tree: &config.Tree{Egresses: []string{"out"}}},
		hops:        []hop{{from: linkEnd{"in", mid}, to: "mid", parent: -1}, {from: linkEnd{"mid", out}, to: "out", delivers: true}},
	}}
	for node, neighbors := range map[sdk.NodeIndex][]sdk.LinkNumber{in: {mid, side}, mid: {in, side, out}, side: {in, mid}, out: {mid}} {
		r := router{tables: &tables{node: config.Node{Index: node}}, links: map[sdk.LinkNumber]linkState{}}
		for _, to := range neighbors {
			r.tables.links = append(r.tables.links, fib.Link{Number: to, Type: sdk.LinkP2P, NeighborIndex: sdk.NodeIndex(to)})
			r.links[to] = linkState{Mrh_Mrh_Links_Link: &gen.Mrh_Mrh_Links_Link{State: &gen.Mrh_Mrh_Links_Link_State{OperStatus: gen.Mrh_OperStatus_up}}}
		}
		n.routers[testNames[node]] = r
	}
	return n
}

func (n testNetwork) end(node int, to sdk.LinkNumber) *gen.Mrh_Mrh_Links_Link_State {
	return n.routers[testNames[node]].links[to].State
}

func (n testNetwork) cut(node int, to sdk.LinkNumber) {
	n.end(node, to).OperStatus = gen.Mrh_OperStatus_down
}

func (n testNetwork) silence(node string) {
	n.routers[node] = router{err: errors.New("gone"), tables: n.routers[node].tables}
}

func (n testNetwork) repair() {
	n.cut(in, mid)
	n.end(in, mid).Backup = &gen.Mrh_Mrh_Links_Link_State_Backup{Active: new(true), Link: new(uint16(side)), Path: []string{"side", "mid"}}
}

func TestAnEgressIsReachedOnlyWithEvidence(t *testing.T) {
	for name, c := range map[string]struct {
		change func(testNetwork)
		want   verdict
		hops   int
	}{
		"all is well":           {func(testNetwork) {}, reached, 2},
		"a cut":                 {func(n testNetwork) { n.cut(in, mid) }, missed, 0},
		"down at the far end":   {func(n testNetwork) { n.cut(mid, in) }, unknown, 2},
		"a detour":              {func(n testNetwork) { n.cut(in, mid); n.end(in, mid).NextHopMac = new("02:00:00:00:00:01") }, unknown, 2},
		"a silent transit":      {func(n testNetwork) { n.silence("mid") }, unknown, 2},
		"a silent egress":       {func(n testNetwork) { n.silence("out") }, unknown, 2},
		"tables never read":     {func(n testNetwork) { n.hops = n.hops[:1]; n.hops[0].isUnread = true }, unknown, 1},
		"unread behind a cut":   {func(n testNetwork) { n.hops = n.hops[:1]; n.hops[0].isUnread = true; n.cut(in, mid) }, missed, 0},
		"other headers":         {func(n testNetwork) { n.isDoubtful = true }, unknown, 2},
		"the ingress's word":    {func(n testNetwork) { n.unreached = []string{"out"} }, missed, 2},
		"a repair":              {testNetwork.repair, reached, 3},
		"a cut backup path":     {func(n testNetwork) { n.repair(); n.cut(side, mid) }, missed, 1},
		"a silent backup node":  {func(n testNetwork) { n.repair(); n.silence("side") }, unknown, 3},
		"some loss":             {func(n testNetwork) { n.end(mid, in).LossPpm = new(uint32(10_000)) }, reachedWithLoss, 2},
		"loss the other way":    {func(n testNetwork) { n.end(in, mid).LossPpm = new(uint32(10_000)) }, reached, 2},
		"nearly all lost":       {func(n testNetwork) { n.end(mid, in).LossPpm = new(uint32(990_000)) }, unknown, 2},
		"loss on a backup path": {func(n testNetwork) { n.repair(); n.end(mid, side).LossPpm = new(uint32(1)) }, reachedWithLoss, 3},
	} {
		n := newTestNetwork()
		c.change(n)
		d := n.draw(n.snapshot, newGraph(n.routers))
		want := map[verdict]string{reached: "1 0 0 0", reachedWithLoss: "1 1 0 0", unknown: "0 0 1 0", missed: "0 0 0 1"}[c.want]
		expect.Named(t, name+": reached, lossy, unknown, missed", fmt.Sprint(len(d.Reached), len(d.Lossy), len(d.Unknown), len(d.Missed)), want)
		expect.Named(t, name+": hops", len(d.Hops), c.hops)
	}
}
