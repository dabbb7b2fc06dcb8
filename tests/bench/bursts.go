//go:build linux

package main

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

const (
	videoSize = 1316
	// sixRouters has an ingress, a transit node and four egresses.
	sixRouters = `
nodes: [in, {name: p, role: transit}, e1, e2, e3, e4]
links: [{a: in, b: p}, {a: p, b: e1}, {a: p, b: e2}, {a: p, b: e3}, {a: p, b: e4}]
trees:
`
)

var burstLengths = []int{1, 8, 44}

func burstCase(datagrams int) string { return fmt.Sprint("sends-of-", datagrams) }

// bursts has one UDP socket send through a star of routers, and through the same star of bridges.
func (b *bench) bursts() error {
	network := sixRouters
	for i, codec := range b.codecs {
		network += fmt.Sprintf("  - {name: %s, ingress: in, group: %s, scheme: %[1]s, egresses: all}\n", codec.Info.Name, groupFor(1+i, headlineFanOut))
	}
	var namespaces netns.Set
	defer namespaces.Close()
	path := *b
	path.forwarders = map[string]*forwarder{}
	defer path.closeForwarders()
	return b.inLab(network, lab.Options{}, func(l *lab.Running, _ *topology.Topology) error {
		var hosts []netns.End
		for _, node := range []string{"in", "e1", "e2", "e3", "e4"} {
			hosts = append(hosts, netns.End{Namespace: l.HostOf(node).Namespace, Device: lab.HostDevice})
		}
		if err := path.addPath(kernel, &namespaces, hosts); err != nil {
			return err
		}
		for _, name := range []string{bridge, plainBridge} {
			hosts, err := starOfBridges(&namespaces, name)
			if err == nil {
				err = path.addPath(name, &namespaces, hosts)
			}
			if err != nil {
				return err
			}
		}
		time.Sleep(2 * time.Second) // the hosts' links are new, so their routers first listen for others
		for _, n := range burstLengths {
			if err := path.burstsOf(n); err != nil {
				return err
			}
		}
		return path.merging(l)
	})
}

// starOfBridges returns the hosts' devices, the sender's first.
func starOfBridges(namespaces *netns.Set, kind string) (hosts []netns.End, err error) {
	machines := make([]netns.Namespace, 3+headlineFanOut)
	for i := range machines {
		if machines[i], err = namespaces.New(); err != nil {
			return nil, err
		}
	}
	outside, in, transit, egresses := machines[0], machines[1], machines[2], machines[3:]
	cable := func(a netns.Namespace, ofA string, b netns.Namespace, ofB string) {
		err = errors.Join(err, netns.Connect(netns.End{Namespace: a, Device: ofA}, netns.End{Namespace: b, Device: ofB}, isolated.MTU))
	}
	bridge := func(ns netns.Namespace, outputs ...string) {
		ports := append(outputs, "upstream")
		if kind == plainBridge {
			err = errors.Join(err, command(ns, "link add br0 up type bridge\n"+enslave(ports), "ip", "-batch", "-"))
		} else {
			err = errors.Join(err, addBridge(ns, ports, map[netip.Addr][]string{groupFor(0, headlineFanOut): outputs}))
		}
	}
	hosts = []netns.End{{Namespace: outside, Device: customerName(0)}}
	cable(outside, customerName(0), in, "upstream")
	cable(in, "downstream", transit, "upstream")
	for i, egress := range egresses {
		cable(transit, linkName(i+1), egress, "upstream")
		cable(egress, "downstream", outside, customerName(i+1))
		bridge(egress, "downstream")
		hosts = append(hosts, netns.End{Namespace: outside, Device: customerName(i + 1)})
	}
	bridge(in, "downstream")
	bridge(transit, sinkNames(linkName, headlineFanOut)...)
	return hosts, err
}

// addPath moves the hosts' devices into one namespace with sinks, and makes them a forwarder's. The first is the sender's.
func (b *bench) addPath(name string, namespaces *netns.Set, hosts []netns.End) (err error) {
	c := &forwarder{name: name, Network: &isolated.Network{Config: new(config.Config)}}
	if c.Outside, err = namespaces.New(); err != nil {
		return err
	}
	for i, host := range hosts {
		c.Config.Interfaces = append(c.Config.Interfaces, config.Interface{Name: customerName(i)})
		move := fmt.Sprintf("link set %s netns %s name %s", host.Device, c.Outside, customerName(i))
		err = errors.Join(err, command(host.Namespace, move, "ip", "-batch", "-"), c.Outside.Up(customerName(i)))
	}
	err = errors.Join(err, c.Outside.Up(senderInterface, netip.PrefixFrom(sender, 24)),
		c.Outside.Route(senderInterface, netns.Route{To: netip.MustParsePrefix("239.0.0.0/8")}))
	if err == nil {
		b.forwarders[name] = c
		c.sinks, err = openSinks(c.Network)
	}
	return err
}

// socketLoad is a UDP socket that sends some datagrams in each call.
func (c *forwarder) socketLoad(group netip.Addr, datagrams int) (*load, error) {
	l := &load{
		input: fmt.Sprint(group, datagrams), fanOut: headlineFanOut, burst: datagrams, wantsAt: ethernetLen + udpHeadersLen,
		frames: [][]byte{make([]byte, datagrams*videoSize)},
		want:   func(data []byte, _ string) ([]byte, error) { return data, nil },
	}
	return l, c.Outside.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		c.senders[l.input] = append(c.senders[l.input], fd)
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_MULTICAST_TTL, traffic.TTL), unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_MULTICAST_LOOP, 0),
			unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT, videoSize), unix.Connect(fd, &unix.SockaddrInet4{Addr: group.As4(), Port: traffic.Port}))
	})
}

func (b *bench) burstsOf(datagrams int) error {
	r := Rate{Case: burstCase(datagrams), Size: videoSize, Headers: 1}
	var trials []*trial
	var err error
	for _, name := range []string{bridge, plainBridge} {
		l, loadErr := b.forwarders[name].socketLoad(groupFor(0, headlineFanOut), datagrams)
		trials, err = append(trials, b.newTrial(name, l, r)), errors.Join(err, loadErr)
	}
	for i, codec := range b.codecs {
		l, loadErr := b.forwarders[kernel].socketLoad(groupFor(1+i, headlineFanOut), datagrams)
		r.Scheme, err = codec.Info.Name, errors.Join(err, loadErr)
		trials = append(trials, b.newTrial(kernel, l, r))
	}
	if err != nil {
		return err
	}
	return b.compare(trials...)
}

func (r *report) burstTargets() (targets []Target) {
	for _, n := range burstLengths {
		atLeast := 0.95
		if n == 1 {
			atLeast = 1.3
		}
		name := fmt.Sprintf("six routers, %d in each send, vs ", n)
		targets = append(targets, r.worst(name+"plain bridges", atLeast, burstCase(n), kernel, plainBridge), r.worst(name+"tuned bridges", 0, burstCase(n), kernel, bridge))
	}
	return append(targets, Target{Name: mergingGain, Measured: r.figure(mergingGain)})
}

const mergingGain = "1 in each send, merged at the ingress vs not"

// merging measures what receive offload at the ingress gains for a sender that does not batch.
func (b *bench) merging(running *lab.Running) error {
	c := b.forwarders[kernel]
	in, err := running.Namespace("in")
	l, loadErr := c.socketLoad(groupFor(1, headlineFanOut), 1)
	if err = errors.Join(err, loadErr); err != nil {
		return err
	}
	const device = "cust0"
	// A veth then holds frames back for a moment, as a NIC does between interrupts.
	const hold = "mount -t sysfs sysfs /sys; echo 100000 >/sys/class/net/" + device + "/gro_flush_timeout"
	if err := errors.Join(command(in, "", "unshare", "--mount", "sh", "-ec", hold), command(in, "", "ethtool", "-K", device, "gro", "on")); err != nil {
		return err
	}
	var gains []float64
	for range b.rounds {
		e := b.newTrial(kernel, l, Rate{})
		for _, state := range []string{"off", "on"} {
			err = errors.Join(err, command(in, "", "ethtool", "-K", device, "rx-udp-gro-forwarding", state),
				pinned(func() error { return e.measure(c.generator(l), b.window) }))
		}
		if err != nil {
			return err
		}
		gains = append(gains, e.rates[1]/e.rates[0])
	}
	b.report.add("bursts", mergingGain, median(gains), "")
	return nil
}
