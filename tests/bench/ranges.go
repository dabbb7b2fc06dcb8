//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"time"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

// The cases of ranges. Each is compared with the first.
const (
	singleGroup  = "single-group"
	staticRange  = "static-range"
	dynamicRange = "dynamic-range"
)

const (
	groupsOfARange = 1000
	activeGroups   = 5000
	// timedEvents is how many joins are timed, and how many new senders.
	timedEvents = 25

	slowestJoin   = "a join among 5,000 active groups, slowest: "
	slowestSender = "a new sender among 5,000 active groups, slowest: "
)

// The active groups' senders are spread over all sites, or all at the site that is timed.
var senderLayouts = []string{"senders everywhere", "one ingress"}

func (b *bench) ranges() error {
	if err := b.withFresh(b.hub, []string{kernel}, (*bench).rangeRates); err != nil {
		return err
	}
	b.closeForwarders()
	const everything = "trees: [{name: everything, ingress: all, group: 239.0.0.0/8, dynamic: true}]"
	err := b.inLab(healingNetwork+everything, lab.Options{Controller: true}, func(l *lab.Running, _ *topology.Topology) error {
		return b.cuts(l, "a flow of a dynamic range, controller", groupFor(0, 1), settleTime)
	})
	if err != nil {
		return err
	}
	network, err := geantNetwork()
	if err != nil {
		fmt.Fprintln(os.Stderr, "leaving out 5,000 active groups:", err)
		return nil
	}
	for _, layout := range senderLayouts {
		err := b.inLab(network+everything, lab.Options{Controller: true}, func(l *lab.Running, t *topology.Topology) error {
			return b.amongActiveGroups(l, t, layout)
		})
		if err != nil {
			return fmt.Errorf("%s: %w", layout, err)
		}
	}
	return nil
}

// rangeRates measures an ingress with one group in a tree of its own, and with many in a range.
func (b *bench) rangeRates() error {
	codec, c := b.codecs[0], b.forwarders[kernel]
	r := Rate{Case: singleGroup, Scheme: codec.Info.Name, Size: headlineSize, Headers: 1}
	single, err := b.ingressLoad(codec, headlineFanOut, headlineSize)
	if err != nil {
		return err
	}
	trials := []*trial{b.newTrial(kernel, single, r)}
	for i, name := range []string{staticRange, dynamicRange} {
		first, mode := netip.AddrFrom4([4]byte{239, byte(100 + i)}), []string{"static", "dynamic"}[i]
		tree, err := json.Marshal(struct {
			Group    string   `json:"group"`
			Scheme   string   `json:"scheme"`
			Mode     string   `json:"egress-mode"`
			Egresses []string `json:"egresses"`
		}{netip.PrefixFrom(first, 16).String(), codec.Info.Name, mode, usualEgresses(headlineFanOut)})
		l, loadErr := b.groupsLoad(codec, headlineFanOut, headlineSize, groupsFrom(first, groupsOfARange))
		if err = errors.Join(err, loadErr); err != nil {
			return err
		}
		if err := errors.Join(c.node.Client.Set(b.ctx, gnmiclient.Update("/mrh/trees/tree[name="+name+"]/config", tree)), b.warm(c, l)); err != nil {
			return err
		}
		r.Case = name
		trials = append(trials, b.newTrial(kernel, l, r))
	}
	return b.inKernel(func() error { return b.compare(trials...) })
}

func groupsFrom(first netip.Addr, n int) (groups []netip.Addr) {
	for group := first; len(groups) < n; group = group.Next() {
		groups = append(groups, group)
	}
	return groups
}

// amongActiveGroups times joins and new senders while many groups flow, each with one datagram a second to one site.
func (b *bench) amongActiveGroups(l *lab.Running, t *topology.Topology, layout string) error {
	ctx, cancel := context.WithTimeout(b.ctx, 3*time.Minute)
	defer cancel()
	var senders []*traffic.Sender
	var receivers []*traffic.Receiver
	others := t.AllEgresses("in")
	for i, group := range groupsFrom(netip.MustParseAddr("239.100.0.0"), activeGroups) {
		from, to := "in", others[i%len(others)]
		if layout == senderLayouts[0] {
			from = slices.Concat([]string{"in"}, others)[i%len(t.Nodes)]
			to = t.AllEgresses(from)[i%len(others)]
		}
		r, err := traffic.Join(l.HostOf(to).Namespace, lab.HostDevice, group, netip.Addr{})
		if err != nil {
			return err
		}
		defer r.Close()
		s, err := traffic.Dial(l.HostOf(from).Namespace, group)
		if err != nil {
			return err
		}
		defer s.Close()
		senders, receivers = append(senders, s), append(receivers, r)
	}
	sending := make(chan error)
	go func() { sending <- sendEachSecond(ctx, senders) }()
	err := b.timeEvents(ctx, l, layout, receivers)
	cancel()
	return errors.Join(err, <-sending)
}

func sendEachSecond(ctx context.Context, senders []*traffic.Sender) error {
	const batch = 50
	ticker := time.NewTicker(time.Second * batch / time.Duration(len(senders)))
	defer ticker.Stop()
	for i := 0; ctx.Err() == nil; i++ {
		if err := senders[i%len(senders)].Send(ctx, 1, 0); err != nil {
			return err
		}
		if i%batch == 0 {
			<-ticker.C
		}
	}
	return nil
}

func (b *bench) timeEvents(ctx context.Context, l *lab.Running, layout string, background []*traffic.Receiver) error {
	for i, r := range background {
		if !r.Await(ctx, 3) {
			return fmt.Errorf("active group %d never arrived", i)
		}
	}
	var joins, senders []float64
	for pair := range slices.Chunk(groupsFrom(netip.MustParseAddr("239.200.0.0"), 2*timedEvents), 2) {
		join, joinErr := b.timeJoin(l, pair[0], settleTime)
		sender, senderErr := timeNewSender(ctx, l, pair[1])
		if err := errors.Join(joinErr, senderErr); err != nil {
			return err
		}
		joins, senders = append(joins, milliseconds(join)), append(senders, milliseconds(sender))
	}
	b.report.add("ranges", "a join among 5,000 active groups, median: "+layout, median(joins), "ms")
	b.report.add("ranges", slowestJoin+layout, slices.Max(joins), "ms")
	b.report.add("ranges", "a new sender among 5,000 active groups, median: "+layout, median(senders), "ms")
	b.report.add("ranges", slowestSender+layout, slices.Max(senders), "ms")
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

func (r *report) rangeTargets() []Target {
	targets := []Target{
		r.worst("a static range of 1,000 groups vs one group", 0.9, staticRange, kernel, kernel),
		r.worst("a dynamic range of 1,000 groups vs one group", 0.9, dynamicRange, kernel, kernel),
	}
	for _, layout := range senderLayouts {
		for _, figure := range []string{slowestJoin + layout, slowestSender + layout} {
			targets = append(targets, Target{Name: "ms for " + figure, AtMost: 100, Measured: r.figure(figure)})
		}
	}
	return targets
}
