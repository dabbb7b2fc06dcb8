//go:build linux

// Package guides_test types the commands of each page in docs/guides, on machines that have only what the page takes for granted.
package guides_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

func TestMain(m *testing.M) { harness.Main(m) }

// A reader has a terminal on each machine.
type reader struct {
	*testnet.Network
	t *testing.T
	// before has the steps that a guide gives in words, by the start of the command that follows.
	before map[string]func()
}

func newReader(t *testing.T, tools ...string) *reader {
	testenv.Long(t, "it runs many commands")
	for _, tool := range tools {
		testenv.Tool(t, tool)
	}
	t.Parallel()
	return &reader{testnet.New(t), t, map[string]func(){}}
}

func (r *reader) follow(guide string) {
	for _, step := range slices.Concat(testnet.Transcripts(r.t, expect.File(r.t, testenv.Path("docs", "guides", guide)))...) {
		for start, do := range r.before {
			if strings.HasPrefix(step.Command, start) {
				delete(r.before, start)
				do()
			}
		}
		r.enter(step.Machine, step.Command, step.Output...)
	}
}

func (r *reader) enter(machine, command string, output ...string) {
	r.t.Helper()
	if !r.Machine(machine).Shell().Enter(r.t, command, output...) {
		r.t.Fatalf("%s fails on %s", command, machine)
	}
}

func (r *reader) copyFile(from, name, to, newName string) {
	expect.NoError(r.t, os.Link(filepath.Join(r.Machine(from).Shell().Dir, name), filepath.Join(r.Machine(to).Shell().Dir, newName)))
}

func (r *reader) shareKey(machines ...string) {
	for _, name := range machines {
		expect.NoError(r.t, os.WriteFile(filepath.Join(r.Machine(name).Shell().Dir, "key"), []byte(strings.Repeat("k", 44)), 0o600))
	}
}

// host cables a host with an address and a default route to a router's device.
func (r *reader) host(name, address, device string) {
	r.Cable(name+":eth0", device)
	r.Machine(name).Run(r.t, "ip address add %s dev eth0; ip route add default dev eth0", address)
}

func TestTry(t *testing.T)        { newReader(t, "iperf").follow("try.md") }
func TestEngineered(t *testing.T) { newReader(t).follow("engineered.md") }
func TestMonitoring(t *testing.T) { newReader(t, "gnmic", "curl", "promtool").follow("monitoring.md") }

func TestPlugin(t *testing.T) {
	r := newReader(t, "go")
	harness.BuildPlugin(t, "examples/bier", harness.Dir(t), "bier") // the terminal has no network to download modules from
	for _, name := range []string{"GOCACHE", "GOMODCACHE", "GOFLAGS"} {
		r.enter(testnet.Operator, fmt.Sprintf("export %s=%q", name, strings.TrimSpace(harness.Wait(t, exec.Command("go", "env", name)).OK(t))))
	}
	r.follow("plugin.md")
}

func TestCampus(t *testing.T) {
	r := newReader(t, "iperf")
	r.Cable("r1:eth1", "r2:eth1")
	r.host("sender", "10.1.1.2/24", "r1:port")
	r.host("viewer", "10.1.2.2/24", "r2:port")
	for _, router := range []string{"r1", "r2"} {
		r.Machine(router).Run(t, "ip link add br0 up type bridge; ip link set port master br0")
	}
	r.before["mrh-nos run"] = func() { r.copyFile("r1", "key", "r2", "key") }
	r.follow("campus.md")
}

func TestContainers(t *testing.T) {
	r := newReader(t, "iperf")
	r.Cable("m1:eth1", "m2:eth1")
	r.shareKey("m1", "m2")
	r.follow("containers.md")
}

// A Linux bridge stands in for the other router, as it too sends a feed only after a report. tests/vm has a real PIM router.
func TestPIM(t *testing.T) {
	r := newReader(t, "iperf")
	r.host("feed", "192.0.2.100/24", "theirs:in")
	r.host("viewer", "10.1.1.2/24", "border:eth2")
	r.Cable("theirs:out", "border:eth0")
	r.Machine("theirs").Run(t, `ip link add br0 up type bridge mcast_querier 1 mcast_query_response_interval 100
		ip link set in master br0; ip link set out master br0; bridge link set dev out mcast_flood off`)
	r.shareKey("border")
	r.enter("feed", "iperf -c 239.1.1.1 -u -T 8 -t 120 &")
	r.follow("pim.md")
}

func (r *reader) followOneFile(coreMTU int) {
	r.host("sender", "198.51.100.130/25", "pe1:eth2")
	r.host("receiver", "198.51.100.2/25", "pe2:eth2")
	r.MTU = coreMTU
	r.Cable("pe1:eth1", "p1:eth1")
	r.Cable("p1:eth2", "pe2:eth1")
	routers := []string{"pe1", "p1", "pe2"}
	for i, name := range routers {
		r.Cable("admin:"+name, name+":eth0")
		r.Machine(name).Address(r.t, "eth0", fmt.Sprintf("192.0.2.%d/24", i+1))
		r.Machine("admin").Run(r.t, "ip address add 192.0.2.100/32 dev %s; ip route add 192.0.2.%d dev %[1]s", name, i+1)
	}
	r.before["cat "] = func() {
		for _, name := range routers {
			r.copyFile(name, "state/gnmi.crt", "admin", name+".crt")
		}
	}
	r.follow("one-file.md")
}

func TestOneFile(t *testing.T) {
	r := newReader(t, "iperf")
	r.followOneFile(1500)
	if r.Machine("admin").Shell().Enter(t, "MRH_NOS_PASSWORD=wrong mrh-nos apply $file $login", `..."p1"...password...`) {
		t.Error("apply succeeds with a wrong password")
	}
}

func TestUpgrading(t *testing.T) {
	r := newReader(t, "iperf")
	r.Binary = filepath.Join(harness.Dir(t), "mrh-nos")
	expect.NoError(t, os.Symlink(harness.ReleaseBinary(t, "2fa2cb6"), r.Binary))
	r.followOneFile(1600) // that release needs room for its headers
	expect.NoError(t, os.Remove(r.Binary))
	expect.NoError(t, os.Symlink(harness.Binary(t), r.Binary))
	r.follow("upgrading.md")
}

// TestLinks checks that each link in the manual leads to a file, and to a heading if it names one.
func TestLinks(t *testing.T) {
	link, heading, unlinkable := regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`), regexp.MustCompile(`(?m)^#+ (.*)`), regexp.MustCompile(`[^\w -]`)
	for _, pattern := range []string{"*.md", "docs/*.md", "docs/*/*.md"} {
		for _, page := range expect.Value(filepath.Glob(testenv.Path(pattern)))(t) {
			for _, to := range link.FindAllStringSubmatch(regexp.MustCompile("(?s)```.*?```").ReplaceAllString(expect.File(t, page), ""), -1) {
				target := page
				if to[1] != "" {
					target = filepath.Join(filepath.Dir(page), to[1])
				}
				if to[1]+to[2] == "" {
					t.Errorf("%s has a link that leads nowhere", page)
				} else if _, err := os.Stat(target); err != nil {
					t.Errorf("%s: %v", page, err)
				} else if to[2] != "" && !slices.ContainsFunc(heading.FindAllStringSubmatch(expect.File(t, target), -1), func(h []string) bool {
					return strings.ReplaceAll(unlinkable.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-") == to[2]
				}) {
					t.Errorf("%s: %s has no heading %s", page, to[1], to[2])
				}
			}
		}
	}
}
