//go:build linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

type controllerProcess struct {
	*netns.Process
	log string
}

func runController(t *testing.T, l *harness.Lab, args ...string) controllerProcess {
	t.Helper()
	return runControllerOf(t, harness.Binary(t), l, args...)
}

func runControllerOf(t *testing.T, binary string, l *harness.Lab, args ...string) controllerProcess {
	t.Helper()
	log := expect.Value(os.Create(filepath.Join(t.TempDir(), "log")))(t)
	defer log.Close()
	cmd := exec.Command(binary, append([]string{"controller", "--log-level", "debug"}, args...)...)
	cmd.Stderr = log
	c := controllerProcess{expect.Value(l.Node("in").Namespace.Start(cmd))(t), log.Name()}
	t.Cleanup(c.Kill)
	c.awaitLog(t, "running", 1)
	return c
}

func (c controllerProcess) count(t *testing.T, text string) int {
	return strings.Count(string(expect.Value(os.ReadFile(c.log))(t)), text)
}

func (c controllerProcess) awaitLog(t *testing.T, text string, times int) {
	t.Helper()
	expect.Eventually(t, "the controller logs "+text, func() bool { return c.count(t, text) >= times })
}

func TestANodeThatIsAddedGetsItsStreams(t *testing.T) {
	testenv.Long(t, "it waits for the controller to read its file")
	l := start(t, forward.Auto, "nodes: [in, p, far]\nlinks: [{a: in, b: p}, {a: p, b: far}]")
	node := func(name string) string { return fmt.Sprintf("{name: %s, gnmi: %q}", name, l.Targets()[name]) }
	small := fmt.Sprintf("nodes: [%s, %s]\nlinks: [{a: in, b: p}]\n", node("in"), node("p"))
	large := fmt.Sprintf(`nodes: [%s, %s, %s]
links: [{a: in, b: p}, {a: p, b: far}]
trees: [{name: fixed, ingress: in, group: %s, egresses: [far]}, {name: tv, ingress: in, group: %q, dynamic: true}]
`, node("in"), node("p"), node("far"), group4, group6)
	file, other := harness.File(t, "network.yaml", small), harness.File(t, "other.yaml", large)
	harness.Run(t, "apply", file).OK(t)
	c := runController(t, l, file)

	harness.Run(t, "apply", other).OK(t)
	fixed := l.Stream(t, "in", group4)
	harness.SendInBackground(t, fixed.Sender)
	fixed.AwaitMore(t, 50, "far")

	expect.NoError(t, os.WriteFile(file, []byte("nodes: ["), 0o600))
	c.awaitLog(t, "keeping the last good topology", 1)
	tv := l.Stream(t, "in", group6)
	awaitEgresses(t, l, "tv", "far", "p") // though the controller's file lacks far
	fixed.AwaitMore(t, 50, "far")

	expect.NoError(t, os.Rename(other, file))
	c.awaitLog(t, "read the topology again", 1)
	tv.Deliver(t, 10, "p", "far")
	expect.NoError(t, syscall.Kill(c.PID(), syscall.SIGHUP))
	c.awaitLog(t, "read the topology again", 2)

	expect.NoError(t, os.WriteFile(file, []byte(small), 0o600))
	c.awaitLog(t, "read the topology again", 3)
	c.Stop()
	expect.Named(t, "warnings about connections that the controller ended itself", c.count(t, "not connected"), 0)
}

func TestTheControllerMayComeAndGo(t *testing.T) {
	testenv.Long(t, "it waits for processes to restart")
	l := start(t, forward.Auto, square+`trees: [{name: tv, ingress: in, group: `+group4+`, dynamic: true}]`)
	run := func() *netns.Process {
		p, err := l.Node("q").Namespace.Start(exec.Command(harness.Binary(t), "controller", l.Topology.Name, "--lab", l.Name))
		expect.NoError(t, err)
		t.Cleanup(p.Kill)
		return p
	}
	first := run()
	s := l.Stream(t, "in", group4)
	awaitEgresses(t, l, "tv", "far", "near")
	expect.NoError(t, l.SetLink("p", "far", false))
	expect.Eventually(t, "the tree goes through q", func() bool {
		return l.Get(t, "in", "/mrh/nift").GetNift().GetEntry(3).GetState().GetNextHopAddress() == l.Node("q").Address.String()
	})

	// No packet is lost when the controller is killed, or when it starts again.
	stop := harness.SendInBackground(t, s.Sender)
	first.Kill()
	s.AwaitMore(t, 100, "far")
	run()
	s.AwaitMore(t, 1000, "far")
	stop()
	s.Lossless(t, "near", "far")

	// A node that comes back empty is configured again.
	l.Process("q").Stop()
	expect.NoError(t, os.RemoveAll(filepath.Join(l.Dir, "q.state")))
	expect.NoError(t, l.StartNode(harness.Context(t), "q"))
	harness.SendInBackground(t, s.Sender)
	s.AwaitMore(t, 100, "far")
}
