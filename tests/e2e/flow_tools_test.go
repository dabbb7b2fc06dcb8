//go:build linux

package e2e

import (
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func TestToolsFollowTheFlowsOfADynamicRange(t *testing.T) {
	testenv.Root(t)
	testenv.Long(t, "it starts a browser")
	const name = "flow-tools"
	run := func(args ...string) harness.Result { return harness.Run(t, append(args, "--lab", name)...) }
	file := harness.File(t, "lab.yaml", threeCities+"trees: [{name: everything, ingress: all, group: 239.0.0.0/8, dynamic: true}]")
	expect.Contains(t, run("lab", "up", file).OK(t), "is up. ")
	t.Cleanup(func() { run("lab", "down") })
	l := expect.Value(lab.Find(name))(t)

	fails(t, run("ping"), 1, "3 nodes", "--ingress")
	fails(t, run("ping", "--ingress", "paris"), 1, "--group")
	fails(t, run("ping", "--group", group4), 1, "--ingress", `"brussels", "cologne" or "paris"`)
	fails(t, run("ping", "--group", group6), 1, "no node has a tree for "+group6)
	fails(t, run("ping", "--group", "239.9.9.9", "--ingress", "brussels"), 1, "no host at another node has joined")

	harness.Join(t, netns.End{Namespace: l.HostOf("cologne").Namespace, Device: lab.HostDevice}, group4, anySource)
	defer harness.SendInBackground(t, harness.Dial(t, l.HostOf("paris").Namespace, group4))()
	rows := regexp.MustCompile(`(?m)^10.0.1.2 +239.1.1.1 +ingress +paris +everything +[1-9]\d* +\d+ +\d+ +cologne( +-)+\n10.0.1.2 +239.1.1.1 +egress +cologne +- +[1-9]`)
	expect.Eventually(t, "both ends list the flow", func() bool { return rows.MatchString(run("show", "flows").OK(t)) })
	if one := run("show", "flows", "--node", "cologne", "--json").OK(t); strings.Count(one, `"node":`) != 1 {
		t.Errorf("the flows of one node: %s", one)
	}
	expect.Contains(t, run("ping", "--group", group4, "--wait", "1m").OK(t), "Tree everything from paris, for (10.0.1.2, 239.1.1.1)", "cologne  3/3")

	b := harness.OpenBrowser(t)
	b.Open(t, startView(t, "--lab", name)+"#none")
	b.Click(t, withText("#choices button", "10.0.1.2"))
	b.Await(t, drawnTree, "brussels → cologne, paris → brussels")
	b.Await(t, textsOf("#nodes .reached, .problem"), "cologne")

	gone := "unix://" + harness.Dir(t) + "/gone"
	fails(t, harness.Run(t, "show", "flows", "--target", gone), 1, "mrh-nos: cannot connect to "+gone)
	expect.NoError(t, syscall.Kill(l.Node("brussels").PID, syscall.SIGKILL))
	r := run("show", "flows")
	expect.Contains(t, r.OK(t), "paris")
	expect.Contains(t, r.Stderr, `warning: node "brussels"`)
}
