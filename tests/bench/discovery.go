//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

const (
	newRouter = "from a new router's start to its host's first datagram, slowest"
	allAtOnce = "from the start of all of Geant2012 to the last host's first datagram"
	idleAmong = "CPU of an idle node with four neighbors, and of its plugins"

	star = `
nodes: [hub, in, far, x, y]
links: [{a: hub, b: in}, {a: hub, b: far}, {a: hub, b: x}, {a: hub, b: y}]
`
)

// discovery measures nodes that have only flags.
func (b *bench) discovery() error {
	b.closeForwarders()
	err := b.inLab(star, lab.Options{Discover: true}, func(l *lab.Running, _ *topology.Topology) error {
		if err := b.idleInLab(l.Node("hub")); err != nil {
			return err
		}
		var waits []float64
		for round := range b.rounds {
			wait, _, err := b.timeStart(l, round, "far")
			if waits = append(waits, wait.Seconds()); err != nil {
				return err
			}
		}
		b.report.add("discovery", "from a new router's start to its host's first datagram, median", median(waits), "s")
		b.report.add("discovery", newRouter, slices.Max(waits), "s")
		return nil
	})
	if err != nil {
		return err
	}
	network, err := geantNetwork()
	if errors.Is(err, fs.ErrNotExist) {
		fmt.Fprintln(os.Stderr, "leaving out Geant2012:", err)
		return nil
	} else if err != nil {
		return err
	}
	return b.inLab(network, lab.Options{Discover: true, LowMemory: true}, func(l *lab.Running, t *topology.Topology) error {
		wait, ready, err := b.timeStart(l, 0, append(t.AllEgresses("in"), "in")...)
		b.report.add("discovery", allAtOnce, wait.Seconds(), "s")
		b.report.add("discovery", "of that, until the last node is ready", ready.Seconds(), "s")
		return err
	})
}

// timeStart starts some routers together, as new machines, while their hosts have joined a running stream.
// It returns how long the last host waits, and how long the last node takes to start.
func (b *bench) timeStart(l *lab.Running, round int, routers ...string) (wait, ready time.Duration, err error) {
	group := netip.AddrFrom4([4]byte{239, 9, 0, byte(1 + round)})
	var receivers []*traffic.Receiver
	for _, name := range routers {
		if err := replaceRouter(l, name, round); err != nil {
			return 0, 0, err
		}
		if name != "in" {
			r, err := traffic.Join(l.HostOf(name).Namespace, lab.HostDevice, group, netip.Addr{})
			if err != nil {
				return 0, 0, err
			}
			defer r.Close()
			receivers = append(receivers, r)
		}
	}
	sender, err := traffic.Dial(l.HostOf("in").Namespace, group)
	if err != nil {
		return 0, 0, err
	}
	defer sender.Close()
	time.Sleep(2 * time.Second) // the hosts have stopped repeating their joins, so a router has to ask
	ctx, cancel := context.WithTimeout(b.ctx, time.Minute)
	defer cancel()
	var running, starting errgroup.Group
	running.Go(func() error { return sender.Send(ctx, 6000, 10*time.Millisecond) })
	start := time.Now()
	for _, name := range routers {
		starting.Go(func() error { return l.StartNode(b.ctx, name) })
	}
	running.Go(func() error {
		defer func() { ready = time.Since(start) }()
		return starting.Wait()
	})
	if slices.ContainsFunc(receivers, func(r *traffic.Receiver) bool { return !r.Await(ctx, 1) }) {
		err = errors.New("the stream did not reach every host")
	}
	wait = time.Since(start)
	cancel()
	err = errors.Join(err, running.Wait())
	return wait, ready, err
}

// replaceRouter stops a router, and takes away its files and the MAC addresses that its own address comes from.
func replaceRouter(l *lab.Running, name string, round int) error {
	n := l.Node(name)
	l.Process(name).Stop()
	var commands strings.Builder
	for i, link := range l.Links {
		for side, e := range link {
			if e.Node == name {
				fmt.Fprintf(&commands, "link set %s address 02:00:%02x:%02x:%02x:%02x\n", e.Device, round, side, i>>8, i&0xff)
			}
		}
	}
	fmt.Fprintf(&commands, "link set cust0 address 02:01:%02x:00:00:%02x\n", round, slices.IndexFunc(l.Nodes, func(o lab.Node) bool { return o.Name == name }))
	return errors.Join(os.RemoveAll(strings.TrimSuffix(n.Log, ".log")+".state"), command(n.Namespace, commands.String(), "ip", "-batch", "-"))
}

func (b *bench) idleInLab(n *lab.Node) error {
	client, err := gnmiclient.Dial(n.GNMI, gnmiclient.Options{})
	if err != nil {
		return err
	}
	root, err := client.Get(b.ctx, "/mrh/schemes/scheme/state/pid")
	if err = errors.Join(err, client.Close()); err != nil {
		return err
	}
	pids := []int{n.PID}
	for _, s := range root.GetMrh().GetSchemes().Scheme {
		pids = append(pids, int(s.GetState().GetPid()))
	}
	pids = slices.Compact(slices.Sorted(slices.Values(pids)))
	const span = 10 * time.Second
	time.Sleep(span / 2)
	before := cpuOf(pids)
	time.Sleep(span)
	b.report.add("discovery", idleAmong, 100*float64(cpuOf(pids)-before)/float64(span), "%")
	return nil
}

func (r *report) discoveryTargets() []Target {
	return []Target{
		{Name: "s " + newRouter, AtMost: 2, Measured: r.figure(newRouter)},
		{Name: "s " + allAtOnce, AtMost: 10, Measured: r.figure(allAtOnce)},
		{Name: "% " + idleAmong, AtMost: 1, Measured: r.figure(idleAmong)},
	}
}
