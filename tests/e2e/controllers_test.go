//go:build linux

package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi_ext"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

type controllerProcess struct {
	*netns.Process
	log string
}

func runController(t *testing.T, l *harness.Lab, args ...string) controllerProcess {
	t.Helper()
	log := expect.Value(os.Create(filepath.Join(t.TempDir(), "log")))(t)
	defer log.Close()
	cmd := exec.Command(harness.Binary(t), append([]string{"controller", "--log-level", "debug"}, args...)...)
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

func awaitWayToFar(t *testing.T, l *harness.Lab, via string) {
	t.Helper()
	expect.Eventually(t, "far is reached through "+via, func() bool {
		return l.Get(t, "in", "/mrh/nift").GetNift().GetEntry(3).GetConfig().GetNextHopAddress() == l.Node(via).Address.String()
	})
}

func TestAPendingCommitHoldsUpNoRepairOrJoin(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	l := startControlled(t, forward.Auto, square+`trees: [{name: tv, ingress: in, scheme: rbs, group: `+group4+`, dynamic: true}]`)
	commit := func(c *gnmi_ext.Commit) []*gnmi_ext.Extension {
		c.Id = "trial"
		return []*gnmi_ext.Extension{{Ext: &gnmi_ext.Extension_Commit{Commit: c}}}
	}
	begin := commit(&gnmi_ext.Commit{Action: &gnmi_ext.Commit_Commit{Commit: &gnmi_ext.CommitRequest{}}})
	expect.NoError(t, l.Clients["in"].SetWith(t.Context(), begin, harness.Update("/mrh/node/config/core-mtu", "1400")))
	s := l.Stream(t, "in", group4)
	awaitEgresses(t, l, "tv", "far", "near")
	expect.NoError(t, l.SetLink("p", "far", false))
	awaitWayToFar(t, l, "q")

	stop := harness.SendInBackground(t, s.Sender)
	s.AwaitMore(t, 50, "far")
	cancel := commit(&gnmi_ext.Commit{Action: &gnmi_ext.Commit_Cancel{Cancel: &gnmi_ext.CommitCancel{}}})
	expect.NoError(t, l.Clients["in"].SetWith(t.Context(), cancel))
	s.AwaitMore(t, 50, "far")
	stop()
	s.Lossless(t, "near", "far")
	expect.Named(t, "core-mtu", l.Get(t, "in", "/mrh/node/config").GetNode().GetConfig().GetCoreMtu(), 0)
}

func TestAPluginThatHangsAtStartHoldsUpNoRepair(t *testing.T) {
	testenv.Long(t, "it waits for processes to start")
	testenv.Root(t)
	dir := harness.Dir(t)
	expect.NoError(t, os.WriteFile(filepath.Join(dir, "mrh-plugin-slow"), []byte("#!/bin/sh\necho hanging >&2\nexec /bin/sleep 60\n"), 0o755))
	l := harness.StartLab(t, harness.File(t, "lab.yaml", square+bothFamilies("far")), lab.Options{Datapath: forward.Auto, Controller: true, PluginDir: dir})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	answer := make(chan error, 1)
	go func() {
		answer <- l.Clients["in"].Set(ctx, harness.Update("/mrh/schemes/scheme[name=slow]/config/name", `"slow"`))
	}()
	expect.Eventually(t, "the plugin starts", func() bool { return strings.Contains(l.Log(t, "in"), "hanging") })
	expect.NoError(t, l.SetLink("p", "far", false))
	awaitWayToFar(t, l, "q")
	cancel()
	expect.Named(t, "the Set was still waiting", errors.Is(<-answer, context.Canceled), true)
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
	awaitEgresses(t, l, "tv", "p")
	fixed.AwaitMore(t, 50, "far")

	expect.NoError(t, os.Rename(other, file))
	awaitEgresses(t, l, "tv", "far", "p")
	tv.Deliver(t, 10, "p", "far")
	expect.NoError(t, syscall.Kill(c.PID(), syscall.SIGHUP))
	c.awaitLog(t, "read the topology again", 2)

	expect.NoError(t, os.WriteFile(file, []byte(small), 0o600))
	c.awaitLog(t, "read the topology again", 3)
	c.Stop()
	expect.Named(t, "warnings about connections that the controller ended itself", c.count(t, "not connected"), 0)
}

func TestADrainLosesNothing(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := startControlled(t, datapath, square+treePerScheme("egresses: [near, far]"))
		streams, stops := sendInEveryScheme(t, l)
		harness.Run(t, "drain", "p", "far", "--lab", l.Name).OK(t)
		awaitWayToFar(t, l, "q")
		expect.Contains(t, harness.Run(t, "show", "links", "--lab", l.Name, "--node", "far").OK(t), "DRAINED", "true")
		expect.Eventually(t, "the link is quiet", func() bool {
			sent := linkState(t, l, "p", "far").GetCounters().GetPackets()
			streams[0].AwaitMore(t, 50, "far")
			return linkState(t, l, "p", "far").GetCounters().GetPackets() == sent
		})
		harness.Run(t, "drain", "far", "p", "--undo", "--lab", l.Name).OK(t)
		awaitWayToFar(t, l, "p")
		for i, s := range streams {
			stops[i]()
			s.Lossless(t, "near", "far")
		}
	})
}

func TestAStandbyControllerTakesOver(t *testing.T) {
	testenv.Long(t, "it waits for the master to time out")
	l := start(t, forward.Auto, square+bothFamilies("far"))
	first := runController(t, l, l.Topology.Name, "--lab", l.Name)
	second := runController(t, l, l.Topology.Name, "--lab", l.Name)
	second.awaitLog(t, "standby=true", 1)
	expect.NoError(t, l.SetLink("p", "far", false))
	awaitWayToFar(t, l, "q")
	harness.Run(t, "apply", harness.File(t, "moved.yaml", square+bothFamilies("near")), "--lab", l.Name).OK(t)
	if second.count(t, "standby=false") == 0 { // on a loaded machine the master may stall
		expect.Named(t, "Sets by the standby", second.count(t, "correcting"), 0)
	}

	expect.NoError(t, syscall.Kill(first.PID(), syscall.SIGSTOP))
	expect.NoError(t, l.SetLink("p", "far", true))
	awaitWayToFar(t, l, "p")
	second.awaitLog(t, "standby=false", 1)
	expect.NoError(t, syscall.Kill(first.PID(), syscall.SIGCONT))
	first.awaitLog(t, "standby=true", 1)

	second.Kill()
	expect.NoError(t, l.SetLink("p", "far", false))
	awaitWayToFar(t, l, "q")
}
