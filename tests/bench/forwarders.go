//go:build linux

package main

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

const (
	maxFanOut       = 16
	leavesPerBranch = 6
	// senderInterface is the customer interface that hosts send on. The others are sinks.
	senderInterface = "cust0"
)

// The forwarders.
const (
	kernel = "kernel"
	// cached is the kernel datapath with every scheme's kernel forwarder off.
	cached    = "cached"
	socket    = "socket"
	bridge    = "bridge"
	vxlan     = "vxlan"
	cloneOnly = "clone-only"
	// plainBridge has Linux's defaults: it floods, and calls netfilter if the kernel can.
	plainBridge = "plain-bridge"
	// smcroute is Linux's own multicast routing.
	smcroute = "smcroute"
)

var fanOuts = []int{1, 4, 16}

// A forwarder is mrh-nos or a baseline, between a generator and sinks. All have the same devices.
type forwarder struct {
	name string
	*isolated.Network
	*sinks
	node *isolated.Node // of mrh-nos
	pids []int          // the node's, then its plugins'
	// daemon is that of a baseline, if it has one.
	daemon *netns.Process
}

func linkName(i int) string     { return fmt.Sprint("link", i) }
func customerName(i int) string { return fmt.Sprint("cust", i) }

// groupFor returns the group that is copied to fanOut sinks. In the ingress role
// each scheme has a set of groups of its own, from 1. The other roles use set 0.
func groupFor(set, fanOut int) netip.Addr {
	return netip.AddrFrom4([4]byte{239, 1, byte(set), byte(fanOut)})
}

func (b *bench) startForwarders(names ...string) error {
	b.forwarders = map[string]*forwarder{}
	setUp := map[string]func(*forwarder) error{
		kernel: b.setUpNode, cached: b.setUpNode, socket: b.setUpNode, bridge: b.setUpBridge, vxlan: b.setUpVXLAN, cloneOnly: b.setUpCloneOnly,
		smcroute: b.setUpSMCRoute,
	}
	for _, name := range names {
		network, err := isolated.Build(b.nodeConfig(name))
		if err != nil {
			return err
		}
		c := &forwarder{name: name, Network: network}
		b.forwarders[name] = c
		if c.sinks, err = openSinks(network); err == nil {
			err = setUp[name](c)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// withFresh runs f on a bench with another hub and forwarders of its own, which adds to the same report.
func (b *bench) withFresh(hub *isolated.Hub, names []string, f func(*bench) error) error {
	fresh := *b
	fresh.forwarders = nil
	defer fresh.closeForwarders()
	if err := fresh.start(hub, names...); err != nil {
		return err
	}
	return f(&fresh)
}

func (b *bench) closeForwarders() {
	for _, c := range b.forwarders {
		if c.sinks != nil {
			c.close()
		}
		if c.daemon != nil {
			c.daemon.Stop()
		}
		c.Close()
	}
	b.forwarders = nil
}

// nodeConfig has a tree for each scheme and fan-out, and static joins for the egress role.
func (b *bench) nodeConfig(forwarder string) *config.Config {
	c := b.hub.Config()
	for i := range c.Interfaces {
		in := &c.Interfaces[i]
		in.Membership.Enabled = in.Customer
		for _, fanOut := range slices.Concat(fanOuts, []int{manyCustomers}) {
			if slices.Contains(sinkNames(customerName, fanOut), in.Name) {
				in.Membership.StaticJoins = append(in.Membership.StaticJoins, config.StaticJoin{Group: groupFor(0, fanOut)})
			}
		}
	}
	for i, codec := range b.codecs {
		if forwarder == cached {
			c.Schemes = append(c.Schemes, config.Scheme{Name: codec.Info.Name, KernelForwarder: config.KernelOff})
		}
		for _, fanOut := range fanOuts {
			c.Trees = append(c.Trees, &config.Tree{
				Name: fmt.Sprint(codec.Info.Name, fanOut), Scheme: codec.Info.Name, Group: alone(groupFor(1+i, fanOut)), Egresses: usualEgresses(fanOut),
			})
		}
	}
	return c
}

func sinkNames(name func(int) string, fanOut int) []string {
	var names []string
	for i := range fanOut {
		names = append(names, name(i+1))
	}
	return names
}

func (b *bench) setUpNode(c *forwarder) error {
	dir, err := os.MkdirTemp(b.dir, "")
	if err == nil {
		c.node, err = c.Run(b.ctx, b.binary, dir, "--datapath", datapathOf(c.name))
	}
	if err == nil {
		c.pids, err = b.processesOf(c.node)
	}
	if err == nil {
		err = b.checkWhereSchemesRun(c)
	}
	return err
}

func datapathOf(forwarder string) string {
	if forwarder == cached {
		return kernel
	}
	return forwarder
}

// checkWhereSchemesRun fails if a scheme would be measured on another path than the forwarder's name says.
func (b *bench) checkWhereSchemesRun(c *forwarder) error {
	root, err := c.node.Client.Get(b.ctx, "/mrh/schemes/scheme/state")
	if err != nil {
		return err
	}
	for _, codec := range b.codecs {
		if s := root.GetMrh().GetSchemes().GetScheme(codec.Info.Name).GetState(); s.GetInKernel() != (c.name == kernel) {
			return fmt.Errorf("in-kernel is %t for %s, with the reason %q", s.GetInKernel(), codec.Info.Name, s.GetInKernelReason())
		}
	}
	return nil
}

func (b *bench) setUpBridge(c *forwarder) error {
	groups := map[netip.Addr][]string{}
	for _, fanOut := range fanOuts {
		groups[groupFor(0, fanOut)] = sinkNames(linkName, fanOut)
	}
	return addBridge(c.Router, append(sinkNames(linkName, maxFanOut), b.hub.Upstream()), groups)
}

// addBridge makes a snooping bridge with static groups, which never calls netfilter.
func addBridge(ns netns.Namespace, ports []string, groups map[netip.Addr][]string) error {
	for _, key := range []string{"iptables", "ip6tables", "arptables"} {
		if err := ns.Sysctl("bridge/bridge-nf-call-"+key, "0"); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	// Without a querier the bridge would flood.
	links := "link add br0 type bridge mcast_snooping 1 mcast_query_response_interval 10\nlink set br0 type bridge mcast_querier 1\n"
	links += enslave(ports)
	var entries string
	for group, members := range groups {
		for _, port := range members {
			entries += fmt.Sprintf("mdb add dev br0 port %s grp %s permanent\n", port, group)
		}
	}
	defer time.Sleep(300 * time.Millisecond) // the bridge floods until its first query's response time has passed
	return errors.Join(command(ns, links+"link set br0 up\n", "ip", "-batch", "-"), command(ns, entries, "bridge", "-batch", "-"))
}

// enslave returns the commands that make devices ports of br0.
func enslave(ports []string) (commands string) {
	for _, port := range ports {
		commands += "link set " + port + " up master br0\n"
	}
	return commands
}

// setUpVXLAN gives head-end replication its best case: no bridge before it, and no UDP checksum.
func (b *bench) setUpVXLAN(c *forwarder) error {
	var links, remotes string
	for i := 1; i <= maxFanOut; i++ {
		links += fmt.Sprintf("route add %s dev %s\n", b.hub.Address(fmt.Sprint("b", i)), linkName(i))
	}
	for _, fanOut := range fanOuts {
		links += fmt.Sprintf("link add vx%d up mtu 8000 type vxlan id %[1]d dstport 4789 local %s nolearning udp6zerocsumtx\n", fanOut, c.Config.Node.Address)
		for i := 1; i <= fanOut; i++ {
			remotes += fmt.Sprintf("fdb append 00:00:00:00:00:00 dev vx%d dst %s\n", fanOut, b.hub.Address(fmt.Sprint("b", i)))
		}
	}
	return errors.Join(command(c.Router, links, "ip", "-batch", "-"), command(c.Router, remotes, "bridge", "-batch", "-"),
		c.cloneFrom(senderInterface, func(fanOut int) []string { return []string{fmt.Sprint("vx", fanOut)} }))
}

func (b *bench) setUpCloneOnly(c *forwarder) error {
	return c.cloneFrom(b.hub.Upstream(), func(fanOut int) []string { return sinkNames(linkName, fanOut) })
}

// cloneFrom makes one of the router's devices send each group on to others.
func (c *forwarder) cloneFrom(input string, outputs func(fanOut int) []string) error {
	for _, fanOut := range fanOuts {
		var targets bpfTargets
		for _, name := range outputs(fanOut) {
			err := c.Router.Device(name, func(l netlink.Link) error { targets.Ifindex[targets.Count] = uint32(l.Attrs().Index); return nil })
			if err != nil {
				return err
			}
			targets.Count++
		}
		if err := c.objects.Targets.Put(uint32(fanOut), &targets); err != nil {
			return err
		}
	}
	return attach(c.Router, input, c.objects.Clone)
}

func attach(ns netns.Namespace, device string, program *ebpf.Program) error {
	return ns.Device(device, func(l netlink.Link) error {
		return link.RawAttachProgram(link.RawAttachProgramOptions{Target: l.Attrs().Index, Program: program, Attach: ebpf.AttachTCXIngress})
	})
}

// alone returns the prefix of one address.
func alone(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
