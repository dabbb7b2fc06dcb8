//go:build linux

package cabled_test

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// An edgePair is host-a - a - b - host-b, with trees for 239.0.0.0/8 and ff1e::/16 both ways. The
// routers have no IPv4 address and no route. Their nodes have only the capabilities of the
// packaged service, and cannot write to /proc/sys.
type edgePair struct {
	*testnet.Network
	a, b *testnet.Node
}

func newEdgePair(t *testing.T, datapath forward.Datapath, flags ...string) *edgePair {
	t.Helper()
	testenv.Long(t, "it starts nodes")
	testenv.Tool(t, "unshare")
	p := &edgePair{Network: testnet.New(t)}
	p.MTU = 1600
	p.Cable("a:core", "b:core")
	p.MTU = 1500
	start := func(name string, number int) *testnet.Node {
		host, router := p.Machine("host-"+name), p.Machine(name)
		p.Cable(host.Name+":eth0", name+":lan")
		host.Address(t, "eth0", fmt.Sprintf("10.0.%d.1/24", number), fmt.Sprintf("2001:db8:%d::1/64", number))
		host.Run(t, "ip route add default dev eth0")
		router.Address(t, "core", fmt.Sprintf("2001:db8::%d/128", number))
		n := router.StartNode(datapath, flags...)
		n.Stop()
		router.Run(t, "chown -R 65534 %s", filepath.Dir(n.Log))
		readOnly := []string{"unshare", "--mount", "sh", "-c", `mount --bind -o ro /proc/sys /proc/sys && exec "$@"`, "sh"}
		n.Command = slices.Concat(readOnly, asService(t), n.Command)
		n.Start(t)
		return n
	}
	p.a, p.b = start("a", 1), start("b", 2)
	return p
}

// configure takes further keys for each node.
func (p *edgePair) configure(t *testing.T, a, b string) {
	t.Helper()
	p.Apply(t, fmt.Sprintf(`
nodes:
  - {name: a, address: "2001:db8::1", customer-interfaces: [lan], membership: true, %s}
  - {name: b, address: "2001:db8::2", customer-interfaces: [lan], membership: true, %s}
links: [{a: a, a-interface: core, b: b, b-interface: core}]
trees:
  - {name: v4, ingress: all, group: 239.0.0.0/8, egresses: all}
  - {name: v6, ingress: all, group: "ff1e::/16", egresses: all}
`, a, b))
	p.a.AwaitLinks(t)
	p.b.AwaitLinks(t)
}

// boundSender opens a socket with no option but SO_BINDTODEVICE, so its TTL is 1.
func (p *edgePair) boundSender(t *testing.T, device, group string) *traffic.Sender {
	t.Helper()
	end, s := p.End(device), &traffic.Sender{Size: 100}
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		_ = raw.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), end.Device) })
		return err
	}}
	expect.NoError(t, end.Namespace.Do(func() error {
		conn, err := dialer.DialContext(context.Background(), "udp", netip.AddrPortFrom(netip.MustParseAddr(group), traffic.Port).String())
		s.Conn, _ = conn.(*net.UDPConn)
		return err
	}))
	t.Cleanup(s.Close)
	return s
}

// listen joins a group on devices, and waits until the nodes there know.
func (p *edgePair) listen(t *testing.T, s *traffic.Sender, devices ...string) *harness.Stream {
	t.Helper()
	group := s.Conn.RemoteAddr().(*net.UDPAddr).IP.String()
	stream := &harness.Stream{Sender: s, Receivers: map[string]*traffic.Receiver{}, Nodes: p.Clients}
	for i, device := range devices {
		name := device
		if slices.Contains(devices[:i], device) {
			name += " again"
		}
		stream.Receivers[name] = harness.Join(t, p.End(device), group, netip.Addr{})
		machine, in, _ := strings.Cut(strings.Replace(strings.TrimPrefix(device, "host-"), "eth0", "lan", 1), ":")
		n := map[string]*testnet.Node{"a": p.a, "b": p.b}[machine]
		expect.Eventually(t, device+" has joined "+group, func() bool { return slices.Contains(joinedOn(t, n, in), group) })
	}
	return stream
}

func deliverToAll(t *testing.T, s *harness.Stream) {
	t.Helper()
	s.Deliver(t, 20, slices.Collect(maps.Keys(s.Receivers))...)
}

// joinedOn reads an interface's groups by the path that a controller watches.
func joinedOn(t *testing.T, n *testnet.Node, name string) []string {
	t.Helper()
	in := n.Get(t, "/mrh/interfaces/interface/membership/groups").GetOrCreateInterfaces().GetOrCreateInterface(name)
	return slices.Sorted(maps.Keys(in.GetOrCreateMembership().GetOrCreateGroups().Group))
}

func awaitJoined(t *testing.T, n *testnet.Node, name string, groups ...string) {
	t.Helper()
	expect.Eventually(t, fmt.Sprint(name, " has just the groups ", groups), func() bool { return slices.Equal(joinedOn(t, n, name), groups) })
}

// command runs a program on a machine to its end.
func (p *edgePair) command(t *testing.T, machine string, words ...string) (r harness.Result) {
	t.Helper()
	cmd := exec.CommandContext(harness.Context(t), words[0], words[1:]...)
	cmd.WaitDelay = time.Second
	expect.NoError(t, p.Machine(machine).Do(func() error { r = harness.Wait(t, cmd); return nil }))
	return r
}
