//go:build linux

package manage

import (
	"net/netip"
	"os/exec"
	"strconv"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const (
	// datagramSize is that of a stream's datagrams in IPv4.
	datagramSize = 20 + 8 + 100
	ipv6Size     = 40
)

// startPair starts a lab in which the tree tv leads from a to b.
func startPair(t *testing.T, datapath forward.Datapath) *harness.Lab {
	t.Helper()
	return harness.StartLab(t, harness.File(t, "pair.yaml", `
nodes: [a, b]
links: [{a: a, b: b}]
trees: [{name: tv, ingress: a, group: 239.1.1.1, egresses: [b]}]
`), lab.Options{Datapath: datapath})
}

func TestSampledCounters(t *testing.T) {
	for _, decider := range harness.Some([]harness.Decider{harness.KernelForwarder, harness.KernelCache, harness.SocketCache}) {
		t.Run(string(decider), func(t *testing.T) { testSampledCounters(t, decider) })
	}
}

func testSampledCounters(t *testing.T, decider harness.Decider) {
	l := startPair(t, decider.Datapath())
	decider.Select(t, l.Clients["b"])
	const (
		link   = "/mrh/links/link[number=1]/state/counters"
		scheme = "/mrh/schemes/scheme[name=flexbits]/state/counters"
		noTree = "/mrh/node/drops/drop[reason=no-tree]/state/packets"
		cache  = "/mrh/node/state/cache"
	)
	ingress := watch(t, l.Clients["a"], gnmi.SubscriptionMode_SAMPLE, tv+"/state/counters", link, scheme, noTree)
	egress := watch(t, l.Clients["b"], gnmi.SubscriptionMode_SAMPLE, scheme, cache, "/mrh/node/state/counters")
	headerSize := len(l.Get(t, "a", tv).GetTrees().GetTree("tv").GetState().Headers[0]) / 2
	expect.Named(t, "the first sample", ingress.value(tv+"/state/counters/packets"), "0")
	// It is 1, unless the link came up only after the tree was configured.
	encoded := l.Get(t, "a", scheme).GetSchemes().GetScheme("flexbits").GetState().GetCounters().GetTreesEncoded()
	expect.Named(t, "the tree has been encoded once or twice", encoded == 1 || encoded == 2, true)

	s := l.Stream(t, "a", "239.1.1.1")
	s.Deliver(t, 1, "b") // a cache's only miss
	s.Deliver(t, 59, "b")
	expect.NoError(t, l.Sender(t, "a", "239.7.7.7").Send(t.Context(), 7, 0))

	ingress.await(t, tv+"/state/counters/packets", 60)
	ingress.await(t, tv+"/state/counters/octets", 60*datagramSize)
	ingress.await(t, link+"/packets", 60)
	ingress.await(t, link+"/octets", 60*(ipv6Size+headerSize+datagramSize))
	ingress.await(t, scheme+"/trees-encoded", encoded)
	ingress.await(t, noTree, 7)
	egress.await(t, scheme+"/packets", 60)
	misses, hits := 1, 59
	if decider == harness.KernelForwarder {
		misses, hits = 0, 0
	}
	egress.await(t, scheme+"/decisions", misses)
	egress.await(t, cache+"/misses", misses)
	egress.await(t, cache+"/hits", hits)
	egress.await(t, cache+"/entries", misses)
	egress.await(t, "/mrh/node/state/counters/delivered", 60)

	// Samples keep coming although nothing changes, and no faster than asked for.
	enough := len(egress.timestamps()) + 2
	expect.Eventually(t, "two more samples have come", func() bool { return len(egress.timestamps()) >= enough })
	times := egress.timestamps()
	if span := times[len(times)-1].Sub(times[0]); len(times) > 3+int(span/fastest) {
		t.Errorf("%d samples came in %s", len(times), span)
	}
}

// The node converts its drop reasons to the YANG model's by number, so the two lists must agree.
func TestDropReasonsAreTheModels(t *testing.T) {
	names := gen.ΛEnum["E_Mrh_DropReason"]
	expect.Named(t, "the last reason, after which released clients accept none", int(fib.DropSendFailed), len(names))
	for _, d := range fib.Drops()[:len(names)] {
		expect.Named(t, "reason "+strconv.Itoa(int(d)), d.String(), names[int64(d)].Name)
	}
}

func TestGetIsStrictRFC7951(t *testing.T) {
	yanglint := testenv.Tool(t, "yanglint")
	n := startExample(t)
	n.learnNIFT(t)()
	n.set(t, harness.Update(membership, `{"config": {"enabled": true}, "static-joins": {"static-join": [{"group": "ff3e::1", "config": {"sources": ["2001:db8:9::1"]}}]}}`),
		harness.Update("/mrh/schemes/scheme[name=linkno]/config/enabled", "false"),
		harness.Update("/mrh/trees/tree[name=Zürich \"1\"]", `{"config": {"group": "ff3e::2", "scheme": "rbs", "egresses": ["pe2"]},
			"paths": {"path": [{"egress": "pe2", "config": {"nodes": ["pe1", "p1", "pe2"]}}]}}`))
	n.join(t, "239.2.2.2", netip.Addr{})
	m := watch(t, n.client, onChange, "/mrh")
	m.await(t, "/mrh/nift/entry[index=3]/state/origin", "route")
	m.await(t, membership+"/groups/group[address=239.2.2.2]/state/filter-mode", "exclude")
	n.forwardsWith(t, "flexbits")

	for _, c := range []struct {
		data  gnmi.GetRequest_DataType
		kind  string // yanglint's
		parts []string
	}{
		{gnmi.GetRequest_ALL, "get", []string{`"packets":"1"`, `"drops"`, `"cells"`, `"groups"`, `"headers"`, `"paths"`}},
		{gnmi.GetRequest_STATE, "get", []string{`"packets":"1"`}},
		// Only for a configuration does yanglint also check references and mandatory leaves.
		{gnmi.GetRequest_CONFIG, "config", []string{`"static-join"`, `"paths"`}},
	} {
		reply, err := n.gnmi.Get(harness.Context(t), &gnmi.GetRequest{Path: []*gnmi.Path{{}}, Type: c.data, Encoding: gnmi.Encoding_JSON_IETF})
		expect.NoError(t, err)
		json := string(reply.GetNotification()[0].GetUpdate()[0].GetVal().GetJsonIetfVal())
		expect.Contains(t, json, c.parts...)
		result := harness.Wait(t, exec.Command(yanglint, "--type", c.kind, testenv.Path("yang", "mrh.yang"), harness.File(t, "get.json", json)))
		if result.Code != 0 || result.Stderr != "" {
			t.Errorf("%s: %s", c.data, result.Stderr)
		}
	}
}
