//go:build linux

package e2e

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi_ext"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func awaitWayToFar(t *testing.T, l *harness.Lab, via string) {
	t.Helper()
	expect.Eventually(t, "far is reached through "+via, func() bool {
		return l.Get(t, "in", "/mrh/nift").GetNift().GetEntry(3).GetState().GetNextHopAddress() == l.Node(via).Address.String()
	})
}

func TestAPendingCommitHoldsUpNoRepairOrJoin(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	l := start(t, forward.Auto, square+`trees: [{name: tv, ingress: in, scheme: rbs, group: `+group4+`, dynamic: true}]`)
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

func TestTheTreesAvoidALinkByTheTimeTheStateDoes(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	l := start(t, forward.Auto, square+`trees: [{name: tv, ingress: in, scheme: rbs, group: `+group4+`, egresses: [near, far]}]`)
	s := l.Stream(t, "in", group4)
	encoder := int(schemeState(t, l.Clients["in"], "rbs").GetPid())
	suspend(t, encoder)
	expect.NoError(t, l.SetLink("p", "far", false))
	// The encoder is slow, while the NIFT changes at once.
	defer time.AfterFunc(100*time.Millisecond, func() { _ = syscall.Kill(encoder, syscall.SIGCONT) }).Stop()
	awaitWayToFar(t, l, "q")
	stop := harness.SendInBackground(t, s.Sender)
	s.AwaitMore(t, 50, "far")
	stop()
	s.Lossless(t, "near", "far")
}

func TestAPluginThatHangsAtStartHoldsUpNoRepair(t *testing.T) {
	testenv.Long(t, "it waits for processes to start")
	testenv.Root(t)
	dir := harness.Dir(t)
	expect.NoError(t, os.WriteFile(filepath.Join(dir, "mrh-plugin-slow"), []byte("#!/bin/sh\necho hanging >&2\nexec /bin/sleep 60\n"), 0o755))
	l := harness.StartLab(t, harness.File(t, "lab.yaml", square+bothFamilies("far")), lab.Options{Datapath: forward.Auto, PluginDir: dir})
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

func TestADrainLosesNothing(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, square+treePerScheme("egresses: [near, far]"))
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

func TestAReturningLinkLosesNothing(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		// The link moves the next hops of in and p in opposite ways, so a wrong order would loop.
		l := start(t, datapath, square+treePerScheme("egresses: [near, far]"))
		expect.NoError(t, l.SetLink("p", "far", false))
		awaitWayToFar(t, l, "q")
		streams, stops := sendInEveryScheme(t, l)
		streams[0].AwaitMore(t, 50, "far")
		expect.NoError(t, l.SetLink("p", "far", true))
		awaitWayToFar(t, l, "p")
		for i, s := range streams {
			s.AwaitMore(t, 50, "far")
			stops[i]()
			s.Lossless(t, "near", "far")
		}
	})
}

func TestAStoppedPluginHoldsUpNoOtherScheme(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	for _, stopped := range []string{"linkno", "flexbits"} { // one encodes at the ingress, and one takes every NIFT
		t.Run(stopped, func(t *testing.T) {
			l := start(t, forward.Auto, square+treePerScheme("egresses: [near, far]"))
			pids := map[string]uint32{}
			for _, node := range []string{"in", "q"} {
				pids[node] = schemeState(t, l.Clients[node], stopped).GetPid()
				suspend(t, int(pids[node]))
			}
			expect.NoError(t, l.SetLink("p", "far", false))
			for _, scheme := range schemes() {
				if scheme != stopped {
					s := l.Stream(t, "in", groupOf(scheme))
					stop := harness.SendInBackground(t, s.Sender)
					s.AwaitMore(t, 10, "far")
					stop()
				}
			}
			// A node that had waited for the plugin would have given up on it, and killed it.
			for node, pid := range pids {
				expect.Named(t, "the stopped process at "+node, schemeState(t, l.Clients[node], stopped).GetPid(), pid)
				expect.NoError(t, syscall.Kill(int(pid), syscall.SIGCONT))
			}
			s := l.Stream(t, "in", groupOf(stopped))
			harness.SendInBackground(t, s.Sender)
			s.AwaitMore(t, 10, "far")
		})
	}
}
