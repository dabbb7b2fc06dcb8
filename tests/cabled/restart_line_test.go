//go:build linux

package cabled_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

const (
	keepFlag = "--keep-forwarding"
	viewer   = "viewer:eth0"
	// absence is longer than a LAN peer waits for a hello.
	absence = time.Second
)

var restartGroups = []string{"239.1.1.1", "ff1e::1"}

// A line is sender - ingress - transit - egress - viewer. Its nodes keep their datapaths, and
// have only the capabilities of the packaged service.
type line struct {
	*testnet.Network
	nodes    map[string]*testnet.Node
	topology string
}

// newLine takes the fields of its two trees.
func newLine(t *testing.T, tree string) *line {
	t.Helper()
	testenv.Long(t, "it restarts nodes")
	l := &line{Network: testnet.New(t), nodes: map[string]*testnet.Node{}}
	l.Cable("sender:eth0", "ingress:wire")
	l.Cable("ingress:east", "transit:west")
	l.Cable("transit:east", "egress:west")
	l.Cable("egress:lan", viewer)
	// Like a real adapter, and unlike a veth, a macvlan filters out the groups that nobody asks for.
	l.Machine("ingress").Run(t, "ip link add lan link wire up type macvlan")
	l.Machine("sender").Address(t, "eth0", "10.0.0.1/24", "2001:db8:a::1/64")
	l.Machine("viewer").Address(t, "eth0", "10.0.1.1/24", "2001:db8:b::1/64")
	l.Machine("ingress").Address(t, "east", "2001:db8::1/128")
	l.Machine("transit").Address(t, "west", "2001:db8::2/128")
	l.Machine("transit").Address(t, "east", "2001:db8::2/128")
	l.Machine("egress").Address(t, "west", "2001:db8::3/128")
	for _, name := range []string{"ingress", "transit", "egress"} {
		n := l.Machine(name).StartNode(forward.Kernel, keepFlag)
		n.Stop()
		l.Machine(name).Run(t, "chown -R 65534 %s", filepath.Dir(n.Log))
		n.Command = append(asService(t), n.Command...)
		n.Start(t)
		l.nodes[name] = n
	}
	l.topology = fmt.Sprintf(`
nodes:
  - {name: ingress, address: "2001:db8::1", customer-interfaces: [lan], gnmi: %q}
  - {name: transit, address: "2001:db8::2", role: transit, gnmi: %q}
  - {name: egress, address: "2001:db8::3", customer-interfaces: [lan], membership: true, gnmi: %q}
links:
  - {a: ingress, a-interface: east, b: transit, b-interface: west}
  - {a: transit, a-interface: east, b: egress, b-interface: west}
trees:
  - {name: v4, ingress: ingress, group: %q, %s}
  - {name: v6, ingress: ingress, group: %q, %[5]s}
`, l.nodes["ingress"].Target, l.nodes["transit"].Target, l.nodes["egress"].Target, restartGroups[0], tree, restartGroups[1])
	l.Apply(t, l.topology)
	for _, n := range l.nodes {
		n.AwaitLinks(t)
	}
	return l
}

// asService returns the start of a command line that runs a program as the unit does.
func asService(t *testing.T) []string {
	t.Helper()
	if _, err := exec.LookPath("setpriv"); err != nil {
		t.Skip(err)
	}
	granted := regexp.MustCompile(`AmbientCapabilities=(.*)`).FindStringSubmatch(expect.File(t, testenv.Path("packaging/mrh-nos.service")))[1]
	caps := strings.ToLower(strings.NewReplacer("CAP_", "+", " ", ",").Replace(granted))
	return []string{"setpriv", "--reuid", "65534", "--no-new-privs", "--inh-caps", caps, "--ambient-caps", caps}
}

// run runs a command on a machine.
func (l *line) run(t *testing.T, machine string, command ...string) (r harness.Result) {
	t.Helper()
	expect.NoError(t, l.Machine(machine).Do(func() error {
		r = harness.Wait(t, exec.Command(command[0], command[1:]...))
		return nil
	}))
	return r
}

func (l *line) stopForwarding(t *testing.T, machine string) harness.Result {
	t.Helper()
	return l.run(t, machine, append(asService(t), harness.Binary(t), "stop-forwarding")...)
}

// watch joins both groups, and waits until they arrive.
func (l *line) watch(t *testing.T) {
	t.Helper()
	for _, group := range restartGroups {
		s := l.Stream(t, group, "sender:eth0", viewer)
		expect.Eventually(t, group+" arrives", func() bool {
			expect.NoError(t, s.Send(t.Context(), 1, 10*time.Millisecond))
			return s.Receivers[viewer].Tally().Distinct > 3 // a header is cached once it repeats
		})
	}
	time.Sleep(harness.StrayWait) // a late datagram must not count for the next stream
}

// awaitJoinsExchanged waits until the sessions are up after a restart, and the ingress has the egress's joins.
func (l *line) awaitJoinsExchanged(t *testing.T) {
	t.Helper()
	l.AwaitSessions(t, slices.Collect(maps.Keys(l.nodes))...)
	for _, group := range restartGroups {
		harness.AwaitJoinHeard(t, l.Clients, "egress", group)
	}
	time.Sleep(4 * harness.StrayWait) // a wrong prune would show in the running streams meanwhile
}

// lossless runs a subtest during which a stream of each family must arrive whole and once.
func (l *line) lossless(t *testing.T, name string, event func(*testing.T)) {
	t.Helper()
	losslessRun(t, name, viewer, event, func(t *testing.T, group string) *harness.Stream {
		return l.Stream(t, group, "sender:eth0", viewer)
	})
}

// With -v this logs what arrived.
func losslessRun(t *testing.T, name, receiver string, event func(*testing.T), open func(*testing.T, string) *harness.Stream) {
	t.Helper()
	passed := t.Run(name, func(t *testing.T) {
		var streams []*harness.Stream
		var stops []func() int
		for _, group := range restartGroups {
			s := open(t, group)
			streams, stops = append(streams, s), append(stops, harness.SendInBackground(t, s.Sender))
			s.AwaitMore(t, 20, receiver)
		}
		event(t)
		streams[0].AwaitMore(t, 50, receiver)
		for _, stop := range stops {
			stop()
		}
		for i, s := range streams {
			s.Lossless(t, receiver)
			t.Logf("%s: %d sent, %+v", restartGroups[i], s.Sent(), s.Receivers[receiver].Tally())
		}
	})
	if !passed {
		t.FailNow() // the network may be left broken
	}
}

// forwarded sends some datagrams to each group, and returns the groups of those that arrive.
func (l *line) forwarded(t *testing.T) (groups []string) {
	t.Helper()
	for _, group := range restartGroups {
		s := l.Stream(t, group, "sender:eth0", viewer)
		expect.NoError(t, s.Send(t.Context(), 5, 0))
		time.Sleep(harness.StrayWait)
		if s.Receivers[viewer].Tally().Distinct > 0 {
			groups = append(groups, group)
		}
	}
	return groups
}

// programs returns those at a device's tc ingress.
func (l *line) programs(t *testing.T, machine, device string) (ids []ebpf.ProgramID) {
	t.Helper()
	l.onDevice(t, machine, device, func(ifindex int) error {
		attached, err := link.QueryPrograms(link.QueryOptions{Target: ifindex, Attach: ebpf.AttachTCXIngress})
		if err != nil {
			return err
		}
		for _, p := range attached.Programs {
			ids = append(ids, p.ID)
		}
		return nil
	})
	return ids
}

func (l *line) onDevice(t *testing.T, machine, device string, f func(ifindex int) error) {
	t.Helper()
	expect.NoError(t, l.Machine(machine).Do(func() error {
		d, err := netlink.LinkByName(device)
		if err != nil {
			return err
		}
		return f(d.Attrs().Index)
	}))
}

// expectClean checks that a node has left nothing on some devices.
func (l *line) expectClean(t *testing.T, machine string, devices ...string) {
	t.Helper()
	for _, device := range devices {
		expect.Named(t, "programs on "+device, l.programs(t, machine, device), nil)
		if shown := l.Machine(machine).Run(t, "tc qdisc show dev %s; ip link show %[1]s", device); regexp.MustCompile("clsact|ALLMULTI|mrh-nos").MatchString(shown) {
			t.Errorf("%s is left as\n%s", device, shown)
		}
	}
}

func signalNode(t *testing.T, n *testnet.Node, signal syscall.Signal) {
	t.Helper()
	expect.NoError(t, syscall.Kill(n.PID(), signal))
}

// startWith starts a node once with a changed command line.
func startWith(t *testing.T, n *testnet.Node, change func(command []string) []string) {
	t.Helper()
	usual := n.Command
	defer func() { n.Command = usual }()
	n.Command = change(slices.Clone(usual))
	n.Start(t)
}

func plus(flags ...string) func([]string) []string {
	return func(command []string) []string { return append(command, flags...) }
}

// buildWithOtherMaps returns a binary whose eBPF maps differ in size from this source's.
func buildWithOtherMaps(t *testing.T) string {
	t.Helper()
	loader := testenv.Path("internal/netdev/bpf_bpfel.go")
	before, after, found := strings.Cut(expect.File(t, loader), "return spec, err")
	expect.Named(t, "the loader returns a spec", found, true)
	changed := harness.File(t, "loader.go", before+`shared := spec.Maps["shared"]
		shared.Key, shared.Value, shared.ValueSize = nil, nil, shared.ValueSize+4096
		spec.Maps["members"].MaxEntries /= 2
		return spec, err`+after)
	overlay := expect.Value(json.Marshal(map[string]map[string]string{"Replace": {loader: changed}}))(t)
	binary := filepath.Join(harness.Dir(t), "mrh-nos")
	expect.NoError(t, testenv.Build("cmd/mrh-nos", binary, "-overlay", harness.File(t, "overlay.json", string(overlay))))
	return binary
}

func groupsFile(n *testnet.Node) string {
	return filepath.Join(filepath.Dir(n.Log), "state", "groups.json")
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
