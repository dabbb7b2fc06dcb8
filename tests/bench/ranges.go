//go:build linux

package main

import (
	"encoding/json"
	"errors"
	"net/netip"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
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
	everyGroup     = "trees: [{name: everything, ingress: all, group: 239.0.0.0/8, dynamic: true}]"
)

func (b *bench) ranges() error {
	if err := b.withFresh(b.hub, []string{kernel}, (*bench).rangeRates); err != nil {
		return err
	}
	b.closeForwarders()
	return b.rangeCuts()
}

func (b *bench) rangeCuts() error {
	return b.inLab(healingNetwork+everyGroup, lab.Options{}, func(l *lab.Running, _ *topology.Topology) error {
		return b.cuts(l, "a flow of a dynamic range", groupFor(0, 1), settleTime)
	})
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

func (r *report) rangeTargets() []Target {
	return []Target{
		r.worst("a static range of 1,000 groups vs one group", 0.9, staticRange, kernel, kernel),
		r.worst("a dynamic range of 1,000 groups vs one group", 0.9, dynamicRange, kernel, kernel),
	}
}
