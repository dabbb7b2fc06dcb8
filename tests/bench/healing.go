//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/thread"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/frr"
	"golang.org/x/sys/unix"
)

// healingNetwork has a way around the link from p to far, which is cut.
const healingNetwork = `
nodes: [in, near, far, {name: p, role: transit}, {name: q, role: transit}, {name: r, role: transit}]
links: [{a: in, b: r}, {a: r, b: near}, {a: r, b: p}, {a: p, b: far}, {a: r, b: q}, {a: q, b: far, cost: 2}]
`

// healing measures how long a stream of 1,000 packets a second stops when a link
// is cut, and how long a host waits after joining.
func (b *bench) healing() error {
	b.closeForwarders()
	trees := "trees:\n"
	for i, codec := range b.codecs {
		trees += fmt.Sprintf("  - {name: %s, scheme: %[1]s, ingress: in, group: %s, egresses: [near, far]}\n", codec.Info.Name, groupFor(i, 1))
	}
	trees += fmt.Sprintf("  - {name: dynamic, ingress: in, group: %s, dynamic: true}\n", groupFor(0, 2))
	for _, datapath := range []forward.Datapath{forward.Kernel, forward.Socket} {
		err := b.inLab(healingNetwork+trees, lab.Options{Datapath: datapath}, func(l *lab.Running, _ *topology.Topology) error {
			var err error
			for i, codec := range b.codecs {
				err = errors.Join(err, b.cuts(l, fmt.Sprintf("%s, %s", datapath, codec.Info.Name), groupFor(i, 1), 200*time.Millisecond))
			}
			return errors.Join(err, b.join(l, datapath, groupFor(0, 2)))
		})
		if err != nil {
			return err
		}
	}
	if err := frr.Installed(); err != nil {
		fmt.Fprintln(os.Stderr, "leaving out healing by OSPF:", err)
		return nil
	}
	tree := fmt.Sprintf("trees: [{name: t, ingress: in, group: %s, egresses: [near, far]}]", groupFor(0, 1))
	return b.inLab("routing: igp"+healingNetwork+tree, lab.Options{}, func(l *lab.Running, t *topology.Topology) error {
		stop, err := frr.Start(&l.Lab, t)
		if err != nil {
			return err
		}
		defer stop()
		const ospfSettles = 10 * time.Second
		return b.cuts(l, "kernel, "+bundled.DefaultScheme+", OSPFv3", groupFor(0, 1), ospfSettles)
	})
}

func (b *bench) inLab(network string, o lab.Options, f func(*lab.Running, *topology.Topology) error) error {
	file := filepath.Join(b.dir, "healing.yaml")
	if err := os.WriteFile(file, []byte(network), 0o600); err != nil {
		return err
	}
	t, err := topology.Load(file)
	if err != nil {
		return err
	}
	o.Name, o.Executable = "healing", b.binary
	l, err := lab.Start(b.ctx, t, o)
	if err != nil {
		return err
	}
	defer l.Close()
	return f(l, t)
}

// withStream runs f while the ingress's host sends to a group.
func (b *bench) withStream(l *lab.Running, group netip.Addr, f func(context.Context) error) error {
	sender, err := traffic.Dial(l.HostOf("in").Namespace, group)
	if err != nil {
		return err
	}
	defer sender.Close()
	ctx, cancel := context.WithTimeout(b.ctx, 3*time.Minute)
	done := make(chan error)
	go thread.Run(func() { done <- sendPunctually(ctx, sender) })
	err = f(ctx)
	cancel()
	return errors.Join(err, <-done)
}

// sendPunctually sends a datagram each millisecond, at real-time priority. A real sender has a machine of
// its own, so a gap must not come from its waiting for the routers to leave it a CPU.
func sendPunctually(ctx context.Context, sender *traffic.Sender) error {
	err := unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0)
	for next := time.Now(); err == nil && ctx.Err() == nil; next = next.Add(time.Millisecond) {
		_ = unix.Nanosleep(new(unix.NsecToTimespec(max(time.Until(next), 0).Nanoseconds())), nil) // a signal only makes it early
		_, err = sender.Conn.Write(sender.Next())
	}
	return err
}

func joinAtFar(l *lab.Running, group netip.Addr) (*traffic.Receiver, error) {
	return traffic.Join(l.HostOf("far").Namespace, lab.HostDevice, group, netip.Addr{})
}

// cuts reports the longest gap in the stream at the receiver, over a few cuts. Each waits
// for the network to settle first.
func (b *bench) cuts(l *lab.Running, what string, group netip.Addr, settle time.Duration) error {
	var gaps []float64
	err := b.withStream(l, group, func(ctx context.Context) error {
		for range b.rounds {
			time.Sleep(settle)
			r, err := joinAtFar(l, group) // a dynamic range sends nothing until then
			if err != nil {
				return err
			}
			// A cut off the stream's path would measure as no gap at all.
			if err := awaitStream(ctx, l, []string{"p", "far"}); err != nil {
				r.Close()
				return err
			}
			flowing := r.Await(ctx, 50)
			err = l.SetLink("p", "far", false)
			healed := r.Await(ctx, r.Tally().Distinct+100)
			gaps = append(gaps, milliseconds(r.Tally().LongestGap))
			r.Close()
			if err = errors.Join(err, l.SetLink("p", "far", true)); err != nil || !flowing || !healed {
				return errors.Join(err, fmt.Errorf("%s: the stream did not heal", what))
			}
		}
		return nil
	})
	if err == nil {
		b.report.add("healing", "gap after a cut, median: "+what, median(gaps), "ms")
		b.report.add("healing", "gap after a cut, longest: "+what, slices.Max(gaps), "ms")
	}
	return err
}

func (b *bench) join(l *lab.Running, datapath forward.Datapath, group netip.Addr) error {
	wait, err := b.timeJoin(l, group, 0)
	if err == nil {
		b.report.add("healing", fmt.Sprint("from a join to the first datagram: ", string(datapath)), milliseconds(wait), "ms")
	}
	return err
}

// timeJoin returns how long the far host waits after it joins a stream that has run for a while.
func (b *bench) timeJoin(l *lab.Running, group netip.Addr, after time.Duration) (wait time.Duration, err error) {
	err = b.withStream(l, group, func(ctx context.Context) error {
		time.Sleep(after)
		start := time.Now()
		r, err := joinAtFar(l, group)
		if err != nil {
			return err
		}
		defer r.Close()
		if !r.Await(ctx, 1) {
			return errors.New("the dynamic tree never reached the host")
		}
		wait = r.First().Sub(start)
		return nil
	})
	return wait, err
}
