//go:build linux

package vm_test

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

const viewer = "viewer:eth0"

// A guest is hosts - a - b - viewer. Each kind of device has a cable from a host to a, and
// one from a to b. The node b runs under systemd.
type guest struct {
	*testnet.Network
	a      *testnet.Node
	groups int
}

func testInGuest(t *testing.T, binary string) {
	g := &guest{Network: testnet.New(t)}
	g.Binary = binary
	// Debian's fq_codel drops what waits for a slow emulated NIC.
	expect.NoError(t, os.WriteFile("/proc/sys/net/core/default_qdisc", []byte("pfifo_fast"), 0))
	kinds := append(slices.Clone(models), "VLAN")
	for i := range models {
		g.plug(t, i, fmt.Sprint("a:core", i), fmt.Sprint("b:core", i))
		g.plug(t, len(models)+i, fmt.Sprint("a:lan", i), fmt.Sprintf("host%d:eth0", i))
	}
	g.Machine("a").Run(t, "ip link add core3 link core0 type vlan id 7; ip link add lan3 link lan0 up type vlan id 8")
	g.Machine("b").Run(t, "ip link add core3 link core0 type vlan id 7")
	g.Machine("host0").Run(t, "ip link add vlan link eth0 type vlan id 8")
	g.Move(t, "host0:vlan", "host3")
	g.Machine("host3").Run(t, "ip link set vlan name eth0")
	for i := range kinds {
		g.Machine("a").Address(t, fmt.Sprint("core", i), "2001:db8::a/128")
		g.Machine("b").Address(t, fmt.Sprint("core", i), "2001:db8::b/128")
		g.Machine(fmt.Sprint("host", i)).Address(t, "eth0", fmt.Sprintf("10.0.%d.1/24", i), fmt.Sprintf("2001:db8:%d::1/64", i+1))
	}
	g.Cable("b:lan", viewer)
	g.Machine("viewer").Address(t, "eth0", "10.0.9.1/24", "2001:db8:9::1/64")
	g.startService(t, "b")
	g.a = g.Machine("a").StartNode(forward.Kernel)
	awaitLog(t, "running", func() {})

	for i, kind := range kinds {
		t.Run("streams over "+kind, func(t *testing.T) { g.testStreams(t, i) })
	}
	t.Run("the service comes back after kill", func(t *testing.T) { g.testKill(t, "host3:eth0") })
	t.Run("a bond's failover", g.testBond)
}

// plug gives the two NICs of one of in-vm's cables to machines.
func (g *guest) plug(t *testing.T, cable int, ends ...string) {
	for i, end := range ends {
		machine, name, _ := strings.Cut(end, ":")
		nic := fmt.Sprintf("cable%d%c", cable, 'a'+i)
		// The mount keeps the namespace until the guest ends: closing an emulated vmxnet3 can crash its driver.
		const script = `ip link set $0 netns $1 name $2 up; : >/run/$0; mount --no-canonicalize --bind $1 /run/$0`
		harness.Wait(t, exec.Command("sh", "-ec", script, nic, string(g.Machine(machine).Namespace), name)).OK(t)
	}
}

func (g *guest) apply(t *testing.T, lan, core string) {
	g.Apply(t, fmt.Sprintf(`
nodes: [{name: a, address: "2001:db8::a", customer-interfaces: [%s]}, {name: b, address: "2001:db8::b", customer-interfaces: [lan]}]
links: [{a: a, a-interface: %s, b: b, b-interface: %[2]s}]
trees: [{name: v4, ingress: all, group: 239.0.0.0/8, egresses: all}, {name: v6, ingress: all, group: "ff1e::/16", egresses: all}]`, lan, core))
}

// streams returns one of each family, in new groups, once they arrive.
func (g *guest) streams(t *testing.T, from, to string) (streams []*harness.Stream) {
	for _, prefix := range []string{"239.1.1.", "ff1e::"} {
		g.groups += 2
		probe := g.Stream(t, fmt.Sprint(prefix, g.groups-1), from, to)
		streams = append(streams, g.Stream(t, fmt.Sprint(prefix, g.groups), from, to))
		expect.Eventually(t, "the cables are up", func() bool {
			expect.NoError(t, probe.Send(t.Context(), 1, 0))
			time.Sleep(harness.StrayWait)
			return probe.Receivers[to].Tally().Distinct > 0
		})
	}
	return streams
}

func (g *guest) testStreams(t *testing.T, kind int) {
	g.apply(t, fmt.Sprint("lan", kind), fmt.Sprint("core", kind))
	g.AwaitSessions(t, "a", "b")
	host := fmt.Sprintf("host%d:eth0", kind)
	inKernel := func(node string) uint64 {
		state := expect.Value(g.Clients[node].Get(harness.Context(t), "/mrh/node/state"))(t).GetMrh().GetNode().GetState()
		expect.Named(t, "the datapath of "+node, state.GetDatapath(), gen.Mrh_Mrh_Node_State_Datapath_kernel)
		return state.GetCounters().GetKernelPackets()
	}
	toward := map[string][]*harness.Stream{}
	for from, to := range map[string]string{host: viewer, viewer: host} {
		streams := g.streams(t, from, to)
		toward[to] = streams
		before := map[string]uint64{"a": inKernel("a"), "b": inKernel("b")}
		for _, s := range streams {
			s.Size = 1200
			s.Deliver(t, 100, to)
			// A program on the ingress gets the frame that the copies were made from.
			ingress := map[string]string{host: fmt.Sprint("a:lan", kind), viewer: "b:lan"}[from]
			local := harness.Join(t, g.End(ingress), s.Conn.RemoteAddr().(*net.UDPAddr).IP.String(), netip.Addr{})
			if sent := s.SendMixed(t, to); !local.Await(harness.Context(t), sent) {
				t.Errorf("a program at %s got %d of %d datagrams", ingress, local.Tally().Distinct, sent)
			}
		}
		for node, packets := range before {
			if got := inKernel(node) - packets; got < 200 {
				t.Errorf("%d of 200 datagrams from %s stayed in the kernel of %s", got, from, node)
			}
		}
	}

	nic := kind % len(models) // the VLAN is on the first
	setMerging := func(state string) {
		g.Machine("a").Run(t, "ethtool -K lan%d rx-udp-gro-forwarding %s; ethtool -K core%[1]d rx-udp-gro-forwarding %[2]s", nic, state)
		g.Machine("b").Run(t, "ethtool -K core%d rx-udp-gro-forwarding %s", nic, state)
	}
	setMerging("on")
	defer setMerging("off")
	for to, streams := range toward {
		for _, s := range streams {
			s.SendMixed(t, to)
		}
	}
}

func (g *guest) testBond(t *testing.T) {
	g.Machine("a").Run(t, "ip link add bond0 up type bond mode active-backup miimon 100")
	var taps []*harness.Tap
	for _, port := range []string{"port0", "port1"} {
		g.Cable("a:"+port, "switch:"+port)
		g.Machine("a").Run(t, "ip link set %s down; ip link set %[1]s master bond0", port)
		taps = append(taps, g.Tap(t, "switch:"+port))
	}
	g.apply(t, "bond0", "core0")
	isAdvertisement := func(frame []byte) bool {
		const advertisement = 0x30
		ip, ok := harness.Parse(frame).NetworkLayer().(*layers.IPv4)
		return ok && ip.Protocol == layers.IPProtocolIGMP && ip.Payload[0] == advertisement
	}
	// A start and a failover each bring three advertisements. Periodic ones are too rare to pass for those of two failovers.
	var seen [2]int
	hasThree := func(port int) bool {
		seen[port] += len(slices.DeleteFunc(taps[port].DrainAll(), func(frame []byte) bool { return !isAdvertisement(frame) }))
		return seen[port] >= 3
	}
	expect.Eventually(t, "the first port has its advertisements", func() bool { return hasThree(0) })
	ports := []int{0, 1, 0}
	expect.Eventually(t, "advertisements have followed each failover", func() bool {
		if hasThree(ports[0]) {
			if ports = ports[1:]; len(ports) == 0 {
				return true
			}
			hasThree(ports[0])
			seen[ports[0]] = 0
			t.Log("failing over to port", ports[0])
			g.Machine("a").Run(t, "ip link set bond0 type bond active_slave port%d", ports[0])
		}
		return false
	})
}
