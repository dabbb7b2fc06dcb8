//go:build linux

package discovery_test

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// command runs mrh-nos against one router alone.
func (c *campus) command(router string, args ...string) harness.Result {
	return harness.Run(c.t, append(args, "--target", c.nodes[router].Target)...)
}

func words(text string) string { return strings.Join(strings.Fields(text), " ") }

func TestTheToolsWorkFromOneNode(t *testing.T) {
	c := newCampus(t)
	c.chain("other", "a", "b", "c", "d")
	c.Cable("c:eth3", "d:eth4")
	c.start("a b c d")
	c.start("other", "--key-file", writeKey(t, "b"))
	c.agree("a b c d", 4)
	c.stream("239.1.1.1", "a", "b", "d").Deliver(t, 5, host("b"), host("d"))
	c.nodes["a"].Set(t, harness.Update("/mrh/trees/tree[name=tv]/config", `{"group": "239.2.2.2", "scheme": "rbs", "egresses": ["c", "later"]}`))

	var links string
	expect.Eventually(t, "the other key shows", func() bool {
		links = words(c.command("a", "show", "links").OK(t))
		return strings.Contains(links, "key")
	})
	expect.Contains(t, links, "p2p eth2 b "+c.self("b").GetAddress()+" up", "- - eth1 other "+c.self("other").GetAddress()+" down")
	expect.Contains(t, words(c.command("a", "show", "nift").OK(t)), fmt.Sprint(c.indexes("d")[0], " d b "))
	expect.Contains(t, words(c.command("a", "show", "flows").OK(t)), "239.1.1.1 ingress a all-ipv4")

	expect.Contains(t, words(c.command("a", "ping", "--group", "239.1.1.1", "--wait", "20s").OK(t)), "from a", "b 3/3 ok d 3/3 ok")
	expect.Contains(t, words(c.command("a", "ping", "--tree", "tv", "--wait", "2s").Stdout), "c 3/3 ok later 0/3 last seen at a, which knows no way on")

	events := openView(t, c.nodes["a"].Target, "ingress=a&tree=all-ipv4&source=192.0.2.1&group=239.1.1.1")
	events("the flow's tree", func(p picture) bool {
		return len(p.Layout.Nodes) == 4 && len(p.Links) == 4 && len(p.Tree.Reached) == 2 && len(p.Tree.Hops) == 3 && len(p.Tree.Problems)+len(p.Silent) == 0
	})

	export := c.command("a", "export")
	file := harness.File(t, "network.yaml", export.OK(t))
	harness.Run(t, "validate", file).OK(t)
	expect.Contains(t, export.Stderr, `tree "tv"`, "later")
	found, cables := expect.Value(topology.Load(file))(t), []string{}
	for _, l := range found.Links {
		ends := []string{l.A.Node + ":" + l.A.Interface, l.B.Node + ":" + l.B.Interface}
		cables = append(cables, min(ends[0], ends[1])+" "+max(ends[0], ends[1]))
	}
	expect.Equal(t, slices.Sorted(slices.Values(cables)), []string{"a:eth2 b:eth1", "b:eth2 c:eth1", "c:eth2 d:eth1", "c:eth3 d:eth4"})
	d := found.Node("d")
	expect.Equal(t, fmt.Sprint(d.Index, d.Address, d.CustomerInterfaces), fmt.Sprint(c.indexes("d")[0], " ", c.self("d").GetAddress(), " [lan]"))

	// Only the copies are lost here, so the nodes still hear each other.
	c.nodes["c"].Set(t, gnmiclient.Delete("/mrh/trees"), harness.Update("/mrh/schemes/scheme[name=flexbits]/config/enabled", "false"))
	lost := c.command("a", "ping", "--group", "239.1.1.1", "--wait", "2s")
	expect.Contains(t, words(lost.Stdout), "b 3/3 ok d 0/3 last seen at b, lost on the way to c")
	expect.Named(t, "the exit status", lost.Code, 1)
	expect.Contains(t, c.command("b", "show", "links").OK(t), "does not run scheme flexbits")
	c.nodes["d"].Stop()
	events("the stopped router", func(p picture) bool { return len(p.Silent) == 1 })
}

// A picture is the part of the live map's events that the test reads.
type picture struct {
	Layout struct{ Nodes []json.RawMessage }
	Links  []json.RawMessage
	Silent map[string]string
	Tree   struct {
		Hops, Reached []json.RawMessage
		Problems      []string
	}
}

// openView runs "view" on one node, and returns a function that waits for a picture.
func openView(t *testing.T, target, query string) func(what string, wanted func(picture) bool) {
	cmd := harness.Command(t, "view", "--listen", "127.0.0.1:0", "--target", target)
	out, err := cmd.StdoutPipe()
	expect.NoError(t, errors.Join(err, cmd.Start()))
	t.Cleanup(func() { expect.NoError(t, errors.Join(cmd.Process.Signal(os.Interrupt), cmd.Wait())) })
	line := strings.Fields(expect.Value(bufio.NewReader(out).ReadString('\n'))(t))
	return func(what string, wanted func(picture) bool) {
		ctx := harness.Context(t)
		events, _, err := websocket.Dial(ctx, line[len(line)-1]+"events?"+query, nil)
		expect.NoError(t, err)
		defer func() { _ = events.CloseNow() }()
		for p := (picture{}); !wanted(p); {
			_, data, err := events.Read(ctx)
			if err != nil {
				t.Fatalf("the view never showed %s, but %s: %v", what, p, err)
			}
			if strings.Contains(string(data), `"silent":`) {
				clear(p.Silent)
			}
			expect.NoError(t, json.Unmarshal(data, &p))
		}
	}
}

func TestALabDiscoversItselfAndTakesItsOwnExport(t *testing.T) {
	t.Parallel()
	l := harness.StartLab(t, harness.File(t, "lab.yaml", `
nodes: [a, {name: b, customer-interfaces: ["veth[a-f]*"]}, {name: c, role: transit}]
links: [{a: a, b: b, a-interface: eth1}, {a: b, b: c}, {a: c, b: a}]
`), lab.Options{Discover: true})
	expect.Named(t, "configured links", len(expect.Value(l.Clients["a"].GetConfig(t.Context(), "/mrh/links"))(t).Child("mrh", "links", "link").Entries()), 0)
	s := l.Stream(t, "a", "239.1.1.1")
	stop := harness.SendInBackground(t, s.Sender)
	s.AwaitMore(t, 20, "b")

	entries := func(node string) string {
		return expect.Value(l.Clients[node].GetConfig(t.Context(), "/mrh/interfaces"))(t).String()
	}
	before := entries("a") + entries("b")
	for _, from := range [][]string{{"--lab", l.Name}, {"--lab", l.Name, "--node", "b"}} {
		for _, drained := range []bool{true, false} {
			harness.Run(t, append([]string{"drain", "a", "b", fmt.Sprint("--undo=", !drained)}, from...)...).OK(t)
			expect.Eventually(t, fmt.Sprint("drained is ", drained), func() bool {
				link := l.Get(t, "a", "/mrh/domain").GetDomain().GetNodes().GetNode("a").GetLinks().GetLink(uint16(l.End(t, "a", "b").Number))
				return link.GetState().GetEnabled() != drained
			})
		}
		expect.Equal(t, entries("a")+entries("b"), before)
	}
	expect.Contains(t, harness.Run(t, "drain", "a", "b", "--lab", l.Name, "--node", "c").Stderr, "at neither end")

	file := harness.File(t, "network.yaml", harness.Run(t, "export", "--lab", l.Name, "--node", "a").OK(t))
	harness.Run(t, "apply", file, "--lab", l.Name).OK(t)
	s.AwaitMore(t, 200, "b")
	stop()
	expect.Equal(t, l.Get(t, "b", "/mrh/interfaces").GetInterfaces().GetInterface("vetha0").GetState().GetPattern(), "veth[a-f]*")
	expect.Contains(t, words(harness.Run(t, "ping", "--lab", l.Name, "--group", "239.1.1.1", "--wait", "20s").OK(t)), "b 3/3 ok")
}
