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

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

const (
	// timedEvents is how many joins are timed, and how many new senders.
	timedEvents = 25

	medianJoin   = "a join among 5,000 active groups at one ingress, median"
	medianSender = "a new sender among 5,000 active groups at one ingress, median"
	cpuAmongFew  = "CPU for 30 new flows a second among 1,000"
	cpuAmongMany = "CPU for 30 new flows a second among 10,000"
)

// onGeant runs f in a lab of Geant2012.gml with one dynamic range. It gives one node some further keys.
func (b *bench) onGeant(node, keys string, f func(*lab.Running, *topology.Topology) error) error {
	b.closeForwarders()
	network, err := geantNetwork()
	if errors.Is(err, fs.ErrNotExist) {
		fmt.Fprintln(os.Stderr, "leaving out Geant2012:", err)
		return nil
	} else if err != nil {
		return err
	}
	network = strings.Replace(network, "  - "+node+"\n", fmt.Sprintf("  - {name: %s, %s}\n", node, keys), 1)
	return b.inLab(network+everyGroup, lab.Options{}, f)
}

// groups measures joins and new flows at an ingress that has more and more flows. It has two hosts, since one may have only 8,192.
func (b *bench) groups() error {
	return b.onGeant("in", "customer-interfaces: [host1, host2]", func(l *lab.Running, t *topology.Topology) (err error) {
		a, err := newActiveGroups(b.ctx, l, t.AllEgresses("in"))
		defer func() { err = errors.Join(err, a.close()) }()
		if err != nil {
			return err
		}
		for _, stage := range []struct {
			host    string
			more    int
			measure func() error
		}{
			{"in-host", 1000, func() error { return b.timeNewFlows(a, cpuAmongFew) }},
			{"in-host", 4000, func() error { return b.timeEvents(a.ctx, l) }},
			{"in-host2", 5000, func() error { return b.timeNewFlows(a, cpuAmongMany) }},
		} {
			if err := a.add(stage.host, stage.more); err != nil {
				return err
			}
			if err := stage.measure(); err != nil {
				return err
			}
		}
		return nil
	})
}

// timeNewFlows measures the CPU of the ingress and its plugins while new flows start, each with one datagram that must arrive.
func (b *bench) timeNewFlows(a *activeGroups, figure string) error {
	const perSecond, seconds = 30, 10 // a node reads its flows' counters at least that often
	sender, groups, err := a.open("in-host", perSecond*seconds)
	if err != nil {
		return err
	}
	client, err := gnmiclient.Dial(a.lab.Node("in").GNMI, gnmiclient.Options{})
	if err != nil {
		return err
	}
	defer client.Close()
	pids, err := b.processesOf(&isolated.Node{Process: a.lab.Process("in"), Client: client})
	if err != nil {
		return err
	}
	time.Sleep(2 * time.Second) // hosts repeat their reports
	ticker := time.NewTicker(time.Second / perSecond)
	defer ticker.Stop()
	before, start := cpuOf(pids), time.Now()
	for _, group := range groups {
		if err := sendTo(sender, group); err != nil {
			return err
		}
		<-ticker.C
	}
	b.report.add("groups", figure, 100*float64(cpuOf(pids)-before)/float64(time.Since(start)), "%")
	return a.await(groups, 1)
}

func (b *bench) timeEvents(ctx context.Context, l *lab.Running) error {
	var joins, senders []float64
	for pair := range slices.Chunk(groupsFrom(netip.MustParseAddr("239.200.0.0"), 2*timedEvents), 2) {
		join, joinErr := b.timeJoin(l, pair[0], settleTime)
		sender, senderErr := timeNewSender(ctx, l, pair[1])
		if err := errors.Join(joinErr, senderErr); err != nil {
			return err
		}
		joins, senders = append(joins, milliseconds(join)), append(senders, milliseconds(sender))
	}
	b.report.add("groups", medianJoin, median(joins), "ms")
	b.report.add("groups", "the same, slowest", slices.Max(joins), "ms")
	b.report.add("groups", medianSender, median(senders), "ms")
	b.report.add("groups", "the same, slowest", slices.Max(senders), "ms")
	return nil
}

// settleTime lets a sender, or a join, be known before the other is timed.
const settleTime = 200 * time.Millisecond

// timeNewSender returns how long the only datagram of a group takes to a host that has joined.
func timeNewSender(ctx context.Context, l *lab.Running, group netip.Addr) (time.Duration, error) {
	r, err := joinAtFar(l, group)
	if err != nil {
		return 0, err
	}
	defer r.Close()
	s, err := traffic.Dial(l.HostOf("in").Namespace, group)
	if err != nil {
		return 0, err
	}
	defer s.Close()
	time.Sleep(settleTime)
	start := time.Now()
	if err := s.Send(ctx, 1, 0); err != nil || !r.Await(ctx, 1) {
		return 0, errors.Join(err, errors.New("a new sender's first datagram never arrived"))
	}
	return time.Since(start), nil
}

func (r *report) groupTargets() []Target {
	return []Target{
		{Name: "ms for " + medianJoin, AtMost: 20, Measured: r.figure(medianJoin)},
		{Name: "ms for " + medianSender, AtMost: 5, Measured: r.figure(medianSender)},
		{Name: "CPU for new flows among 10,000 vs among 1,000", AtMost: 1.5, Measured: r.quotient(cpuAmongMany, cpuAmongFew)},
		{Name: "a transit node's memory with 100,000 joins vs none", AtMost: 1.05, Measured: r.quotient(withManyJoins, withNoJoins)},
	}
}
