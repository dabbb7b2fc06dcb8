//go:build linux

// Package demo builds a small lab, sends a stream through it, and tells what happened.
package demo

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
)

//go:embed demo.yaml
var topologyFile []byte

const (
	datagrams = 1000
	// window is how many datagrams are sent before waiting for them to arrive. It fits the
	// small socket buffers of a user without root.
	window  = 50
	timeout = 10 * time.Second
	// strayWait is how long to wait for a stray or duplicate copy after the last datagram.
	strayWait = 100 * time.Millisecond
)

type demo struct {
	out       io.Writer
	tree      *topology.Tree
	expected  *offline.Trace
	lab       *lab.Running
	sender    *traffic.Sender
	receivers map[string]*traffic.Receiver // by node
}

// Run runs the demo with one scheme. A lost, duplicated or stray datagram is an error.
func Run(ctx context.Context, out io.Writer, scheme string, o lab.Options) error {
	t, err := topology.Parse("demo.yaml", topologyFile)
	if err != nil {
		return err
	}
	d := newDemo(out, t)
	d.tree.Scheme = scheme
	return d.run(ctx, t, o, d.openSockets, d.showHeaders, d.send, d.showCounters, d.showReceivers)
}

func newDemo(out io.Writer, t *topology.Topology) *demo {
	return &demo{out: out, tree: &t.Trees[0], receivers: map[string]*traffic.Receiver{}}
}

// run starts the lab, and takes the steps in it.
func (d *demo) run(ctx context.Context, t *topology.Topology, o lab.Options, steps ...func(context.Context) error) (err error) {
	if d.expected, err = expectedTrace(ctx, t, o.PluginDir); err != nil {
		return err
	}

	fmt.Fprintf(d.out, "Starting %d routers, each a real node in its own network namespace, configured over gNMI.\n", len(t.Nodes))
	if d.lab, err = lab.Start(ctx, t, o); err != nil {
		return err
	}
	defer d.lab.Close()
	defer d.closeSockets()
	for _, step := range steps {
		if err := step(ctx); ctx.Err() != nil {
			return errors.New("interrupted")
		} else if err != nil {
			return err
		}
	}
	return nil
}

// expectedTrace enables the tree's scheme, which may be a third party's, and computes
// offline which header each link should carry while some links are down.
func expectedTrace(ctx context.Context, t *topology.Topology, pluginDir string, down ...int) (*offline.Trace, error) {
	host, err := pluginhost.New(pluginhost.Config{Dir: pluginDir})
	if err != nil {
		return nil, err
	}
	defer host.Close()
	catalog, err := offline.NewCatalog(ctx, host, nil)
	if err != nil {
		return nil, err
	}
	entry, err := catalog.Entry(t.Trees[0].Scheme)
	if err != nil {
		return nil, err
	}
	t.Schemes = []config.Scheme{entry}
	return offline.Expect(ctx, host, t, &t.Trees[0], down...)
}

func (d *demo) openSockets(context.Context) (err error) {
	for _, h := range d.lab.Hosts {
		if h.Node == d.tree.Ingress {
			continue
		}
		r, err := traffic.Join(h.Namespace, lab.HostDevice, d.tree.Group.Addr(), netip.Addr{})
		if err != nil {
			return err
		}
		d.receivers[h.Node] = r
	}
	d.sender, err = traffic.Dial(d.lab.HostOf(d.tree.Ingress).Namespace, d.tree.Group.Addr())
	return err
}

func (d *demo) closeSockets() {
	if d.sender != nil {
		d.sender.Close()
	}
	for _, r := range d.receivers {
		r.Close()
	}
}

// burst sends n datagrams, and reports whether every egress has received all the
// datagrams sent so far.
func (d *demo) burst(ctx context.Context, n int) (bool, error) {
	if err := d.sender.Send(ctx, n, 0); err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	missing := func(egress string) bool { return !d.receivers[egress].Await(ctx, d.sender.Sent()) }
	return !slices.ContainsFunc(d.tree.Egresses, missing), nil
}

func (d *demo) showHeaders(ctx context.Context) error {
	if err := d.checkHeaders(ctx, d.expected); err != nil {
		return err
	}
	fmt.Fprintf(d.out, "\nThe tree of %s in scheme %s, with the routing header captured on each link:\n\n%s",
		d.tree.Group.Addr(), d.tree.Scheme, d.expected.Tree())
	return nil
}

// checkHeaders sends one datagram, and checks that the links carried exactly the expected headers.
func (d *demo) checkHeaders(ctx context.Context, expected *offline.Trace) error {
	capture, err := d.lab.Capture()
	if err != nil {
		return err
	}
	defer capture.Close()
	if _, err := d.burst(ctx, 1); err != nil {
		return err
	}
	captured := capture.Await(ctx, len(expected.Hops), timeout)
	for _, want := range expected.Hops {
		i := slices.IndexFunc(captured, func(h lab.Hop) bool {
			return h.From == want.From && h.To == want.To && bytes.Equal(h.Header, want.Header)
		})
		if i < 0 {
			return fmt.Errorf("header %s was not captured between %s and %s", want.Header, want.From, want.To)
		}
		captured = slices.Delete(captured, i, i+1)
	}
	if len(captured) > 0 {
		return fmt.Errorf("a stray copy went from %s to %s", captured[0].From, captured[0].To)
	}
	return nil
}

func (d *demo) send(ctx context.Context) error {
	for complete := true; complete && d.sender.Sent() < datagrams; {
		var err error
		if complete, err = d.burst(ctx, min(window, datagrams-d.sender.Sent())); err != nil {
			return err
		}
	}
	time.Sleep(strayWait)
	return nil
}

func (d *demo) showCounters(ctx context.Context) error {
	nodes, err := fleet.Dial(d.lab.Targets(), gnmiclient.Options{})
	if err != nil {
		return err
	}
	defer nodes.Close()
	var kernel, socket uint64
	var datapath string
	for _, client := range nodes {
		root, err := client.Get(ctx, "/mrh/node/state")
		if err != nil {
			return err
		}
		state := root.GetMrh().GetNode().GetState()
		kernel, socket = kernel+state.GetCounters().GetKernelPackets(), socket+state.GetCounters().GetSocketPackets()
		datapath = fmt.Sprintf("%s (%s)", state.GetDatapath(), state.GetDatapathReason())
	}
	fmt.Fprintf(d.out, "\nDatapath: %s.\n%s-host sent %d UDP datagrams. The routers handled %d packets in the kernel and %d in user space.\n",
		datapath, d.tree.Ingress, d.sender.Sent(), kernel, socket)
	return nil
}

func (d *demo) showReceivers(context.Context) error {
	rows := [][]string{{"RECEIVER", "EXPECTED", "RECEIVED", "DUPLICATES", "RESULT"}}
	var failed []string
	for _, h := range d.lab.Hosts {
		if d.receivers[h.Node] == nil {
			continue
		}
		got, want, result := d.receivers[h.Node].Tally(), 0, "ok"
		if slices.Contains(d.tree.Egresses, h.Node) {
			want = d.sender.Sent()
		}
		if got.Distinct != want || got.Duplicates > 0 {
			result, failed = "FAILED", append(failed, h.Name)
		}
		rows = append(rows, []string{h.Name, fmt.Sprint(want), fmt.Sprint(got.Distinct), fmt.Sprint(got.Duplicates), result})
	}
	fmt.Fprintf(d.out, "\n%s", terminal.Table(rows))
	if len(failed) > 0 {
		return fmt.Errorf("lost, duplicated or stray datagrams at %s", strings.Join(failed, ", "))
	}
	fmt.Fprintln(d.out, "\nEvery egress got each datagram exactly once, and no other host got any.")
	return nil
}
