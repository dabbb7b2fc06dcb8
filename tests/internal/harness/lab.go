//go:build linux

package harness

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// A Lab is a running lab that ends with its test. Its methods take the test or subtest that calls them.
type Lab struct {
	*lab.Running
	Topology *topology.Topology
	Clients  fleet.Fleet
}

var labs atomic.Int32

// EachDatapath runs a subtest for the kernel's datapath and one for the socket's.
func EachDatapath(t *testing.T, test func(*testing.T, forward.Datapath)) {
	for _, datapath := range []forward.Datapath{forward.Kernel, forward.Socket} {
		t.Run(string(datapath), func(t *testing.T) { test(t, datapath) })
	}
}

// StartLab starts a lab of a topology file, and skips the test without root.
func StartLab(tb testing.TB, file string, o lab.Options) *Lab {
	tb.Helper()
	testenv.Root(tb)
	t, err := topology.Load(file)
	expect.NoError(tb, err)
	o.Name, o.Executable = fmt.Sprint("t", labs.Add(1)), cmp.Or(o.Executable, Binary(tb))
	ctx, cancel := context.WithTimeout(context.Background(), 5*expect.Timeout)
	defer cancel()
	running, err := lab.Start(ctx, t, o)
	expect.NoError(tb, err)
	l := &Lab{Running: running, Topology: t}
	tb.Cleanup(func() {
		l.Clients.Close()
		for _, n := range l.Nodes {
			CheckLog(tb, n.Name, n.Log)
		}
		running.Close()
	})
	l.Clients, err = fleet.Dial(running.Targets(), gnmiclient.Options{})
	expect.NoError(tb, err)
	return l
}

// CheckLog fails the test if a node raced or crashed, and shows a failed test its warnings.
func CheckLog(tb testing.TB, node, path string) {
	data, err := os.ReadFile(path)
	log := "\n" + string(data)
	if err != nil || strings.Contains(log, "DATA RACE") || strings.Contains(log, "\npanic: ") || strings.Contains(log, "\nfatal error: ") {
		tb.Errorf("node %s: %v%s", node, err, log)
	}
	for line := range strings.Lines(log) {
		if tb.Failed() && (strings.Contains(line, "[WARN]") || strings.Contains(line, "[ERROR]")) {
			tb.Logf("%s: %s", node, strings.TrimSpace(line))
		}
	}
}

// Log returns what a node has logged.
func (l *Lab) Log(tb testing.TB, node string) string {
	tb.Helper()
	log, err := os.ReadFile(l.Node(node).Log)
	expect.NoError(tb, err)
	return string(log)
}

// Get reads paths from a node.
func (l *Lab) Get(tb testing.TB, node string, paths ...string) *gen.Mrh_Mrh {
	tb.Helper()
	root, err := l.Clients[node].Get(Context(tb), paths...)
	expect.NoError(tb, err)
	return root.GetOrCreateMrh()
}

// Set changes a node.
func (l *Lab) Set(tb testing.TB, node string, ops ...gnmiclient.Op) {
	tb.Helper()
	expect.NoError(tb, l.Clients[node].Set(Context(tb), ops...))
}

// Update returns the operation that merges JSON into a path.
func Update(path, json string) gnmiclient.Op { return gnmiclient.Update(path, []byte(json)) }

// Counters returns a node's packet counters.
func (l *Lab) Counters(tb testing.TB, node string) *gen.Mrh_Mrh_Node_State_Counters {
	tb.Helper()
	return l.Get(tb, node, "/mrh/node/state/counters").GetNode().GetState().GetCounters()
}

// Drops returns those of a node's drop counters that are not zero, by reason.
func (l *Lab) Drops(tb testing.TB, node string) map[string]uint64 {
	tb.Helper()
	return DropsOf(l.Get(tb, node, "/mrh/node/drops").GetNode())
}

// DropsOf is Drops for state that has been read already.
func DropsOf(node *gen.Mrh_Mrh_Node) map[string]uint64 {
	drops := map[string]uint64{}
	for reason, d := range node.GetDrops().Drop {
		if n := d.GetState().GetPackets(); n > 0 {
			drops[reason.String()] = n
		}
	}
	for reason, d := range node.GetDrops().NamedDrop {
		if n := d.GetState().GetPackets(); n > 0 {
			drops[reason] = n
		}
	}
	return drops
}

// AwaitDrops waits until a node has counted exactly n drops for a reason.
func (l *Lab) AwaitDrops(tb testing.TB, node, reason string, n uint64) {
	tb.Helper()
	expect.Eventually(tb, fmt.Sprintf("%s has %d drops for %s", node, n, reason), func() bool { return l.Drops(tb, node)[reason] >= n })
	if drops := l.Drops(tb, node); drops[reason] != n {
		tb.Errorf("%s has drops %v, want %d for %s", node, drops, n, reason)
	}
}

// End returns a's end of the first link between two nodes.
func (l *Lab) End(tb testing.TB, a, b string) lab.End {
	tb.Helper()
	for _, link := range l.Links {
		for i, end := range link {
			if end.Node == a && link[1-i].Node == b {
				return end
			}
		}
	}
	tb.Fatalf("no link between %s and %s", a, b)
	return lab.End{}
}

// Capture records the MRH packets on every link until the test ends.
func (l *Lab) Capture(tb testing.TB) *lab.Capture {
	tb.Helper()
	c, err := l.Running.Capture()
	expect.NoError(tb, err)
	tb.Cleanup(c.Close)
	return c
}
