//go:build linux

package cabled_test

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

var waysToEnd = map[string]func(*testnet.Node){
	"SIGTERM": func(n *testnet.Node) { n.Stop() },
	"kill -9": func(n *testnet.Node) { n.Kill() },
}

func TestARestartLosesNothing(t *testing.T) {
	t.Parallel()
	l := newLine(t, "egresses: [egress]")
	upgraded := buildWithOtherMaps(t)
	l.watch(t)
	for role, n := range l.nodes {
		for way, end := range waysToEnd {
			l.lossless(t, role+" "+way, func(t *testing.T) {
				end(n)
				time.Sleep(200 * time.Millisecond) // the streams cross the node while it has no daemon
				n.Start(t)
			})
		}
		l.lossless(t, role+" upgraded", func(t *testing.T) {
			n.Stop()
			n.Command[slices.Index(n.Command, harness.Binary(t))] = upgraded
			n.Start(t)
		})
	}

	l.lossless(t, "neighbors forgotten meanwhile", func(t *testing.T) {
		l.nodes["transit"].Kill()
		l.Machine("transit").Run(t, "ip neighbor flush all")
		l.nodes["transit"].Start(t)
	})
	l.lossless(t, "a change of schemes before it", func(t *testing.T) {
		n := l.nodes["transit"]
		before := l.programs(t, "transit", "west")
		n.Set(t, harness.Update("/mrh/schemes/scheme[name=rbs]/config/routing-type", "200"))
		n.Set(t, gnmiclient.Delete("/mrh/schemes/scheme[name=rbs]"))
		if after := l.programs(t, "transit", "west"); len(after) != 1 || after[0] == before[0] {
			t.Errorf("the programs were %v, and are %v", before, after)
		}
		n.Kill()
		n.Start(t)
		expect.Named(t, "programs", len(l.programs(t, "transit", "west")), 1)
	})
	l.lossless(t, "new headers meanwhile", func(t *testing.T) {
		l.nodes["transit"].Kill()
		for _, scheme := range bundledSchemes() {
			l.nodes["ingress"].Set(t, harness.Update("/mrh/trees/tree[name=v4]/config/scheme", `"`+scheme+`"`))
			time.Sleep(harness.StrayWait) // the streams run in each scheme
		}
		l.nodes["transit"].Start(t)
	})
	l.lossless(t, "among the programs of others", l.testOtherPrograms)
	l.lossless(t, "failed starts", l.testFailedStarts)
	t.Run("into a node that does not keep", func(t *testing.T) {
		l.lossless(t, "takeover", func(t *testing.T) {
			l.nodes["ingress"].Stop()
			startWith(t, l.nodes["ingress"], plus(keepFlag+"=false"))
		})
		l.nodes["ingress"].Stop()
		l.expectClean(t, "ingress", "lan", "east")
	})
}

func (l *line) testOtherPrograms(t *testing.T) {
	var others []ebpf.ProgramID
	for _, anchor := range []link.Anchor{link.Head(), link.Tail()} {
		passOn := expect.Value(ebpf.NewProgram(&ebpf.ProgramSpec{
			Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, -1), asm.Return()},
		}))(t)
		defer passOn.Close()
		l.onDevice(t, "transit", "west", func(ifindex int) error {
			return link.RawAttachProgram(link.RawAttachProgramOptions{Target: ifindex, Program: passOn, Attach: ebpf.AttachTCXIngress, Anchor: anchor})
		})
		id, _ := expect.Value(passOn.Info())(t).ID()
		others = append(others, id)
	}
	l.nodes["transit"].Kill()
	l.nodes["transit"].Start(t)
	expect.Named(t, "programs behind the node's", l.programs(t, "transit", "west")[1:], others)
}

func (l *line) testFailedStarts(t *testing.T) {
	n := l.nodes["egress"]
	n.Stop()
	before := l.programs(t, "egress", "lan")
	missingDevice := harness.File(t, "node.yaml", `mrh: {interfaces: {interface: [
		{name: lan, config: {name: lan, role: customer}}, {name: none, config: {name: none, role: customer}}]}}`)
	for cause, flags := range map[string][]string{
		"unknown flag":           {"--no-such-flag"},
		"from 1s to 24h":         {keepFlag + "-for", "1ms"},
		"/no/such":               {"--listen", "unix:///no/such/socket"},
		"no such network device": {"--state-dir", "", "--config", missingDevice},
	} {
		expect.Contains(t, l.run(t, "egress", slices.Concat(n.Command, flags)...).Stderr, cause)
	}
	expect.Named(t, "programs", l.programs(t, "egress", "lan"), before)
	n.Start(t)
}

func TestTheIngressPrunesNothingDuringARestart(t *testing.T) {
	t.Parallel()
	l := newLine(t, "dynamic: true")
	l.watch(t)
	expect.Eventually(t, "both groups are saved", func() bool {
		saved, _ := os.ReadFile(groupsFile(l.nodes["egress"])) // it may not exist yet
		return !slices.ContainsFunc(restartGroups, func(group string) bool { return !strings.Contains(string(saved), group) })
	})
	// The viewer stays silent, so only the saved groups can keep its streams.
	l.Machine("viewer").Run(t, "tc qdisc add dev eth0 root pfifo limit 0")
	n := l.nodes["egress"]
	for way, end := range waysToEnd {
		l.lossless(t, way, func(t *testing.T) {
			end(n)
			n.Start(t)
			l.awaitJoinsExchanged(t)
		})
	}

	// Without the file it does prune, which shows that it was listening.
	n.Stop()
	expect.NoError(t, os.WriteFile(groupsFile(n), []byte("{"), 0o600))
	n.Start(t)
	expect.Contains(t, expect.File(t, n.Log), "cannot restore the joined groups")
	expect.Eventually(t, "the tree is pruned", func() bool {
		return len(l.nodes["ingress"].Get(t, "/mrh/trees").GetTrees().GetTree("v4").GetState().GetEgresses()) == 0
	})
}

func TestAKeptDatapathEnds(t *testing.T) {
	t.Parallel()
	l := newLine(t, "egresses: [egress]")
	l.watch(t)
	ingress, egress := l.nodes["ingress"], l.nodes["egress"]
	step := func(name string, f func(t *testing.T)) {
		if !t.Run(name, f) {
			t.FailNow()
		}
		l.watch(t)
	}

	for _, role := range []string{"ingress", "transit"} { // one for each program
		step("at the deadline of the "+role, func(t *testing.T) {
			const limit = 2 * time.Second
			n := l.nodes[role]
			n.Stop()
			startWith(t, n, plus(keepFlag+"-for", limit.String()))
			l.watch(t)
			n.Kill()
			killed := time.Now()
			expect.Eventually(t, "it stops", func() bool { return l.forwarded(t) == nil })
			if lasted := time.Since(killed); lasted < limit/2 {
				t.Errorf("it stopped after %s", lasted)
			}
			n.Start(t)
		})
	}
	step("by the command", func(t *testing.T) {
		refused := l.stopForwarding(t, "ingress")
		expect.Named(t, "exit code beside a running node", refused.Code, 1)
		expect.Contains(t, refused.Stderr, `"lan": another mrh-nos node is using it`)
		ingress.Kill()
		expect.Named(t, "forwarded before", l.forwarded(t), restartGroups)
		expect.Equal(t, slices.Sorted(strings.Lines(l.stopForwarding(t, "ingress").OK(t))), []string{"east: stopped\n", "lan: stopped\n"})
		expect.Named(t, "forwarded after", l.forwarded(t), nil)
		l.expectClean(t, "ingress", "lan", "east")
		expect.Contains(t, l.stopForwarding(t, "ingress").OK(t), "no datapath")
		ingress.Start(t)
	})
	step("with a node on the socket datapath", func(t *testing.T) {
		ingress.Stop()
		startWith(t, ingress, plus("--datapath", "socket"))
		expect.Contains(t, expect.File(t, ingress.Log), "keeps only the joined groups")
		expect.Named(t, "programs", l.programs(t, "ingress", "lan"), nil)
		l.Stream(t, restartGroups[0], "sender:eth0", viewer).Deliver(t, 50, viewer)
		ingress.Stop()
		l.expectClean(t, "ingress", "lan", "east")
		ingress.Start(t)
	})
	step("with a node that does not use the device", func(t *testing.T) {
		ingress.Kill()
		startWith(t, ingress, plus("--state-dir", ""))
		l.expectClean(t, "ingress", "lan", "east")
		ingress.Stop()
		ingress.Start(t)
	})
	step("when its interface is deleted", func(t *testing.T) {
		ingress.Set(t, gnmiclient.Delete("/mrh/interfaces/interface[name=lan]"))
		l.expectClean(t, "ingress", "lan")
		l.Apply(t, l.topology)
	})
	step("on SIGINT to a node that waits for a neighbor", func(t *testing.T) {
		ingress.Stop()
		l.Machine("transit").Run(t, "tc qdisc add dev west root pfifo limit 0")
		l.Machine("ingress").Run(t, "ip neighbor flush all")
		waiting := expect.Value(l.Machine("ingress").Start(exec.Command(ingress.Command[0], ingress.Command[1:]...)))(t)
		defer waiting.Kill()
		expect.Eventually(t, "it listens", func() bool { return exists(strings.TrimPrefix(ingress.Target, "unix://")) })
		expect.NoError(t, syscall.Kill(waiting.PID(), syscall.SIGINT))
		<-waiting.Exited()
		l.expectClean(t, "ingress", "lan", "east")

		ingress.Start(t)
		ingress.Stop()
		ingress.Start(t)
		expect.Contains(t, expect.File(t, ingress.Log), "taking over although a neighbor")
		l.Machine("transit").Run(t, "tc qdisc del dev west root")
	})
	t.Run("on SIGINT", func(t *testing.T) {
		expect.Named(t, "groups are saved before", exists(groupsFile(egress)), true)
		signalNode(t, egress, syscall.SIGINT)
		<-egress.Exited()
		expect.Named(t, "forwarded", l.forwarded(t), nil)
		l.expectClean(t, "egress", "lan", "west")
		expect.Named(t, "groups are saved after", exists(groupsFile(egress)), false)
	})
}
