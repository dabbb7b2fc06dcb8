//go:build linux

package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const nobody = 65534

// A shell runs mrh-nos as one user, with directories of its own, and can tell what it left behind.
type shell struct {
	dir string
	uid uint32
}

func newShell(t *testing.T, uid uint32) shell {
	t.Helper()
	s := shell{harness.Dir(t), uid}
	expect.NoError(t, os.Chown(s.dir, int(uid), -1))
	t.Cleanup(func() { s.run(t, "lab", "down") })
	return s
}

func (s shell) command(t *testing.T, args ...string) *exec.Cmd {
	cmd := exec.Command(harness.Binary(t), args...)
	cmd.Dir = s.dir
	cmd.Env = append(os.Environ(), "TMPDIR="+s.dir, lab.DirVariable+"="+filepath.Join(s.dir, "mrh-nos-lab"))
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if int(s.uid) != os.Geteuid() {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: s.uid, Gid: s.uid}
	}
	return cmd
}

func (s shell) run(t *testing.T, args ...string) harness.Result {
	t.Helper()
	return harness.Wait(t, s.command(t, args...))
}

// processes returns the living processes that the shell started, known by its directory in their environment.
func (s shell) processes() []string {
	var found []string
	paths, _ := filepath.Glob("/proc/[0-9]*/environ")
	for _, path := range paths {
		if env, _ := os.ReadFile(path); bytes.Contains(env, []byte(s.dir)) {
			found = append(found, path)
		}
	}
	return found
}

// checkClean looks for processes and files. Namespaces have no name, so they go with the processes.
func (s shell) checkClean(t *testing.T) {
	t.Helper()
	expect.Eventually(t, "no process is left", func() bool { return len(s.processes()) == 0 })
	left, err := filepath.Glob(filepath.Join(s.dir, "*"))
	expect.NoError(t, err)
	expect.Named(t, "files left", left, nil)
}

func eachUser(t *testing.T, test func(*testing.T, shell)) {
	testenv.Root(t)
	t.Run("root", func(t *testing.T) { test(t, newShell(t, 0)) })
	t.Run("nobody", func(t *testing.T) { test(t, newShell(t, nobody)) })
}

// fails checks for an exit status and one line that names the cause.
func fails(t *testing.T, r harness.Result, code int, cause ...string) {
	t.Helper()
	if r.Code != code || strings.Count(r.Stderr, "\n") != 1 || !strings.HasPrefix(r.Stderr, "mrh-nos: ") {
		t.Errorf("exit status %d, want %d and one line:\n%s", r.Code, code, r.Stderr)
	}
	expect.Contains(t, r.Stderr, cause...)
}

// This one needs no root: an ordinary user gets a user namespace.
func TestDemo(t *testing.T) {
	s := newShell(t, uint32(os.Geteuid()))
	for _, scheme := range harness.Some(schemes()) {
		r := s.run(t, "demo", "--scheme", scheme)
		if os.Geteuid() != 0 && strings.Contains(r.Stderr, "this system refuses them") {
			t.Skip("needs root or user namespaces")
		}
		expect.Contains(t, r.OK(t), "in scheme "+scheme, "└─ Warsaw", "Rome-host    1000      1000", "Oslo-host    0         0")
		s.checkClean(t)
	}
	fails(t, s.run(t, "demo", "--scheme", "nonesuch"), 1, "nonesuch")
}

func TestDemoWithoutRoot(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	testenv.Root(t)
	s := newShell(t, nobody)
	expect.Contains(t, s.run(t, "demo").OK(t), "Datapath: socket (loading eBPF needs root", "exactly once")
	fails(t, s.run(t, "demo", "--datapath", "kernel"), 1, "CAP_BPF")
	s.checkClean(t)

	// Inside a user namespace of the test's own, further ones are forbidden.
	cmd := exec.Command("sh", "-c", `echo 0 >/proc/sys/user/max_user_namespaces && exec setpriv --reuid 65534 "$0" demo`, harness.Binary(t))
	everyone := []syscall.SysProcIDMap{{Size: nobody + 1}}
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER, UidMappings: everyone, GidMappings: everyone}
	fails(t, harness.Wait(t, cmd), 1, "sudo", "user.max_user_namespaces")
}

func TestLabCommands(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	file := harness.File(t, "lab.yaml", `
nodes: [in, "../Köln $(id)"]
links: [{a: in, b: "../Köln $(id)"}]
trees: [{name: tv, ingress: in, group: 239.1.1.1, egresses: all}]`)
	const odd = "../Köln $(id)"
	eachUser(t, func(t *testing.T, s shell) {
		fails(t, s.run(t, "lab", "status"), 1, "not running")
		expect.Contains(t, s.run(t, "lab", "up", file, "--controller").OK(t), "with a controller", odd+"-host")
		fails(t, s.run(t, "lab", "up", file), 1, "already running")

		var status lab.Status
		expect.NoError(t, json.Unmarshal([]byte(s.run(t, "lab", "status", "--json").OK(t)), &status))
		expect.Named(t, "nodes", len(status.Nodes), 2)
		for _, n := range status.Nodes {
			socket := strings.TrimPrefix(n.GNMI, "unix://")
			info, err := os.Stat(socket)
			expect.NoError(t, errors.Join(err, syscall.Kill(n.PID, 0)))
			expect.Named(t, "the socket", fmt.Sprint(filepath.Dir(socket), " ", info.Mode().Perm()), s.dir+"/mrh-nos-lab/default -rw-------")
		}

		expect.Contains(t, s.run(t, "lab", "exec", odd+"-host", "--", "cat", "/proc/net/if_inet6").OK(t), "fd006d72000100020000000000000002")
		expect.Named(t, "a command's exit status", s.run(t, "lab", "exec", "in", "--", "sh", "-c", "exit 7").Code, 7)
		expect.Contains(t, s.run(t, "ping", "--tree", "tv").OK(t), "3/3")
		s.run(t, "lab", "link", "in", odd, "silent").OK(t)
		expect.Contains(t, s.run(t, "ping", "--tree", "tv").Stdout, "0/3")
		s.run(t, "lab", "link", "in", odd, "up").OK(t)
		expect.Contains(t, s.run(t, "ping", "--tree", "tv").OK(t), "3/3")
		s.run(t, "lab", "link", "in", odd, "down").OK(t)
		expect.Eventually(t, "the link is down", func() bool { return strings.Contains(s.run(t, "show", "links", "--node", odd).OK(t), " down ") })
		fails(t, s.run(t, "lab", "exec", "nowhere", "--", "true"), 1, "nowhere")
		fails(t, s.run(t, "lab", "link", "in", "in", "up"), 1, "no link")
		fails(t, s.run(t, "lab", "link", "in", odd, "sideways"), 2, "sideways")
		fails(t, s.run(t, "lab", "down", "--name", "../x"), 2, "../x")
		s.run(t, "lab", "down").OK(t)
		s.checkClean(t)
	})
}

func TestNothingIsLeftBehind(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	figure, err := os.ReadFile(testenv.Path("testdata/figures/flexbits.yaml"))
	expect.NoError(t, err)
	large := harness.File(t, "large.yaml", string(figure))
	eachUser(t, func(t *testing.T, s shell) {
		for _, args := range [][]string{{"demo"}, {"lab", "up", large}} {
			cmd := s.command(t, args...)
			expect.NoError(t, cmd.Start())
			expect.Eventually(t, "some nodes have started", func() bool {
				logs, _ := filepath.Glob(filepath.Join(s.dir, "*/*/*.log"))
				return len(logs) > 0
			})
			expect.NoError(t, syscall.Kill(-cmd.Process.Pid, syscall.SIGINT)) // as a terminal does
			_ = cmd.Wait()
			expect.Named(t, "exit status after Ctrl-C", cmd.ProcessState.ExitCode(), 1)
			s.checkClean(t)
		}

		bad := harness.File(t, "bad.yaml", pair+"schemes: [{name: linkno, options: {form: nonesuch}}]")
		fails(t, s.run(t, "lab", "up", bad), 1, "nonesuch")
		shared := harness.File(t, "lan.yaml", "nodes: [a, b, c]\nlinks: [{a: a, a-interface: eth1, b: b}, {a: a, a-interface: eth1, b: c}]")
		fails(t, s.run(t, "lab", "up", shared), 1, "cannot share an interface")
		s.checkClean(t)

		s.run(t, "lab", "up", harness.File(t, "pair.yaml", pair)).OK(t)
		var record lab.Lab
		data, err := os.ReadFile(filepath.Join(s.dir, "mrh-nos-lab/default/lab.json"))
		expect.NoError(t, errors.Join(err, json.Unmarshal(data, &record)))
		expect.NoError(t, syscall.Kill(record.PID, syscall.SIGKILL))
		expect.Eventually(t, "the nodes have died with their supervisor", func() bool { return len(s.processes()) == 0 })
		s.run(t, "lab", "down").OK(t)
		s.checkClean(t)
	})
}

func TestStartUpErrors(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	l := start(t, forward.Auto, pair)
	socket := "unix://" + filepath.Join(harness.Dir(t), "s")
	run := func(config string) harness.Result {
		return harness.Run(t, "lab", "exec", "--name", l.Name, "in", "--", harness.Binary(t), "run", "--listen", socket, "--config", harness.File(t, "node.yaml", config))
	}
	withInterface := func(name string) string {
		return "mrh: {interfaces: {interface: [{name: " + name + ", config: {role: core}}]}}"
	}
	fails(t, run("mrh: {node: {config: {index: 0}}}"), 1, "node.yaml", "/mrh/node/config/index")
	fails(t, run("mrh: {node: {config: {nam: x}}}"), 1, "node.yaml", "nam")
	fails(t, run("mrh: [}"), 1, "node.yaml")
	fails(t, run(withInterface("eth9")), 1, "eth9", "no such network device")
	fails(t, run(withInterface("lo")), 1, "not an Ethernet device")
	fails(t, run(withInterface("link1")), 1, "link1", "another mrh-nos node")
	fails(t, newShell(t, nobody).run(t, "run", "--listen", socket), 1, "root or CAP_NET_RAW")
	fails(t, harness.Run(t, "run", "--datapath", "fast"), 2, "fast")
}

func TestARefusedSetChangesNothing(t *testing.T) {
	l := start(t, forward.Auto, square+bothFamilies("near, far"))
	s := l.Stream(t, "in", group6)
	stop := harness.SendInBackground(t, s.Sender)
	before, pid := configs(t, l), schemeState(t, l.Clients["in"], "flexbits").GetPid()
	const tree = "/mrh/trees/tree[name=new]"
	newTree := func(fields string) gnmiclient.Op {
		return harness.Update(tree, `{"config":{"group":"239.5.5.5",`+fields+`}`)
	}
	for cause, op := range map[string]gnmiclient.Op{
		"nowhere":                     newTree(`"egresses":["nowhere"]}`),
		"transit":                     newTree(`"egresses":["p"]}`),
		"no scheme nonesuch":          newTree(`"scheme":"nonesuch"}`),
		"already enters tree":         harness.Update(tree+"/config/group", `"`+group4+`"`),
		"link-local group":            harness.Update(tree+"/config/group", `"224.0.0.5"`),
		`no link`:                     newTree(`"scheme":"rbs","egresses":["far"]},"paths":{"path":[{"egress":"far","config":{"nodes":["in","far"]}}]}`),
		"scheme flexbits is disabled": harness.Update("/mrh/schemes/scheme[name=flexbits]/config/enabled", "false"),
		"routing type 8":              harness.Update("/mrh/schemes/scheme[name=rbs]/config/routing-type", "8"),
		"no such network device":      harness.Update("/mrh/interfaces/interface[name=eth9]/config/role", `"core"`),
		"customer interface":          harness.Update("/mrh/links/link[number=1]/config/interface", `"cust0"`),
		"needs a neighbor-address":    harness.Update("/mrh/links/link[number=9]/config/number", "9"),
		"in the domain":               harness.Update("/mrh/links/link[number=1]/config/neighbor-index", "3"),
		"/mrh/nift/entry[index=77]":   harness.Update("/mrh/nift/entry[index=77]/config/next-hop-index", "2"),
		"/mrh/node/config/address":    gnmiclient.Delete("/mrh/node/config/address"),
	} {
		// Each bad change shares its Set with a valid one, which must not take effect either.
		err := l.Clients["in"].Set(harness.Context(t), gnmiclient.Replace("/mrh/trees/tree[name=v6]/config/egresses", []byte(`["near"]`)), op)
		expect.Contains(t, fmt.Sprint(err), cause, "/mrh/")
	}
	expect.Named(t, "the configuration", configs(t, l), before)
	expect.Named(t, "the plugin's process", schemeState(t, l.Clients["in"], "flexbits").GetPid(), pid)
	s.AwaitMore(t, 20, "far")
	stop()
	s.Lossless(t, "near", "far")
}

func TestHooksOfAKilledNodeAreReplaced(t *testing.T) {
	testenv.Long(t, "it waits for processes to restart")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, fork+bothFamilies("a, c"))
		hooks := func() (n int) {
			for _, neighbor := range []string{"in", "a", "b", "d"} {
				end := l.End(t, "p", neighbor)
				expect.NoError(t, end.Namespace.Device(end.Device, func(device netlink.Link) error {
					programs, err := link.QueryPrograms(link.QueryOptions{Target: device.Attrs().Index, Attach: ebpf.AttachTCXIngress})
					if err != nil {
						return err
					}
					filters, err := netlink.FilterList(device, netlink.HANDLE_MIN_INGRESS)
					n += len(filters) + len(programs.Programs)
					return err
				}))
			}
			return n
		}
		s := l.Stream(t, "in", group4)
		s.Deliver(t, 100, "a", "c")
		plugin := int(schemeState(t, l.Clients["p"], "flexbits").GetPid())
		l.Process("p").Kill()
		left := map[forward.Datapath]int{forward.Kernel: 0, forward.Socket: 4}[datapath]
		expect.Eventually(t, "only guards are left after kill -9", func() bool { return hooks() == left })
		expect.Eventually(t, "the plugin has gone too", func() bool { exe, _ := os.Readlink(fmt.Sprintf("/proc/%d/exe", plugin)); return exe == "" })

		expect.NoError(t, l.StartNode(harness.Context(t), "p"))
		expect.NoError(t, l.Clients["p"].WaitReady(harness.Context(t)))
		expect.Named(t, "hooks after the restart", hooks(), 4)
		awaitLinksInUse(t, l)
		s.Deliver(t, 100, "a", "c")
		c := l.Counters(t, "p")
		expect.Named(t, "packets through the new hooks", c.GetKernelPackets()+c.GetSocketPackets(), 100)

		l.Process("p").Stop()
		expect.Named(t, "hooks after SIGTERM", hooks(), 0)

		expect.NoError(t, l.StartNode(harness.Context(t), "p"))
		l.Process("p").Kill()
		expect.NoError(t, os.RemoveAll(filepath.Join(l.Dir, "p.state")))
		expect.NoError(t, l.StartNode(harness.Context(t), "p"))
		expect.Named(t, "hooks after a start without those interfaces", hooks(), 0)
	})
}
