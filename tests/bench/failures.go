//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A failureCase is one kind of failure on one network. A stream of 1,000 packets a second
// runs from the node "in" to every other, and is measured at the node "far".
type failureCase struct {
	name     string
	geant    bool // otherwise the ring
	settings string
	// fail breaks the path at one hop, and returns how to mend it.
	fail     func(ctx context.Context, l *lab.Running, from, to string) (mend func() error, err error)
	targetMS float64
}

const (
	localRepair = "fast-reroute: true\n"
	medianGap   = "median gap: "
	joinFigure  = "from a join to the first datagram, among 10,000 dynamic trees, median"

	ringNetwork = `nodes: [in, a, b, c, far, d, e, f, g, h]
links: [{a: in, b: a}, {a: a, b: b}, {a: b, b: c}, {a: c, b: far}, {a: far, b: d}, {a: d, b: e}, {a: e, b: f}, {a: f, b: g}, {a: g, b: h}, {a: h, b: in}]
`
)

var repairCases = []failureCase{
	{"carrier lost, local repair, ring", false, localRepair, loseCarrier, 5},
	{"silent loss, BFD at 10 ms x 3, local repair, ring", false, localRepair + "bfd: {interval: 10, multiplier: 3}\n", silence, 50},
	{"carrier lost, local repair, Geant2012", true, localRepair, loseCarrier, 5},
}

var reroutingCases = []failureCase{
	{"carrier lost, no local repair, Geant2012", true, "", loseCarrier, 20},
	{"silent loss, no BFD, Geant2012", true, "", silence, 4000},
	{"a transit node dies, BFD at 20 ms x 3, Geant2012", true, "bfd: {interval: 20, multiplier: 3}\n", killNode, 90},
	{"a transit node falls silent, BFD at 20 ms x 3, Geant2012", true, "bfd: {interval: 20, multiplier: 3}\n", silenceNode, 90},
}

// loseCarrier disables the far end, so the sending node learns of it only from its carrier.
func loseCarrier(_ context.Context, l *lab.Running, from, to string) (func() error, error) {
	return func() error { return l.SetLink(to, from, true) }, l.SetLink(to, from, false)
}

func silence(_ context.Context, l *lab.Running, from, to string) (func() error, error) {
	return func() error { return l.SetLink(from, to, true) }, l.SilenceLink(from, to)
}

// killNode ends a node's process, and with it the datapath. Its links keep their carrier.
func killNode(ctx context.Context, l *lab.Running, _, node string) (func() error, error) {
	l.Process(node).Kill()
	return func() error { return l.StartNode(ctx, node) }, nil
}

// silenceNode silences all of a node's links, as if it had lost its power behind a switch.
func silenceNode(_ context.Context, l *lab.Running, from, node string) (func() error, error) {
	neighbors := []string{from} // first, since the gap must begin no later than the silence
	for _, link := range l.Links {
		for i, end := range link {
			if other := link[1-i].Node; end.Node == node && !slices.Contains(neighbors, other) && l.Node(other) != nil {
				neighbors = append(neighbors, other)
			}
		}
	}
	each := func(f func(neighbor string) error) (err error) {
		for _, neighbor := range neighbors {
			err = errors.Join(err, f(neighbor))
		}
		return err
	}
	return func() error { return each(func(n string) error { return l.SetLink(n, node, true) }) },
		each(func(n string) error { return l.SilenceLink(n, node) })
}

func (b *bench) failures() error {
	if err := b.gaps(repairCases); err != nil {
		return err
	}
	return b.joinAmongManyTrees()
}

func (b *bench) rerouting() error { return b.gaps(reroutingCases) }

// gaps measures the gap that each kind of failure leaves in a stream.
func (b *bench) gaps(cases []failureCase) error {
	b.closeForwarders()
	geant, err := geantNetwork()
	if errors.Is(err, fs.ErrNotExist) {
		fmt.Fprintln(os.Stderr, "leaving out the failures on Geant2012:", err)
	} else if err != nil {
		return err
	}
	tree := fmt.Sprintf("trees: [{name: t, ingress: in, group: %s, egresses: all}]\n", groupFor(0, 1))
	for _, c := range cases {
		network := ringNetwork
		if c.geant {
			network = geant
		}
		if network == "" {
			continue
		}
		fmt.Fprintln(os.Stderr, " ", c.name)
		err := b.inLab(c.settings+network+tree, lab.Options{Datapath: forward.Kernel},
			func(l *lab.Running, t *topology.Topology) error { return b.failAlongPath(c, l, t) })
		if b.ctx.Err() != nil {
			return b.ctx.Err()
		}
		// A network that never settles is a result too, and must not cost the other figures.
		if err != nil {
			b.report.add("failures", fmt.Sprintf("FAILED: %s: %v", c.name, err), 1, "case")
		}
	}
	return nil
}

// geantNetwork returns Geant2012.gml as YAML, which can hold settings and trees. The stream
// crosses it from Portugal to Romania.
func geantNetwork() (string, error) {
	file := testenv.Path("..", "shared", "topologies", "Geant2012.gml")
	if _, err := os.Stat(file); err != nil {
		return "", err
	}
	t, err := topology.Load(file)
	if err != nil {
		return "", err
	}
	var text strings.Builder
	text.WriteString("nodes:\n")
	for _, n := range t.Nodes {
		fmt.Fprintf(&text, "  - %q\n", n.Name)
	}
	text.WriteString("links:\n")
	for _, l := range t.Links {
		fmt.Fprintf(&text, "  - {a: %q, b: %q, cost: %d}\n", l.A.Node, l.B.Node, l.Cost)
	}
	return strings.NewReplacer(`"PT"`, "in", `"RO"`, "far").Replace(text.String()), nil
}

// pathToFar returns the nodes that the stream crosses while every link is up.
func pathToFar(t *topology.Topology) ([]string, error) {
	network, err := t.Network()
	if err != nil {
		return nil, err
	}
	tree, err := network.Domain().Tree("in", &config.Tree{Egresses: []string{"far"}}, sdk.Info{}, nil)
	if err != nil {
		return nil, err
	}
	path := []string{"in"}
	for n := tree.Root; len(n.Branches) > 0; n = n.Branches[0].To {
		path = append(path, n.Branches[0].To.Name)
	}
	return path, nil
}

// failAlongPath fails another hop in each round, since a link that fails again soon is held down.
func (b *bench) failAlongPath(c failureCase, l *lab.Running, t *topology.Topology) error {
	path, err := pathToFar(t)
	if err != nil {
		return err
	}
	var gaps, lost []float64
	duplicates := 0
	err = b.withStream(l, groupFor(0, 1), func(ctx context.Context) error {
		for round := range b.rounds {
			at := round % (len(path) - 2) // the last hop is left out, as it ends at no transit node
			got, err := failOnce(ctx, c, l, path, at)
			if err != nil {
				return fmt.Errorf("from %s to %s: %w", path[at], path[at+1], err)
			}
			gaps, lost, duplicates = append(gaps, milliseconds(got.gap)), append(lost, float64(got.lost)), duplicates+got.duplicates
		}
		return nil
	})
	if err == nil {
		b.report.add("failures", medianGap+c.name, median(gaps), "ms")
		b.report.add("failures", "longest gap: "+c.name, slices.Max(gaps), "ms")
		b.report.add("failures", "median loss: "+c.name, median(lost), "datagrams")
		b.report.add("failures", "duplicates: "+c.name, float64(duplicates), "datagrams")
	}
	return err
}

// An outage is the gap and the loss around one failure, and the duplicates until the stream is back on its path.
type outage struct {
	gap              time.Duration
	lost, duplicates int
}

func failOnce(ctx context.Context, c failureCase, l *lab.Running, path []string, at int) (outage, error) {
	const before, after = 50, 300 // datagrams
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	if err := awaitBFD(ctx, l, path[at+1]); err != nil {
		return outage{}, err
	}
	// A failure off the stream's path would measure as no gap at all.
	if err := awaitStream(ctx, l, path[at:at+3]); err != nil {
		return outage{}, err
	}
	r, err := joinAtFar(l, groupFor(0, 1))
	if err != nil {
		return outage{}, err
	}
	defer r.Close()
	if !r.Await(ctx, before) {
		return outage{}, errors.New("the stream does not arrive")
	}
	mend, err := c.fail(ctx, l, path[at], path[at+1])
	if err != nil {
		return outage{}, err
	}
	if !r.Await(ctx, r.Tally().Distinct+after) {
		return outage{}, errors.New("the stream did not recover")
	}
	gap, lost := r.Tally().LongestGap, r.Missing()
	if err = mend(); err == nil {
		err = awaitStream(ctx, l, path[at:at+3])
	}
	return outage{gap, lost, r.Tally().Duplicates}, err
}

// awaitBFD waits until each BFD session of a node is up at both ends, and at its configured
// rate. A session detects nothing before it is up, and starts at one packet a second.
func awaitBFD(ctx context.Context, l *lab.Running, node string) error {
	nodes, err := fleet.Dial(map[string]string{node: l.Node(node).GNMI}, gnmiclient.Options{})
	if err != nil {
		return err
	}
	defer nodes.Close()
	starting := func(link *gen.Mrh_Mrh_Links_Link) bool {
		s := link.GetBfd().GetState()
		return s.GetEnabled() && (s.SessionState != gen.Mrh_BfdState_up || s.RemoteState != gen.Mrh_BfdState_up ||
			time.Duration(s.GetDetectionTime())*time.Microsecond >= time.Second)
	}
	for {
		root, err := nodes[node].Get(ctx, "/mrh/links")
		if err != nil {
			return fmt.Errorf("waiting for BFD at %s: %w", node, err)
		}
		if !slices.ContainsFunc(slices.Collect(maps.Values(root.GetMrh().GetLinks().Link)), starting) {
			return nil
		}
		time.Sleep(50 * time.Millisecond)
	}
}

// awaitStream waits until the stream crosses each hop of a path.
func awaitStream(ctx context.Context, l *lab.Running, path []string) error {
	const packets = 100
	var watched lab.Lab
	for _, link := range l.Links {
		if a, b := slices.Index(path, link[0].Node), slices.Index(path, link[1].Node); a >= 0 && b >= 0 {
			watched.Links = append(watched.Links, link)
		}
	}
	capture, err := watched.Capture()
	if err != nil {
		return err
	}
	defer capture.Close()
	for i := 0; i < len(path)-1; {
		elsewhere := func(h lab.Hop) bool { return h.From != path[i] || h.To != path[i+1] }
		switch {
		case len(slices.DeleteFunc(capture.Hops(), elsewhere)) >= packets:
			i++
		case ctx.Err() != nil:
			return fmt.Errorf("the stream does not cross the link from %s to %s", path[i], path[i+1])
		default:
			time.Sleep(50 * time.Millisecond)
		}
	}
	return nil
}

func (b *bench) joinAmongManyTrees() error {
	const trees = 10_000
	var text strings.Builder
	text.WriteString(healingNetwork + "trees:\n")
	for i := range trees {
		fmt.Fprintf(&text, "  - {name: t%d, ingress: in, group: %s, dynamic: true}\n", i, groupFor(i/256, i%256))
	}
	return b.inLab(text.String(), lab.Options{Datapath: forward.Kernel}, func(l *lab.Running, _ *topology.Topology) error {
		var waits []float64
		for i := range b.rounds {
			wait, err := b.timeJoin(l, groupFor(i%(trees/256), 1+i%255), 0)
			if err != nil {
				return err
			}
			waits = append(waits, milliseconds(wait))
			time.Sleep(100 * time.Millisecond)
		}
		b.report.add("failures", joinFigure, median(waits), "ms")
		b.report.add("failures", "the same, longest", slices.Max(waits), "ms")
		return nil
	})
}

func (r *report) failureTargets() (targets []Target) {
	for _, c := range slices.Concat(repairCases, reroutingCases) {
		targets = append(targets, Target{Name: "ms of gap: " + c.name, AtMost: c.targetMS, Measured: r.figure(medianGap + c.name)})
	}
	return append(targets, Target{Name: "ms for a join among 10,000 dynamic trees", AtMost: 50, Measured: r.figure(joinFigure)})
}
