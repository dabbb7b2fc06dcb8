//go:build linux

package discovery_test

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

func TestRoutersOnOneEthernetAndBehindItCarryEveryGroup(t *testing.T) {
	c := newCampus(t)
	c.Switch("switch", testnet.Bridge{Snooping: true, Querier: true}, "a:eth0", "b:eth0", "c:eth0")
	c.chain("c", "d", "a")
	c.start("a b c d")
	c.agree("a b c d", 5)
	expect.Named(t, "indexes", slices.Sorted(slices.Values(c.indexes("a b c d"))), []uint16{1, 2, 3, 4})
	for _, group := range []string{"239.1.1.1", "ff3e::1"} {
		c.stream(group, "b", "c", "d").Deliver(t, 100, host("c"), host("d"))
	}
	expect.Eventually(t, "each link has BFD and a backup path", func() bool {
		for _, l := range c.nodes["a"].Get(t, "/mrh/links").GetLinks().Link {
			if s := l.GetState(); s.GetDiscovered() && (l.GetBfd().GetState().SessionState != gen.Mrh_BfdState_up || len(s.GetBackup().GetPath()) == 0) {
				return false
			}
		}
		return true
	})
	expect.Named(t, "history", len(c.nodes["a"].Get(t, "/mrh/history").GetHistory().Configuration), 1)

	for i, scheme := range []string{"flexbits", "linkno", "adaptive", "rbs"} {
		group, paths := fmt.Sprint("239.2.0.", i), `[{"egress": "d", "config": {"egress": "d", "nodes": ["a", "b", "c", "d"]}}]`
		if scheme == "flexbits" {
			paths = "[]"
		}
		c.nodes["a"].Set(t, harness.Update("/mrh/trees/tree[name="+scheme+"]",
			fmt.Sprintf(`{"config": {"group": %q, "scheme": %q, "egresses": ["d", "later"]}, "paths": {"path": %s}}`, group, scheme, paths)))
		c.stream(group, "a", "b", "d").Deliver(t, 20, host("d"))
		expect.Contains(t, c.nodes["a"].Get(t, "/mrh/trees").GetTrees().GetTree(scheme).GetState().GetReason(), "discovered", "later")
	}

	c.lossless("239.3.0.1", "a", "d", func() {
		c.nodes["d"].Set(t, harness.Update("/mrh/interfaces/interface[name=eth2]/config", `{"role": "core", "drained": true}`))
		c.agree("a b c d", 4)
		c.nodes["d"].Set(t, gnmiclient.Delete("/mrh/interfaces/interface[name=eth2]"))
		c.agree("a b c d", 5)
	})
}

func TestAnIndexSurvivesARestart(t *testing.T) {
	c := newCampus(t)
	c.chain("a", "b", "c", "d")
	c.start("a b c d", "--keep-forwarding")
	c.agree("a b c d", 3)
	c.lossless("239.1.1.1", "a", "c", func() {
		for _, router := range []string{"a", "b", "c"} {
			c.nodes[router].Kill()
			c.nodes[router].Start(t)
		}
	})

	// Without its files, and with a lower index free, a node hears its own from the others.
	highest := []string{"a", "b", "c", "d"}[slices.Index(c.indexes("a b c d"), 4)]
	n, before := c.nodes[highest], c.self(highest)
	n.Stop()
	n.Command = withoutFlag(n.Command, "--state-dir")
	n.Start(t)
	c.agree("a b c d", 3)
	expect.Equal(t, c.indexes(highest), []uint16{4})
	expect.Equal(t, c.self(highest).GetAddress(), before.GetAddress())
}

// settled waits until a router's record has stood for long enough to hold its domain's size.
func (c *campus) settled(routers string) {
	const longerThanNodesTake = 1500 * time.Millisecond
	versions, since := "", time.Now()
	expect.Eventually(c.t, routers+" have settled", func() bool {
		now := ""
		for router := range strings.FieldsSeq(routers) {
			now += fmt.Sprint(c.nodes[router].Get(c.t, "/mrh/learned").GetLearned().GetNodes().GetNode(c.self(router).GetAddress()).GetState().GetVersion(), " ")
		}
		if now != versions {
			versions, since = now, time.Now()
		}
		return time.Since(since) > longerThanNodesTake
	})
}

func TestTheSmallerOfTwoDomainsRenumbers(t *testing.T) {
	c := newCampus(t)
	c.chain("a", "b", "c", "d")
	c.chain("x", "y")
	c.start("x y a b c d")
	c.agree("a b c d", 3)
	c.agree("x y", 1)
	c.settled("a b c d x y")
	before := c.indexes("a b c d")
	c.lossless("239.1.1.1", "a", "d", func() {
		c.Cable("a:eth3", "x:eth3") // a shorter way from a to d
		c.Cable("d:eth3", "x:eth4")
		c.agree("a b c d x y", 6)
	})
	expect.Named(t, "the larger's indexes", c.indexes("a b c d"), before)
	expect.Named(t, "the smaller's", slices.Sorted(slices.Values(c.indexes("x y"))), []uint16{5, 6})
	c.stream("ff3e::1", "y", "b").Deliver(t, 20, host("b"))
}

func TestACloneIsReportedAndHarmsNoOther(t *testing.T) {
	c := newCampus(t)
	c.chain("a", "b", "c")
	c.start("a b c")
	c.agree("a b c", 2)
	c.settled("a b c")
	original := c.self("c")
	state := c.nodes["c"].Command[slices.Index(c.nodes["c"].Command, "--state-dir")+1]
	startClone := func(name, port, mac string) {
		dir := filepath.Join(harness.Dir(t), "state")
		c.CableDown(name+":eth1", "a:"+port)
		c.Machine(name).Run(t, "cp -a %s %s; ip link set eth1 address %s up", state, dir, mac)
		c.Machine("a").Run(t, "ip link set %s up", port)
		c.start(name, "--name", "c", "--state-dir", dir)
	}
	c.lossless("239.1.1.1", "a", "c", func() {
		startClone("copy", "eth5", "02:00:00:00:00:01")
		c.agree("a b c copy", 3)
	})
	seen := c.nodes["b"].Get(t, "/mrh/learned", "/mrh/domain")
	expect.Equal(t, seen.GetDomain().GetNodes().GetNode("c").GetState().GetAddress(), original.GetAddress())
	expect.Contains(t, seen.GetLearned().GetNodes().GetNode(c.self("copy").GetAddress()).GetState().GetProblem(), "has its name")
	c.awaitLog("b", "a clone")

	// With the MAC address too, it picks the same address at first.
	startClone("twin", "eth6", c.Tap(t, "c:eth1").MAC.String())
	c.agree("a b c copy twin", 4)
	now := c.self("c")
	expect.Named(t, "the original", []string{now.GetAddress(), fmt.Sprint(now.GetIndex())}, []string{original.GetAddress(), fmt.Sprint(original.GetIndex())})
	c.stream("239.1.1.2", "b", "c", "copy", "twin").Deliver(t, 20, host("c"), host("copy"), host("twin"))
}

func TestNeighborsThatCannotTakePartSayWhy(t *testing.T) {
	c := newCampus(t)
	c.chain("other", "a", "b")
	c.Cable("a:lan2", "hidden:eth1")
	c.start("a", "--customer", "lan2")
	c.start("b hidden")
	c.start("other", "--key-file", writeKey(t, "b"))
	c.agree("a b", 1)
	expect.Eventually(t, "the other key shows", func() bool {
		found := c.nodes["a"].Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("eth1").GetUnlinkedNeighbors().GetNeighbor(c.self("other").GetAddress())
		return found.GetState().GetName() == "other" && strings.Contains(found.GetState().GetProblem(), "key")
	})
	c.nodes["b"].Set(t, harness.Update("/mrh/schemes/scheme[name=rbs]/config/enabled", "false"))
	expect.Eventually(t, "the missing scheme shows", func() bool {
		return strings.Contains(c.nodes["a"].Get(t, "/mrh/links").GetLinks().GetLink(2).GetState().GetSession().GetProblem(), "does not run scheme rbs")
	})
	c.agree("hidden", 0)
}

func TestALinkToANodesOldAddressEnds(t *testing.T) {
	c := newCampus(t)
	c.chain("a", "b")
	c.start("a b")
	c.agree("a b", 1)
	c.nodes["b"].Set(t, harness.Update("/mrh/node/config/address", `"2001:db8::b"`))
	expect.Eventually(t, "a has only its local link, and one to the new address", func() bool {
		links := slices.Collect(maps.Values(c.nodes["a"].Get(t, "/mrh/links").GetLinks().Link))
		return len(links) == 2 && slices.ContainsFunc(links, func(l *gen.Mrh_Mrh_Links_Link) bool { return l.GetState().GetNeighborAddress() == "2001:db8::b" })
	})
	c.stream("239.1.1.1", "a", "b").Deliver(t, 20, host("b"))
}
