//go:build linux

package testnet

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/sdnotify"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/ops/controller"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// A Node is "mrh-nos run" on a machine, with a state directory.
type Node struct {
	// Process is that of the latest start. Its Kill and Stop end the node.
	*netns.Process
	Client *gnmiclient.Client
	// Target is the node's gNMI address, and Log the path of its log.
	Target, Log string
	// Command is what Start runs.
	Command []string

	machine *Machine
}

// StartNode starts a node with no configuration. Flags are those of "mrh-nos run".
func (m *Machine) StartNode(datapath forward.Datapath, flags ...string) *Node {
	tb := m.network.tb
	tb.Helper()
	dir := harness.Dir(tb)
	n := &Node{Target: "unix://" + filepath.Join(dir, "gnmi.sock"), Log: filepath.Join(dir, "log"), machine: m}
	n.Command = append([]string{
		m.network.binary(), "run", "--listen", n.Target, "--state-dir", filepath.Join(dir, "state"), "--datapath", string(datapath),
	}, flags...)
	n.Client = expect.Value(gnmiclient.Dial(n.Target, gnmiclient.Options{}))(tb)
	m.network.Clients[m.Name] = n.Client
	tb.Cleanup(func() {
		_ = n.Client.Close()
		if n.Process != nil {
			n.Stop()
			harness.CheckLog(tb, m.Name, n.Log)
		}
	})
	n.Start(tb)
	return n
}

// Start starts the node again after Kill or Stop, with the configuration that it
// had stored, and waits until it answers.
func (n *Node) Start(tb testing.TB) {
	tb.Helper()
	log := expect.Value(os.OpenFile(n.Log, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644))(tb)
	defer log.Close()
	var ready *sdnotify.Listener
	expect.NoError(tb, n.machine.Do(func() (err error) { ready, err = sdnotify.Listen(); return err }))
	defer ready.Close()
	cmd := exec.Command(n.Command[0], n.Command[1:]...)
	cmd.Env, cmd.Stderr = append(os.Environ(), ready.Env()), log
	n.Process = expect.Value(n.machine.Start(cmd))(tb)
	select {
	case <-ready.Ready():
		expect.NoError(tb, n.Client.WaitReady(harness.Context(tb)))
		return
	case <-n.Exited():
	case <-time.After(expect.Timeout):
	}
	tb.Fatalf("node %s did not start:\n%s", n.machine.Name, expect.File(tb, n.Log))
}

// Get reads configuration and state at some paths.
func (n *Node) Get(tb testing.TB, paths ...string) *gen.Mrh_Mrh {
	tb.Helper()
	return expect.Value(n.Client.Get(harness.Context(tb), paths...))(tb).GetOrCreateMrh()
}

// Set changes the configuration. harness.Update makes an operation from JSON.
func (n *Node) Set(tb testing.TB, ops ...gnmiclient.Op) {
	tb.Helper()
	expect.NoError(tb, n.Client.Set(harness.Context(tb), ops...))
}

// Drops returns the drop counters that are not zero, by reason.
func (n *Node) Drops(tb testing.TB) map[string]uint64 {
	tb.Helper()
	return harness.DropsOf(n.Get(tb, "/mrh/node/drops").GetNode())
}

// AwaitLinks waits until each of the node's links is up and can be sent on.
func (n *Node) AwaitLinks(tb testing.TB) {
	tb.Helper()
	expect.Eventually(tb, "the links of "+n.machine.Name+" are up", func() bool {
		for _, l := range n.Get(tb, "/mrh/links").GetOrCreateLinks().Link {
			s := l.GetState()
			needsMAC := s.Interface != nil && s.Encapsulation != gen.Mrh_Encapsulation_bare
			if s.OperStatus != gen.Mrh_OperStatus_up || needsMAC && s.NextHopMac == nil {
				return false
			}
		}
		return true
	})
	n.AwaitTrees(tb)
}

// AwaitTrees gives the trees time to follow links that have just come up, which takes news from their far ends.
// It gives up quietly, since a test may have left a tree degraded.
func (n *Node) AwaitTrees(tb testing.TB) {
	tb.Helper()
	for deadline := time.Now().Add(time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		trees := slices.Collect(maps.Values(n.Get(tb, "/mrh/trees").GetOrCreateTrees().Tree))
		if !slices.ContainsFunc(trees, func(t *gen.Mrh_Mrh_Trees_Tree) bool {
			return t.GetState().Status == gen.Mrh_Mrh_Trees_Tree_State_Status_degraded
		}) {
			return
		}
	}
}

// AwaitSessions waits until the nodes have a session on each link, and have heard that every link is up at both ends.
// Until then a tree may avoid a link that its own node calls up.
func (n *Network) AwaitSessions(tb testing.TB, nodes ...string) {
	tb.Helper()
	for _, name := range nodes {
		expect.Eventually(tb, name+" has heard that all links are up", func() bool {
			state := expect.Value(n.Clients[name].Get(harness.Context(tb), "/mrh/links", "/mrh/learned"))(tb).GetMrh()
			ready := len(state.GetOrCreateLearned().GetOrCreateNodes().Node) >= len(nodes)
			for _, l := range state.GetOrCreateLinks().Link {
				ready = ready && (l.GetState().Interface == nil || l.GetState().GetSession().GetStatus() == gen.Mrh_SessionStatus_up)
			}
			for _, node := range state.GetLearned().GetNodes().Node {
				for _, l := range node.GetOrCreateLinks().Link {
					ready = ready && node.GetState().GetReachable() && l.GetState().GetOperStatus() == gen.Mrh_OperStatus_up
				}
			}
			return ready
		})
	}
}

// Apply configures the nodes from the text of a topology file, as "mrh-nos apply"
// does. Each router in it is the machine of the same name, and needs no gnmi key.
// Apply adds no address and no route.
func (n *Network) Apply(tb testing.TB, text string) {
	tb.Helper()
	t := expect.Value(topology.Parse("topology.yaml", []byte(text)))(tb)
	routers := fleet.Fleet{}
	for _, node := range t.Nodes {
		if client := n.Clients[node.Name]; client != nil {
			routers[node.Name] = client
		}
	}
	results := expect.Value(controller.Apply(harness.Context(tb), t, routers, false))(tb)
	expect.NoError(tb, fleet.Failures(results))
}
