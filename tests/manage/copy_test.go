//go:build linux

package manage

import (
	"math/rand/v2"
	"net/netip"
	"regexp"
	"sync/atomic"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
	"github.com/vishvananda/netlink"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/gen/probev1"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/ops/history"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// restless matches the leaves that move without a change, so that only their presence can be compared.
var restless = regexp.MustCompile(`/interface\[[^/]*/state/counters/|/goroutines$`)

// differences lists the leaves that only one of the two has, or in which they differ.
func differences(t *testing.T, a, b *gen.Root) (paths []string) {
	diff := expect.Value(ygot.Diff(a, b))(t)
	for _, p := range append(diff.GetDelete(), expect.Value(ygot.Diff(b, a))(t).GetDelete()...) {
		paths = append(paths, expect.Value(ygot.PathToString(p))(t))
	}
	for _, update := range diff.GetUpdate() {
		if p := expect.Value(ygot.PathToString(update.GetPath()))(t); !restless.MatchString(p) {
			paths = append(paths, p)
		}
	}
	return paths
}

// This finds the state that a node changes without telling its subscribers.
func TestTheSubscribersCopyOfANodeEqualsAGet(t *testing.T) {
	testenv.Long(t, "it waits for counters to be read")
	n := startExample(t)
	var latest atomic.Pointer[gen.Root]
	latest.Store(&gen.Root{})
	go func() { _ = n.client.Watch(t.Context(), []string{"/mrh"}, latest.Store) }()

	random := rand.New(rand.NewPCG(1, 2))
	changes := n.randomChanges(t, random)
	var left []string
	defer func() { t.Log("the last differences:", left) }()
	for range 2 {
		for i, next := range random.Perm(len(changes)) {
			if changes[next](); i%5 == 4 {
				expect.Eventually(t, "the copy equals a Get", func() bool {
					left = differences(t, latest.Load(), expect.Value(n.client.Get(harness.Context(t), "/mrh"))(t))
					return len(left) == 0
				})
			}
		}
	}
}

func (n *node) randomChanges(t *testing.T, random *rand.Rand) []func() {
	oneOf := func(values ...string) string { return values[random.IntN(len(values))] }
	set := func(path string, values ...string) func() {
		return func() { n.set(t, harness.Update(path, oneOf(values...))) }
	}
	createAgain := func(path, value string) func() {
		return func() {
			n.set(t, gnmiclient.Delete(path))
			n.set(t, harness.Update(path, value))
		}
	}
	return []func(){
		set(tvScheme, `"rbs"`, `"flexbits"`),
		set("/mrh/node/config/core-mtu", "1300", "1400"),
		set("/mrh/links/link[number=1]/bfd/config/enabled", "true", "false"),
		set("/mrh/schemes/scheme[name=linkno]/config/enabled", "true", "false"),
		set(membership, `{"config": {"enabled": false}}`, `{"config": {"enabled": true}, "static-joins": {"static-join": [{"group": "FF3E::1"}]}}`),
		createAgain(tv, `{"config": {"group": "239.1.1.1", "egresses": ["pe2"]}}`),
		createAgain("/mrh/interfaces/interface[name=eth2]", `{"config": {"role": "customer"}}`),
		func() { n.host.Send(t, n.host.Multicast(harness.Datagram(sender, tvGroup, []byte("news")))) },
		func() {
			expect.Value(probev1.NewProberClient(n.client.Conn()).Send(harness.Context(t), &probev1.SendRequest{Tree: "tv", Count: 1}))(t)
		},
		func() {
			if expect.NoError(t, n.outside.Down("core")); random.IntN(3) > 0 {
				expect.NoError(t, n.outside.Up("core", netip.MustParsePrefix("2001:db8::2/126")))
			}
		},
		func() {
			expect.NoError(t, n.ns.Device("eth1", func(l netlink.Link) error { return netlink.LinkSetMTU(l, 1300+random.IntN(200)) }))
		},
		set("/mrh/node/fast-reroute/config/enabled", "true", "false"),
		set("/mrh/domain/nodes/node[name=p1]/links/link[number=1]/config/enabled", "true", "false"),
		set("/mrh/node/config/cache-size", "0", "100"),
		func() {
			records := expect.Value(history.List(harness.Context(t), n.client))(t)
			n.set(t, gnmiclient.Delete("/mrh/trees"), gnmiclient.Delete("/mrh/links"))
			expect.NoError(t, history.Restore(harness.Context(t), n.client, records[len(records)-1].Number))
		},
	}
}

func TestInterfaceCountersAreTheKernels(t *testing.T) {
	const counters = "/mrh/interfaces/interface[name=eth2]/state/counters"
	n := startExample(t)
	m := watch(t, n.client, gnmi.SubscriptionMode_SAMPLE, counters)
	for range 20 {
		n.host.Send(t, n.host.Multicast(harness.Datagram(sender, tvGroup, make([]byte, 1000))))
	}
	// The far end of the cable has sent what this end has received, and the other way round.
	expect.Eventually(t, "the counters are those of the far end", func() bool {
		var far *netlink.LinkStatistics
		expect.NoError(t, n.outside.Device("host", func(l netlink.Link) error { far = l.Attrs().Statistics; return nil }))
		got := expect.Value(n.client.Get(harness.Context(t), counters))(t).GetMrh().GetInterfaces().GetInterface("eth2").GetState().GetCounters()
		return got.GetInPackets() >= 20 &&
			[...]uint64{got.GetInPackets(), got.GetInOctets(), got.GetOutPackets(), got.GetOutOctets()} == [...]uint64{far.TxPackets, far.TxBytes, far.RxPackets, far.RxBytes}
	})
	n.removeDevice(t, "eth2")
	m.await(t, counters+"/in-packets", "")
}
