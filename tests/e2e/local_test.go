//go:build linux

package e2e

import (
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func TestProgramsOnTheRoutersOfARootlessLab(t *testing.T) {
	testenv.Long(t, "it starts a lab")
	testenv.Root(t)
	testenv.Tool(t, "iperf")
	s := newShell(t, nobody)
	s.run(t, "lab", "up", harness.File(t, "lab.yaml", `
nodes: [{name: a, local-interface: {name: mrh0, boundary: {send: {groups: [239.1.1.1]}}}}, {name: b, local-interface: mrh0}]
links: [{a: a, b: b}]
trees: [{name: tv, ingress: a, group: 239.1.1.1, egresses: all}]`)).OK(t)
	var report strings.Builder
	server := s.command(t, "lab", "exec", "b", "--", "iperf", "-s", "-u", "-B", "239.1.1.1%mrh0", "-P", "1", "-t", "60")
	server.Stdout = &report
	expect.NoError(t, server.Start())
	expect.Eventually(t, "iperf has joined", func() bool {
		return strings.Contains(s.run(t, "show", "groups", "--lab", "default", "--node", "b").OK(t), "mrh0")
	})
	s.run(t, "lab", "exec", "a", "--", "iperf", "-u", "-c", "239.1.1.1%mrh0", "-t", "0.2").OK(t)
	expect.NoError(t, server.Wait())
	expect.Contains(t, report.String(), "connected with 198.18.0.1", "(0%)")

	s.run(t, "lab", "exec", "a", "--", "iperf", "-u", "-c", "239.1.1.2%mrh0", "-t", "0.2").OK(t)
	expect.Contains(t, s.run(t, "show", "drops", "--lab", "default", "--node", "a").OK(t), "boundary")
}
