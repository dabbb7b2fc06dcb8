//go:build linux

package demo

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
)

//go:embed cut.yaml
var cutFile string

const (
	cutLink = 0 // its index in cut.yaml
	// margin is how many datagrams each egress gets before the cut, and after the repair.
	margin = 300
)

// Cut runs the demo with local repair, and fails a link under the stream.
// A duplicated or stray datagram, or a stream that does not recover, is an error.
func Cut(ctx context.Context, out io.Writer, scheme string, o lab.Options) error {
	plain, err := topology.Parse("demo.yaml", topologyFile)
	if err != nil {
		return err
	}
	tree := &plain.Trees[0]
	tree.Scheme = scheme
	if _, err := expectedTrace(ctx, plain, o.PluginDir); err != nil {
		return err
	}
	text := cutFile + fmt.Sprintf("schemes: [{name: %q, plugin: %q}]\ntrees: [{name: %q, ingress: %q, group: %q, scheme: %[1]q, egresses: [%[6]s]}]\n",
		scheme, cmp.Or(plain.Schemes[0].Plugin, scheme), tree.Name, tree.Ingress, tree.Group.Addr(), strings.Join(tree.Egresses, ", "))
	t, err := topology.Parse("cut.yaml", []byte(text))
	if err != nil {
		return err
	}
	repaired, err := expectedTrace(ctx, t, o.PluginDir, cutLink)
	if err != nil {
		return err
	}
	c := &cut{demo: newDemo(out, t), link: t.Links[cutLink], repaired: repaired}
	return c.run(ctx, t, o, c.openSockets, c.showHeaders, c.cutUnderStream, c.showNewTree, c.showGaps)
}

type cut struct {
	*demo
	link     topology.Link
	repaired *offline.Trace
	// sent and tallies are of the steady stream alone.
	sent    int
	tallies map[string]traffic.Tally
}

func (c *cut) cutUnderStream(ctx context.Context) (err error) {
	// New sockets keep the pause since the first datagram out of the gaps.
	c.closeSockets()
	if err := c.openSockets(ctx); err != nil {
		return err
	}
	fmt.Fprintf(c.out, "\nSending 1,000 datagrams a second, and cutting the link from %s to %s.\n"+
		"%[1]s switches to its backup path by itself, and then the news reaches the others and the tree moves.\n", c.link.B.Node, c.link.A.Node)
	streaming, stop := context.WithTimeout(ctx, 3*timeout)
	done := make(chan error)
	go func() { done <- c.sender.Send(streaming, int(3*timeout/time.Millisecond), time.Millisecond) }()
	err = c.awaitMargin(streaming)
	if err == nil {
		err = c.lab.SetLink(c.link.A.Node, c.link.B.Node, false)
	}
	if err == nil {
		err = c.awaitFailureKnown(streaming)
	}
	if err == nil {
		err = c.awaitMargin(streaming)
	}
	stop()
	err = errors.Join(err, <-done)
	time.Sleep(strayWait)
	c.sent, c.tallies = c.sender.Sent(), map[string]traffic.Tally{}
	for node, r := range c.receivers {
		c.tallies[node] = r.Tally()
	}
	return err
}

func (c *cut) awaitMargin(ctx context.Context) error {
	want := map[string]int{}
	for _, egress := range c.tree.Egresses {
		want[egress] = c.receivers[egress].Tally().Distinct + margin
	}
	for egress, n := range want {
		if !c.receivers[egress].Await(ctx, n) {
			return fmt.Errorf("the stream does not reach %s", egress)
		}
	}
	return nil
}

// awaitFailureKnown waits until every node has learned that the link is down.
func (c *cut) awaitFailureKnown(ctx context.Context) error {
	nodes, err := fleet.Dial(c.lab.Targets(), gnmiclient.Options{})
	if err != nil {
		return err
	}
	defer nodes.Close()
	for name, client := range nodes {
		for {
			root, err := client.Get(ctx, "/mrh/domain")
			if err != nil {
				return fmt.Errorf("waiting for %s to learn of the failure: %w", name, err)
			}
			link := root.GetMrh().GetDomain().GetNodes().GetNode(c.link.A.Node).GetLinks().GetLink(uint16(c.link.A.Number))
			if !link.GetState().GetEnabled() {
				break
			}
			time.Sleep(strayWait)
		}
	}
	return nil
}

func (c *cut) showNewTree(ctx context.Context) error {
	c.closeSockets()
	if err := c.openSockets(ctx); err != nil {
		return err
	}
	if err := c.checkHeaders(ctx, c.repaired); err != nil {
		return err
	}
	fmt.Fprintf(c.out, "\nThe new tree, again as captured:\n\n%s", c.repaired.Tree())
	return nil
}

func (c *cut) showGaps(context.Context) error {
	rows := [][]string{{"RECEIVER", "SENT", "LOST", "DUPLICATES", "LONGEST GAP"}}
	var failed []string
	for _, h := range c.lab.Hosts {
		got, isEgress := c.tallies[h.Node], slices.Contains(c.tree.Egresses, h.Node)
		if got.Duplicates > 0 || !isEgress && got.Distinct > 0 {
			failed = append(failed, h.Name)
		}
		if isEgress {
			rows = append(rows, []string{h.Name, fmt.Sprint(c.sent), fmt.Sprint(c.sent - got.Distinct), fmt.Sprint(got.Duplicates),
				fmt.Sprintf("%.1f ms", got.LongestGap.Seconds()*1000)})
		}
	}
	fmt.Fprintf(c.out, "\n%s", terminal.Table(rows))
	if len(failed) > 0 {
		return fmt.Errorf("duplicated or stray datagrams at %s", strings.Join(failed, ", "))
	}
	fmt.Fprintln(c.out, "\nEvery egress kept receiving, and got no datagram twice. An undisturbed stream has gaps of about 1 ms.")
	return nil
}
