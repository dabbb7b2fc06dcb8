//go:build linux

// Package sites builds routers that only unicast joins, and runs the commands of docs/guides/clouds.md on them.
package sites

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// MTU is the Internet's. The machines on it believe in 1,500 bytes.
const MTU = 1400

// The Internet drops fragments, and tells nobody of a packet that is too big.
const internetRules = `table inet internet {
	counter fragments {}
	chain in { type filter hook prerouting priority -500; ip frag-off & 0x3fff != 0 counter name fragments drop; exthdr frag exists counter name fragments drop; }
	chain out { type filter hook output priority 0; icmp type destination-unreachable drop; icmpv6 type packet-too-big drop; }
	chain through { type filter hook forward priority 0; }
}`

// Each node runs in a directory with the key, and resolves names by a file of the test's alone.
const wrapper = `#!/bin/sh
cd %q
exec unshare --mount sh -ec 'mount --bind hosts /etc/hosts; mount --bind nsswitch.conf /etc/nsswitch.conf; exec "$0" "$@"' %q "$@"
`

// An Internet is the router "internet", and the machines around it. The Nth of those has
// the address 198.51.N.2, or 2001:db8:N::2, on its device eth0.
type Internet struct {
	*testnet.Network
	Nodes map[string]*testnet.Node
	// IPv6 makes the machines that are attached from now on have no IPv4.
	IPv6 bool

	t               *testing.T
	dir             string
	attached, hosts int
}

// New returns an Internet with the machine "hub" on it, as hub.example.net. Its nodes run a binary.
func New(t *testing.T, binary string, ipv6 bool) *Internet {
	n := &Internet{Network: testnet.New(t), Nodes: map[string]*testnet.Node{}, IPv6: ipv6, t: t, dir: t.TempDir()}
	n.Binary = filepath.Join(n.dir, "mrh-nos")
	// A process of its own writes the script, since one that is open for writing in a forked child cannot be run.
	harness.Wait(t, exec.Command("sh", "-ec", `printf %s "$1" >"$0"; chmod +x "$0"`, n.Binary, fmt.Sprintf(wrapper, n.dir, binary))).OK(t)
	n.write("key", strings.Repeat("k", 44))
	n.write("nsswitch.conf", "hosts: files\n")
	n.route("internet")
	n.Machine("internet").Run(t, "nft '%s'", internetRules)
	n.NameHub(n.Attach("hub"))
	return n
}

func (n *Internet) write(name, text string) {
	expect.NoError(n.t, os.WriteFile(filepath.Join(n.dir, name), []byte(text), 0o600))
}

// NameHub says what hub.example.net stands for.
func (n *Internet) NameHub(address string) { n.write("hosts", address+" hub.example.net\n") }

func (n *Internet) route(machine string) {
	expect.NoError(n.t, n.Machine(machine).Sysctl("ipv4/ip_forward", "1"))
	expect.NoError(n.t, n.Machine(machine).Sysctl("ipv6/conf/all/forwarding", "1"))
}

// Attach cables a machine to the Internet, and returns its address.
func (n *Internet) Attach(machine string) string {
	n.attached++
	prefix, bits := fmt.Sprintf("198.51.%d.", n.attached), "/24"
	if n.IPv6 {
		prefix, bits = fmt.Sprintf("2001:db8:%d::", n.attached), "/64"
	}
	n.Cable(machine+":eth0", "internet:"+machine)
	n.Machine("internet").Run(n.t, "ip link set dev %s mtu %d; ip address add %s1%s dev %[1]s", machine, MTU, prefix, bits)
	// Between veth devices, nobody would otherwise compute or verify a checksum.
	n.Machine(machine).Run(n.t, "ethtool -K eth0 tx off rx off; ip address add %s2%s dev eth0; ip route add default via %[1]s1", prefix, bits)
	return prefix + "2"
}

// AttachBehindNAT puts the machine "nat" in between, which picks random ports.
func (n *Internet) AttachBehindNAT(machine string) {
	n.Attach("nat")
	n.route("nat")
	n.Cable(machine+":eth0", "nat:inside")
	n.Machine("nat").Run(n.t, `ip address add 192.168.0.1/24 dev inside
		nft 'table ip nat { chain out { type nat hook postrouting priority 100; oifname eth0 masquerade fully-random; }; }'`)
	n.Machine(machine).Run(n.t, "ethtool -K eth0 tx off rx off; ip address add 192.168.0.2/24 dev eth0; ip route add default via 192.168.0.1")
}

// Host returns the device of a router's host.
func Host(router string) string { return router + "-host:eth0" }

// AddHost cables a host to a router's eth1.
func (n *Internet) AddHost(router string) {
	n.hosts++
	n.Cable(Host(router), router+":eth1")
	host := n.Machine(router + "-host")
	host.Address(n.t, "eth0", fmt.Sprintf("192.0.2.%d/24", n.hosts), fmt.Sprintf("2001:db8::%d/64", n.hosts))
	host.Run(n.t, "ip route add default dev eth0")
}

// Guide returns the words of the guide's first command with a prompt.
func Guide(t *testing.T, prompt string) []string {
	for line := range strings.Lines(expect.File(t, testenv.Path("docs/guides/clouds.md"))) {
		if command, found := strings.CutPrefix(line, prompt+"$ "); found {
			return strings.Fields(command)
		}
	}
	t.Fatalf("the guide has no command for %s", prompt)
	return nil
}

// Start runs the guide's command for a prompt on a machine, with some more flags.
func (n *Internet) Start(machine, prompt string, flags ...string) *testnet.Node {
	n.Nodes[machine] = n.Machine(machine).StartNode(forward.Auto, slices.Concat(Guide(n.t, prompt)[2:], []string{"--name", machine}, flags)...)
	return n.Nodes[machine]
}

// Peers returns the state of a node's peers, by ascending address.
func (n *Internet) Peers(machine string) (all []*gen.Mrh_Mrh_Peering_Peers_Peer_State) {
	for _, p := range n.Nodes[machine].Get(n.t, "/mrh/peering").GetOrCreatePeering().GetOrCreatePeers().Peer {
		all = append(all, p.GetState())
	}
	slices.SortFunc(all, func(a, b *gen.Mrh_Mrh_Peering_Peers_Peer_State) int {
		return strings.Compare(a.GetAddress(), b.GetAddress())
	})
	return all
}

// Await waits until each node that runs has this many links up in its domain, with BFD on its own, and all its peers up at a path MTU.
func (n *Internet) Await(links, pathMTU int) {
	n.t.Helper()
	for machine, node := range n.Nodes {
		expect.Eventually(n.t, fmt.Sprintf("%s knows of %d links, and has a path MTU of %d", machine, links, pathMTU), func() bool {
			state, up := node.Get(n.t, "/mrh/domain", "/mrh/links", "/mrh/learned"), 0
			// After an outage, news of it may still be on its way.
			for _, other := range n.Nodes {
				own := other.Get(n.t, "/mrh/node/state", "/mrh/learned")
				address := own.GetNode().GetState().GetAddress()
				if state.GetLearned().GetNodes().GetNode(address).GetState().GetVersion() != own.GetLearned().GetNodes().GetNode(address).GetState().GetVersion() {
					return false
				}
			}
			for _, far := range state.GetOrCreateDomain().GetOrCreateNodes().Node {
				for _, l := range far.GetOrCreateLinks().Link {
					if l.GetState().GetEnabled() {
						up++
					}
				}
			}
			hasBFD := map[string]bool{}
			for _, l := range state.GetOrCreateLinks().Link {
				if l.GetBfd().GetState().GetSessionState() == gen.Mrh_BfdState_up {
					hasBFD[l.GetState().GetInterface()] = true
				}
			}
			return up == 2*links && !slices.ContainsFunc(n.Peers(machine), func(p *gen.Mrh_Mrh_Peering_Peers_Peer_State) bool {
				return p.GetOperStatus() != gen.Mrh_OperStatus_up || int(p.GetPathMtu()) != pathMTU || !hasBFD[p.GetInterface()]
			})
		})
	}
}

// Stream opens a stream between devices, each written "machine:device", and waits until the sender's router knows of the joins.
func (n *Internet) Stream(group, from string, to ...string) *harness.Stream {
	n.t.Helper()
	s := n.Network.Stream(n.t, group, from, to...)
	machine, _, _ := strings.Cut(from, ":")
	expect.Eventually(n.t, "the joins of "+group+" are known", func() bool {
		joined := 0
		for _, far := range n.Nodes[strings.TrimSuffix(machine, "-host")].Get(n.t, "/mrh/learned").GetLearned().GetNodes().Node {
			if far.GetGroups().GetGroup(group) != nil {
				joined++
			}
		}
		return joined == len(to)
	})
	return s
}

// CheckFullSize sends datagrams that fill the hosts' links, in both families, from each router's host to all others.
func (n *Internet) CheckFullSize(routers ...string) {
	n.t.Helper()
	for i, from := range routers {
		var to []string
		for _, router := range slices.Delete(slices.Clone(routers), i, i+1) {
			to = append(to, Host(router))
		}
		for prefix, size := range map[string]int{"239.2.2.": 1500 - 28, "ff1e::": 1500 - 48} {
			s := n.Stream(fmt.Sprint(prefix, i+1), Host(from), to...)
			s.Size = size
			s.Deliver(n.t, 100, to...)
		}
	}
	n.CheckNoFragments()
}

// CheckNoFragments checks that the Internet has seen none.
func (n *Internet) CheckNoFragments() {
	n.t.Helper()
	expect.Contains(n.t, n.Machine("internet").Run(n.t, "nft list counter inet internet fragments"), "packets 0 ")
}

func (n *Internet) run(router string, command ...string) (*netns.Process, *bytes.Buffer) {
	cmd, output := exec.Command(testenv.Tool(n.t, command[0]), command[1:]...), new(bytes.Buffer)
	cmd.Stdout, cmd.Stderr = output, output
	p := expect.Value(n.Machine(router + "-host").Start(cmd))(n.t)
	n.t.Cleanup(func() { p.Kill() })
	return p, output
}

// CheckVideo has one router's host send as the guide does, and those of others decode a second of that.
func (n *Internet) CheckVideo(timeout time.Duration, from string, to ...string) {
	n.t.Helper()
	sender, _ := n.run(from, Guide(n.t, "sender")...)
	defer sender.Kill()
	viewers := map[*netns.Process]*bytes.Buffer{}
	for _, router := range to {
		viewer, output := n.run(router, "ffmpeg", "-nostdin", "-v", "debug", "-probesize", "32768", "-i", Guide(n.t, "viewer")[1], "-frames:v", "25", "-f", "null", "-")
		viewers[viewer] = output
	}
	for viewer, output := range viewers {
		select {
		case <-viewer.Exited():
		case <-time.After(timeout):
			viewer.Kill()
		}
		if !regexp.MustCompile(`[1-9]\d+ frames decoded`).Match(output.Bytes()) || regexp.MustCompile(`Continuity check failed|Packet corrupt`).Match(output.Bytes()) {
			n.t.Fatalf("no clean picture:\n%s", output)
		}
	}
	n.CheckNoFragments()
}
