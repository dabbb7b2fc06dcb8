//go:build linux

package trees

import (
	"net/netip"
	"os"
	"testing"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

func TestMain(m *testing.M) {
	pluginhost.ServeIfChild()
	os.Exit(m.Run())
}

const triangle = `
nodes: [a, b, c]
links: [{a: a, b: b}, {a: a, b: c}, {a: b, b: c}]
trees:
  - {name: range, ingress: a, group: 239.0.0.0/8, dynamic: true}
  - {name: fixed, ingress: a, group: "ff3e::1", egresses: [b]}
`

// An ingress is node a, with real plugins.
type ingress struct {
	*Table
	t      *testing.T
	wanted map[netip.Addr][]sdk.NodeIndex
}

func newIngress(t *testing.T) *ingress {
	host := expect.Value(pluginhost.New(pluginhost.Config{ShareBundled: true}))(t)
	t.Cleanup(host.Close)
	c := expect.Value(expect.Value(topology.Parse("triangle.yaml", []byte(triangle)))(t).Network())(t).Config("a")
	c.NIFT = nil
	result := expect.Value(new(compile.Result).Next(t.Context(), host, compile.Input{Config: c}))(t)
	routes := expect.Value(compile.RoutesOf(c, nil, nil, nil))(t)
	prepared := expect.Value(result.Prepare(t.Context(), routes, compile.Base{}))(t)
	prepared.Close()

	n := &ingress{t: t, wanted: map[netip.Addr][]sdk.NodeIndex{}}
	n.Table = NewTable(func(f fib.Flow) ([]sdk.NodeIndex, bool) { return n.wanted[f.Group], true })
	n.Configure(result, routes, prepared.Trees)
	return n
}

// settle encodes what is asked for. It returns how many trees that was, and what the datapath must change.
func (n *ingress) settle() (encoded int, changes forward.Trees) {
	for _, s := range n.result.Schemes {
		requests := n.TakeRequests(s.Entry.Name)
		encoded += len(requests)
		n.Accept(n.result, n.result.Encode(n.t.Context(), s, n.routes, requests))
	}
	return encoded, n.TakeChanges().Datapath
}

func (n *ingress) check(what string, encoded, changed int) forward.Trees {
	n.t.Helper()
	count, changes := n.settle()
	expect.Named(n.t, what+": trees encoded and ranges changed", []int{count, len(changes)}, []int{encoded, changed})
	return changes
}

func flow(n int) fib.Flow {
	return fib.Flow{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.AddrFrom4([4]byte{239, 0, byte(n >> 8), byte(n)})}
}

func TestTheWorkFollowsTheChangeAndNotTheNumberOfFlows(t *testing.T) {
	n := newIngress(t)
	b, c := n.routes.Node("b").Index, n.routes.Node("c").Index
	n.check("configured", 0, 2)
	for i := range 1000 {
		n.wanted[flow(i).Group] = []sdk.NodeIndex{b}
		n.SetFlow(flow(i), true)
	}
	n.check("flows with the same receivers", 1, 1000)

	n.wanted[flow(7).Group] = []sdk.NodeIndex{b, c}
	n.FollowGroups([]netip.Addr{flow(7).Group})
	expect.Named(t, "changes before the new tree is there", len(n.TakeChanges().Datapath), 0)
	expect.Named(t, "copies", len(n.check("a join", 1, 1)[flow(7).Range()].Copies), 2)

	n.SetFlow(flow(7), false)
	expect.Named(t, "removed", n.check("the end of a flow", 0, 1)[flow(7).Range()] == nil, true)
	expect.Named(t, "variants", len(n.variants), 3)
	n.SetFlow(fib.Flow{Source: flow(0).Source, Group: netip.MustParseAddr("238.0.0.1")}, true)
	n.check("a flow of no range", 0, 0)
}

func TestOnlyTheTreesThatAFailureTouchesChange(t *testing.T) {
	n := newIngress(t)
	n.wanted[flow(1).Group] = []sdk.NodeIndex{n.routes.Node("c").Index}
	n.SetFlow(flow(1), true)
	n.settle()

	toB := n.Tree("fixed").Copies[0].Port
	failure := routing.Records{"a": {Links: []linkstate.Link{{Number: sdk.LinkNumber(toB)}}}}
	n.SetRoutes(expect.Value(compile.RoutesOf(n.result.Config, n.routes, failure, nil))(t))
	_, changes := n.settle()
	expect.Named(t, "changed", len(changes), 1)
	expect.Named(t, "still on the failed link", changes[n.Tree("fixed").Of.Range()].Copies[0].Port == toB, false)
}

func TestAnAnswerThatComesLateIsEncodedAgain(t *testing.T) {
	n := newIngress(t)
	n.wanted[flow(1).Group] = []sdk.NodeIndex{n.routes.Node("b").Index}
	n.SetFlow(flow(1), true)
	scheme := n.result.Scheme(n.Tree("range").Of.Scheme)
	late := n.result.Encode(t.Context(), scheme, n.routes, n.TakeRequests(scheme.Entry.Name))
	toB := late[0].Copies[0].Port

	failure := routing.Records{"a": {Links: []linkstate.Link{{Number: sdk.LinkNumber(toB)}}}}
	n.SetRoutes(expect.Value(compile.RoutesOf(n.result.Config, n.routes, failure, nil))(t))
	n.Accept(n.result, late)
	_, changes := n.settle()
	expect.Named(t, "still on the failed link", changes[flow(1).Range()].Copies[0].Port == toB, false)
}
