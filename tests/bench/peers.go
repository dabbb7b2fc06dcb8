//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
)

const (
	hubPeers = 4
	// filler is the payload. The sinks know a copy by it, at an offset that is payload in both kinds of tunnel.
	filler   = 0xa5
	sinkRule = `table netdev sink { chain in { type filter hook ingress device eth0 priority 0; meta l4proto udp @th,1344,32 0xa5a5a5a5 counter drop; }; }`
)

var peerCases = []struct {
	name, input string
	copies      int
}{{"from a peer to 3 others", "site0", hubPeers - 1}, {"from a host to 4 peers", "lan", hubPeers}}

func peerRatioName(ofCase string, size int) string {
	return fmt.Sprintf("a hub vs a bridge over VXLAN, %s, %d bytes", ofCase, size)
}

var peerSizes = []int{headlineSize, 1200}

// peerGroup takes indexes of peerCases and peerSizes.
func peerGroup(ofCase, size int) netip.Addr {
	return netip.AddrFrom4([4]byte{239, 1, byte(ofCase), byte(size)})
}

// A peerNetwork is a hub with a host, and with an IPv4 cable to each site. A site's programs use its device mrh0.
type peerNetwork struct {
	namespaces netns.Set
	hub, host  netns.Namespace
	sites      [hubPeers]netns.Namespace
	closers    []func()
	// generators replay a frame that a real sender has caused, by the name of the ratio.
	generators map[string]*generator
}

func (s *peerNetwork) close() {
	for _, f := range s.closers {
		f()
	}
	s.namespaces.Close()
}

func (s *peerNetwork) cable(port string) (ns netns.Namespace, err error) {
	if ns, err = s.namespaces.New(); err != nil {
		return ns, err
	}
	err = netns.Connect(netns.End{Namespace: s.hub, Device: port}, netns.End{Namespace: ns, Device: "eth0"}, 1500)
	return ns, errors.Join(err, s.hub.Up(port), ns.Up("eth0"))
}

func ipBatch(ns netns.Namespace, format string, args ...any) error {
	return command(ns, fmt.Sprintf(format+"\n", args...), "ip", "-batch", "-")
}

func (s *peerNetwork) build() (err error) {
	if s.hub, err = s.namespaces.New(); err != nil {
		return err
	}
	if s.host, err = s.cable("lan"); err != nil {
		return err
	}
	for i := range s.sites {
		if s.sites[i], err = s.cable(fmt.Sprint("site", i)); err != nil {
			return err
		}
		if err = errors.Join(ipBatch(s.hub, "address add 198.51.%d.1/24 dev site%[1]d", i), ipBatch(s.sites[i], "address add 198.51.%d.2/24 dev eth0", i)); err != nil {
			return err
		}
	}
	return ipBatch(s.host, "address add 192.0.2.100/24 dev eth0\nroute add default dev eth0")
}

// runBridge snoops, with static groups. One that floods would also hand each frame to its own stack.
func (s *peerNetwork) runBridge() error {
	err := s.hub.Sysctl("bridge/bridge-nf-call-iptables", "0")
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	err = errors.Join(err, ipBatch(s.hub, "link add br0 type bridge mcast_query_response_interval 10\nlink set br0 type bridge mcast_querier 1\nlink set lan master br0\nlink set br0 up"))
	for i, site := range s.sites {
		const tunnel = "type vxlan id 1%[1]d dstport 4789 nolearning remote 198.51.%[1]d."
		err = errors.Join(err, ipBatch(s.hub, "link add vx%[1]d up master br0 "+tunnel+"2", i),
			ipBatch(site, "link add mrh0 up "+tunnel+"1\naddress add 192.0.2.1%[1]d/24 dev mrh0\nroute add default dev mrh0", i))
		for c := range peerCases {
			for size := range peerSizes {
				err = errors.Join(err, command(s.hub, "", "bridge", "mdb", "add", "dev", "br0", "port", fmt.Sprint("vx", i), "grp", peerGroup(c, size).String(), "permanent"))
			}
		}
	}
	return err
}

func (s *peerNetwork) runNodes(binary, dir string) error {
	key := filepath.Join(dir, "peers.key")
	err := os.WriteFile(key, bytes.Repeat([]byte("k"), 32), 0o600)
	run := func(ns netns.Namespace, name string, flags ...string) {
		p, startErr := ns.Start(exec.Command(binary, append([]string{"run", "--key-file", key, "--name", name, "--listen", "unix://" + filepath.Join(dir, name+".sock")}, flags...)...))
		if err = errors.Join(err, startErr); startErr == nil {
			s.closers = append(s.closers, p.Stop)
		}
	}
	run(s.hub, "hub", "--accept-peers", "--customer", "lan")
	for i, site := range s.sites {
		run(site, fmt.Sprint("site", i), "--peer", fmt.Sprintf("198.51.%d.1", i), "--local-interface", "mrh0")
	}
	return err
}

// await retries f for half a minute at most.
func await(ctx context.Context, f func() error) (err error) {
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(settleTime) {
		if err = f(); err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
	}
}

// record sends until every site gets a stream, and returns a generator of the frame that then arrives at one of the hub's devices.
func (s *peerNetwork) record(ctx context.Context, input string, group netip.Addr, size int) (*generator, error) {
	from, to := s.host, s.sites[:]
	if input != "lan" {
		from, to = s.sites[0], s.sites[1:]
	}
	var receivers []*traffic.Receiver
	for _, site := range to {
		var r *traffic.Receiver
		if err := await(ctx, func() (err error) { r, err = traffic.Join(site, "mrh0", group, netip.Addr{}); return err }); err != nil {
			return nil, err
		}
		receivers, s.closers = append(receivers, r), append(s.closers, r.Close)
	}
	var sender *traffic.Sender
	err := await(ctx, func() (err error) {
		// A site's source address follows its index, which may change as it meets the others.
		if sender, err = traffic.Dial(from, group); err != nil {
			return err
		}
		s.closers = append(s.closers, sender.Close)
		err = sender.Send(ctx, 3, time.Millisecond)
		for _, r := range receivers {
			if r.Tally().Distinct < 3 {
				return errors.Join(err, errors.New("the stream does not reach every site"))
			}
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	var tap, out int
	if err = errors.Join(s.hub.Device(input, func(l netlink.Link) (err error) { tap, err = packetSocket(unix.ETH_P_ALL, l.Attrs().Index); return err }),
		from.Device("eth0", func(l netlink.Link) (err error) { out, err = packetSocket(0, l.Attrs().Index); return err })); err != nil {
		return nil, err
	}
	defer unix.Close(tap)
	s.closers = append(s.closers, func() { _ = unix.Close(out) })
	payload := bytes.Repeat([]byte{filler}, size-ethernetLen-udpHeadersLen)
	if _, err := sender.Conn.Write(payload); err != nil {
		return nil, err
	}
	frame := make([]byte, 2000)
	err = await(ctx, func() error {
		for {
			n, _, err := unix.Recvfrom(tap, frame, unix.MSG_DONTWAIT)
			if err != nil {
				return fmt.Errorf("no frame arrives at the hub: %w", err)
			} else if bytes.HasSuffix(frame[:n], payload) {
				frame = frame[:n]
				return nil
			}
		}
	})
	return newGenerator(out, &load{frames: [][]byte{frame}}), err
}

// prepare records each case, and then has the sites count and discard copies as they arrive.
func (s *peerNetwork) prepare(ctx context.Context) (err error) {
	s.generators = map[string]*generator{}
	for _, ns := range []netns.Namespace{s.host, s.sites[0]} {
		err = errors.Join(err, command(ns, "", "ethtool", "-K", "eth0", "tx", "off")) // so that a recorded frame has its checksum
	}
	for i, c := range peerCases {
		for j, size := range peerSizes {
			if err == nil {
				s.generators[peerRatioName(c.name, size)], err = s.record(ctx, c.input, peerGroup(i, j), size)
			}
		}
	}
	for _, site := range s.sites {
		err = errors.Join(err, command(site, "", "nft", sinkRule))
	}
	return err
}

var packetCount = regexp.MustCompile(`packets (\d+)`)

// arrived returns how many copies each site has had.
func (s *peerNetwork) arrived() (counts [hubPeers]int, err error) {
	for i, site := range s.sites {
		err = errors.Join(err, site.Do(func() error {
			out, err := exec.Command("nft", "list", "table", "netdev", "sink").Output()
			if count := packetCount.FindSubmatch(out); count != nil {
				counts[i], err = strconv.Atoi(string(count[1]))
			}
			return err
		}))
	}
	return counts, err
}

// rate returns the copies a second that reach the sites.
func (s *peerNetwork) rate(g *generator, copies int, window time.Duration) (float64, error) {
	before, err := s.arrived()
	sentBefore, start := g.sent, time.Now()
	err = errors.Join(err, pinned(func() error { return g.sendAtFullSpeed(window) }))
	elapsed, sum, reached := time.Since(start), 0, 0
	after, afterErr := s.arrived()
	for i := range after {
		got := after[i] - before[i]
		if sum += got; got > 0 && got <= g.sent-sentBefore {
			reached++
		}
	}
	if reached != copies {
		err = errors.Join(err, fmt.Errorf("of %d packets, the sites' counts went from %v to %v", g.sent-sentBefore, before, after))
	}
	return float64(sum) / elapsed.Seconds(), errors.Join(err, afterErr)
}

// peers compares a hub that has accepted four peers with a Linux bridge over four VXLAN devices.
func (b *bench) peers() error {
	b.closeForwarders()
	var nodes, bridged peerNetwork
	defer nodes.close()
	defer bridged.close()
	if err := errors.Join(nodes.build(), bridged.build()); err != nil {
		return err
	}
	if err := errors.Join(nodes.runNodes(b.binary, b.dir), bridged.runBridge()); err != nil {
		return err
	}
	if err := errors.Join(nodes.prepare(b.ctx), bridged.prepare(b.ctx)); err != nil {
		return err
	}
	for _, c := range peerCases {
		for _, size := range peerSizes {
			name := peerRatioName(c.name, size)
			var ours, theirs, ratios []float64
			for range b.rounds {
				hub, err := nodes.rate(nodes.generators[name], c.copies, b.window)
				bridge, bridgeErr := bridged.rate(bridged.generators[name], c.copies, b.window)
				if err := errors.Join(b.ctx.Err(), err, bridgeErr); err != nil {
					return fmt.Errorf("%s: %w", name, err)
				}
				ours, theirs, ratios = append(ours, hub), append(theirs, bridge), append(ratios, hub/bridge)
			}
			b.report.add("peers", fmt.Sprintf("the hub, %s, %d bytes", c.name, size), median(ours), "copies/s")
			b.report.add("peers", fmt.Sprintf("the bridge, %s, %d bytes", c.name, size), median(theirs), "copies/s")
			b.report.add("peers", name, median(ratios), "")
		}
	}
	return nil
}

func (r *report) peerTargets() (targets []Target) {
	for _, c := range peerCases {
		for _, size := range peerSizes {
			name := peerRatioName(c.name, size)
			targets = append(targets, Target{Name: name, AtLeast: 1, Measured: r.figure(name)})
		}
	}
	return targets
}
