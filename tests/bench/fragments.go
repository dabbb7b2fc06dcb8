//go:build linux

package main

import (
	"errors"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

const cutBesideWhole = "datagrams that are cut vs those that fit"

const line = `
nodes: [in, {name: p, role: transit}, far]
links: [{a: in, b: p}, {a: p, b: far}]
trees: [{name: t, ingress: in, group: 239.1.0.1, egresses: [far]}]
`

// fragments compares the datagrams that one socket gets through three routers, when the last link
// has an MTU of 1,400: those of 1,200 bytes, and those of 1,472.
func (b *bench) fragments() error {
	b.closeForwarders()
	return b.inLab(line, lab.Options{}, func(l *lab.Running, _ *topology.Topology) error {
		group, host := netip.MustParseAddr("239.1.0.1"), l.HostOf("far")
		far, err := l.Namespace("far")
		if err != nil {
			return err
		}
		if err := command(far, "", "ip", "link", "set", "link1", "mtu", "1400"); err != nil {
			return err
		}
		joined, err := joinAll(host, []netip.Addr{group})
		if err != nil {
			return err
		}
		defer joined.Close()
		sender, err := traffic.Dial(l.HostOf("in").Namespace, group)
		if err != nil {
			return err
		}
		defer sender.Close()
		var whole, cut, ratios []float64
		for i := range b.rounds {
			fits, fitsErr := b.deliveredRate(sender, host, 1200)
			full, fullErr := b.deliveredRate(sender, host, 1472)
			if err := errors.Join(fitsErr, fullErr); err != nil {
				return err
			}
			whole, cut = append(whole, fits), append(cut, full)
			ratios = append(ratios, cut[i]/whole[i])
		}
		b.report.add("fragments", "datagrams that fit", median(whole), "/s")
		b.report.add("fragments", "datagrams that are cut", median(cut), "/s")
		b.report.add("fragments", cutBesideWhole, median(ratios), "")
		return nil
	})
}

// deliveredRate sends at full speed, and counts what a host's device receives during one window.
func (b *bench) deliveredRate(sender *traffic.Sender, host *lab.Host, size int) (float64, error) {
	payload := make([]byte, size)
	sendFor := func(d time.Duration) (received uint64, err error) {
		for end := time.Now().Add(d); time.Now().Before(end) && err == nil; {
			_, err = sender.Conn.Write(payload)
		}
		readErr := host.Namespace.Do(func() error {
			device, err := netlink.LinkByName(lab.HostDevice)
			if err == nil {
				received = device.Attrs().Statistics.RxPackets
			}
			return err
		})
		return received, errors.Join(err, readErr)
	}
	time.Sleep(settleTime) // the last round's queues empty
	before, err := sendFor(b.window / 2)
	start := time.Now()
	after, afterErr := sendFor(b.window)
	return float64(after-before) / time.Since(start).Seconds(), errors.Join(err, afterErr)
}

func (r *report) fragmentTargets() []Target {
	return []Target{{Name: cutBesideWhole, AtLeast: 1.0 / 3, Measured: r.figure(cutBesideWhole)}}
}
