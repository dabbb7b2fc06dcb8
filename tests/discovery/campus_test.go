//go:build linux

// Package discovery_test runs nodes that have flags and no configuration, on networks that are cabled by hand.
package discovery_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

func TestMain(m *testing.M) { harness.Main(m) }

// A campus is routers that all run one command. Each has one host, on its device lan.
type campus struct {
	*testnet.Network
	t     *testing.T
	key   string
	nodes map[string]*testnet.Node
	hosts int
}

func newCampus(t *testing.T) *campus {
	t.Parallel()
	return &campus{Network: testnet.New(t), t: t, key: writeKey(t, "a"), nodes: map[string]*testnet.Node{}}
}

func writeKey(t *testing.T, letter string) string {
	path := filepath.Join(t.TempDir(), "key")
	expect.NoError(t, os.WriteFile(path, []byte(strings.Repeat(letter, 44)+"\n"), 0o600))
	return path
}

// host returns the device of a router's host.
func host(router string) string { return router + "-host:eth0" }

func (c *campus) addHost(router string) {
	c.hosts++
	c.Cable(host(router), router+":lan")
	c.Machine(router+"-host").Address(c.t, "eth0", fmt.Sprintf("192.0.2.%d/24", c.hosts), fmt.Sprintf("2001:db8::%d/64", c.hosts))
}

// start gives each router a host, and starts it. Later flags win.
func (c *campus) start(routers string, flags ...string) {
	for router := range strings.FieldsSeq(routers) {
		c.addHost(router)
		c.nodes[router] = c.Machine(router).StartNode(forward.Auto, append([]string{"--name", router, "--key-file", c.key, "--core", "eth*", "--customer", "lan"}, flags...)...)
	}
}

// chain cables each router's eth2 to the next one's eth1.
func (c *campus) chain(routers ...string) {
	for i := range routers[1:] {
		c.Cable(routers[i]+":eth2", routers[i+1]+":eth1")
	}
}

// agree waits until the routers have the same domain, of themselves alone, with this many links up.
func (c *campus) agree(routers string, links int) {
	c.t.Helper()
	names := strings.Fields(routers)
	var views, enabled []string
	defer func() {
		if c.t.Failed() {
			c.t.Log("the last views:", views, "and the last one's links:", enabled)
		}
	}()
	expect.Eventually(c.t, routers+" agree", func() bool {
		views = nil
		for _, router := range names {
			state, indexes := c.nodes[router].Get(c.t, "/mrh/domain", "/mrh/nift"), []string{}
			enabled = nil
			for name, n := range state.GetDomain().GetNodes().Node {
				for number, l := range n.GetOrCreateLinks().Link {
					if l.GetState().GetEnabled() {
						enabled = append(enabled, fmt.Sprintf("%s/%d to %s", name, number, l.GetState().GetNeighbor()))
					}
				}
				if links == 0 || state.GetNift().GetEntry(n.GetState().GetIndex()) != nil {
					indexes = append(indexes, fmt.Sprint(n.GetState().GetAddress(), "=", n.GetState().GetIndex()))
				}
			}
			slices.Sort(indexes)
			if views = append(views, fmt.Sprint(indexes, len(enabled))); len(enabled) != 2*links || len(indexes) != len(names) {
				return false
			}
		}
		return len(slices.Compact(slices.Clone(views))) == 1
	})
}

func (c *campus) self(router string) *gen.Mrh_Mrh_Node_State {
	return c.nodes[router].Get(c.t, "/mrh/node/state").GetNode().GetState()
}

func (c *campus) indexes(routers string) (all []uint16) {
	for router := range strings.FieldsSeq(routers) {
		all = append(all, c.self(router).GetIndex())
	}
	return all
}

// stream opens a stream from one router's host, and waits until that router knows of the others' joins.
func (c *campus) stream(group, from string, to ...string) *harness.Stream {
	c.t.Helper()
	var receivers []string
	for _, router := range to {
		receivers = append(receivers, host(router))
	}
	s := c.Stream(c.t, group, host(from), receivers...)
	for _, router := range to {
		address := c.self(router).GetAddress()
		expect.Eventually(c.t, from+" knows of the join at "+router, func() bool {
			return c.nodes[from].Get(c.t, "/mrh/learned").GetLearned().GetNodes().GetNode(address).GetGroups().GetGroup(group) != nil
		})
	}
	return s
}

// lossless checks that a stream notices nothing of an event.
func (c *campus) lossless(group, from, to string, event func()) {
	c.t.Helper()
	s := c.stream(group, from, to)
	stop := harness.SendInBackground(c.t, s.Sender)
	s.AwaitMore(c.t, 20, host(to))
	event()
	s.AwaitMore(c.t, 200, host(to))
	stop()
	s.Lossless(c.t, host(to))
}

func (c *campus) awaitLog(router, text string) {
	c.t.Helper()
	expect.Eventually(c.t, router+" logs "+text, func() bool { return strings.Contains(expect.File(c.t, c.nodes[router].Log), text) })
}

// withoutFlag returns a command less one flag and its value.
func withoutFlag(command []string, flag string) []string {
	i := slices.Index(command, flag)
	return slices.Delete(slices.Clone(command), i, i+2)
}
