//go:build linux

package e2e

import (
	"os"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const threeCities = `
nodes: [paris, brussels, cologne]
links: [{a: paris, b: brussels}, {a: brussels, b: cologne}]
`

func TestALabTakesATreeAndSuggestsNames(t *testing.T) {
	testenv.Root(t)
	s, file := newShell(t, uint32(os.Geteuid())), harness.File(t, "cities.yaml", threeCities)
	t.Cleanup(func() { s.run(t, "lab", "down", "--lab", "cities") })
	expect.Equal(t, s.run(t, "lab", "list", "--json").OK(t), `{"labs":[]}`+"\n")
	fails(t, s.run(t, "lab", "up", file, "--ingress", "paris", "--egresses", "kologne"), 1, `did you mean "cologne"?`)
	fails(t, s.run(t, "lab", "up", file, "--ingress", "paris", "--egresses", "all", "--group", "10.0.0.1"), 2, "not a multicast")
	s.run(t, "lab", "up", file, "--lab", "cities", "--ingress", "paris", "--egresses", "all", "--group", "ff3e::1", "--scheme", "rbs").OK(t)

	if list := s.run(t, "lab", "list").OK(t); !hasRow(list, "cities up 3 3 false "+file) {
		t.Errorf("the list of labs:\n%s", list)
	}
	expect.Contains(t, s.run(t, "show", "trees", "--lab", "cities", "--node", "paris", "--json").OK(t), `"group":"ff3e::1"`, `"scheme":"rbs"`)
	expect.Contains(t, s.run(t, "ping", "--lab", "cities", "--wait", "1m").OK(t), "Tree ff3e::1 from paris", "brussels  3/3", "cologne   3/3")
	for _, c := range []struct {
		meant string
		args  []string
	}{
		{"cities", []string{"lab", "status", "--lab", "citeis"}},
		{"cities", []string{"lab", "down", "--name", "citeis"}},
		{"cities", []string{"ping", "--lab", "citeis"}},
		{"paris-host", []string{"lab", "exec", "--lab", "cities", "paris_host", "--", "true"}},
		{"brussels", []string{"lab", "link", "--lab", "cities", "paris", "brusels", "down"}},
		{"paris", []string{"show", "links", "--lab", "cities", "--node", "Paris"}},
		{"paris", []string{"ping", "--lab", "cities", "--ingress", "pari"}},
		{"ff3e::1", []string{"ping", "--lab", "cities", "--tree", "ff3e::2"}},
	} {
		fails(t, s.run(t, c.args...), 1, `did you mean "`+c.meant+`"?`)
	}
}

func TestPingSaysWhatItLacks(t *testing.T) {
	l := start(t, "", pair+"trees: [{name: tv, ingress: in, group: 239.1.1.1, dynamic: true}]")
	fails(t, harness.Run(t, "ping", "--lab", l.Name), 1, `tree "tv" from "in" has no egress`)
	l.Set(t, "out", harness.Update("/mrh/trees", `{"tree":[{"name":"radio","config":{"group":"239.1.1.2"}}]}`))
	fails(t, harness.Run(t, "ping", "--lab", l.Name), 1, "--tree", `"radio" or "tv"`)
}

func TestALabsErrorsSpeakOfTheTopology(t *testing.T) {
	testenv.Root(t)
	s, file := newShell(t, uint32(os.Geteuid())), harness.File(t, "pair.yaml", pair+bothFamilies("out"))
	fails(t, s.run(t, "lab", "up", file, "--tree", "v4", "--scheme", "rsb"), 1, `tree "v4": unknown scheme "rsb"`, "rbs")
	fails(t, s.run(t, "lab", "up", file, "--tree", "v4", "--scheme", "rbs", "--header-budget", "8"), 1, `node "in": tree "v4": `)
	fails(t, s.run(t, "lab", "up", file, "--tree", "v4", "--option", "color=red"), 1, `: scheme "flexbits": unknown option "color"`)
}
