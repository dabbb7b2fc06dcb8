//go:build linux

package main

import (
	"fmt"

	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

// The cases of delivery to many customer interfaces.
const (
	someCustomers = "16-customers"
	allCustomers  = "250-customers"
	manyCustomers = 250
)

const fullSize = 1400

type newLoadFunc func(codec *isolated.Codec, fanOut, size int) (*load, error)

func caseOf(role string, fanOut, size int) string { return fmt.Sprintf("%s-%dx%d", role, fanOut, size) }

// besideBaselines compares the kernel datapath in each scheme with the bridge, and with other trials.
func (b *bench) besideBaselines(r Rate, newLoad newLoadFunc, others ...*trial) error {
	trials := append(others, b.bridgeTrial(r.FanOut, r))
	for _, codec := range b.codecs {
		l, err := newLoad(codec, r.FanOut, r.Size)
		if err != nil {
			return err
		}
		r.Scheme = codec.Info.Name
		trials = append(trials, b.newTrial(kernel, l, r))
	}
	return b.inKernel(func() error { return b.compare(trials...) })
}

// ingress measures the ingress's costliest cases. They are few, so that they can have many rounds.
func (b *bench) ingress() error {
	for _, fanOut := range []int{headlineFanOut, maxFanOut} {
		if err := b.besideBaselines(Rate{Case: caseOf("ingress", fanOut, fullSize), FanOut: fanOut, Size: fullSize, Headers: 1}, b.ingressLoad); err != nil {
			return err
		}
	}
	return nil
}

// manyCopies does the same for 16 copies in transit and at an egress, also beside cloning alone.
func (b *bench) manyCopies() error {
	for _, role := range []string{"transit", "egress"} {
		newLoad := map[string]newLoadFunc{"transit": b.transitLoad, "egress": b.egressLoad}[role]
		for _, size := range pick(b, []int{headlineSize, fullSize}, fullSize) {
			r := Rate{Case: caseOf(role, maxFanOut, size), FanOut: maxFanOut, Size: size, Headers: 1}
			l, err := newLoad(b.codecs[0], maxFanOut, size)
			if err != nil {
				return err
			}
			if err := b.besideBaselines(r, newLoad, b.newTrial(cloneOnly, l.unchanged(), r)); err != nil {
				return err
			}
		}
	}
	return nil
}

// manyCustomers compares an egress's rate of copies at 250 customer interfaces with that at 16.
func (b *bench) manyCustomers() error {
	hub, err := isolated.NewHub(maxFanOut, leavesPerBranch, 1+manyCustomers)
	if err != nil {
		return err
	}
	return b.withFresh(hub, []string{kernel}, func(b *bench) error {
		var trials []*trial
		for _, fanOut := range []int{maxFanOut, manyCustomers} {
			l, err := b.egressLoad(b.codecs[0], fanOut, fullSize)
			if err != nil {
				return err
			}
			name := map[int]string{maxFanOut: someCustomers, manyCustomers: allCustomers}[fanOut]
			trials = append(trials, b.newTrial(kernel, l, Rate{Case: name, Scheme: b.codecs[0].Info.Name, Size: fullSize, Headers: 1}))
		}
		return b.inKernel(func() error { return b.compare(trials...) })
	})
}

func (r *report) copyTargets() (targets []Target) {
	for _, fanOut := range []int{headlineFanOut, maxFanOut} {
		name := fmt.Sprintf("ingress, %d copies of 1,400 bytes, vs the bridge", fanOut)
		targets = append(targets, r.worst(name, 0.95, caseOf("ingress", fanOut, fullSize), kernel, bridge))
	}
	for _, role := range []string{"transit", "egress"} {
		for _, size := range []int{headlineSize, fullSize} {
			name := fmt.Sprintf("%s, 16 copies of %d bytes, vs ", role, size)
			targets = append(targets, r.worst(name+"cloning alone", 0.97, caseOf(role, maxFanOut, size), kernel, cloneOnly),
				r.worst(name+"the bridge", 0, caseOf(role, maxFanOut, size), kernel, bridge))
		}
	}
	return append(targets, r.worst("250 customer interfaces vs 16", 0.9, allCustomers, kernel, kernel),
		r.worst("transit vs smcroute", 0, besideSMCRoute, kernel, smcroute))
}
