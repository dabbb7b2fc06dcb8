//go:build linux

package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
)

// The case that the targets are stated for.
const (
	headlineFanOut = 4
	headlineSize   = 160
)

const manyHeaders = 100_000

// A trial is one forwarder under one load.
type trial struct {
	*forwarder
	load *load
	rate *Rate

	rates  []float64
	copies int
	cpu    time.Duration
}

func (b *bench) newTrial(name string, l *load, r Rate) *trial {
	r.Forwarder, r.FanOut, r.Generators = name, l.fanOut, max(r.Generators, 1)
	return &trial{forwarder: b.forwarders[name], load: l, rate: &r}
}

// compare measures the trials in alternating rounds, and adds them to the report.
func (b *bench) compare(trials ...*trial) error {
	for range b.rounds {
		for _, e := range trials {
			if err := cmp.Or(b.ctx.Err(), pinned(func() error { return e.round(b.window) })); err != nil {
				return fmt.Errorf("%s %s: %w", e.name, e.rate.Scheme, err)
			}
		}
	}
	comparison := len(b.report.Rates)
	for _, e := range trials {
		r := e.rate
		r.comparison, r.rounds = comparison, e.rates
		r.CopiesPerSecond = median(e.rates)
		r.Spread = (slices.Max(e.rates) - slices.Min(e.rates)) / r.CopiesPerSecond
		r.CPUPerCopy = float64(e.cpu) / float64(e.copies)
		b.report.Rates = append(b.report.Rates, *r)
	}
	return nil
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

// round sends at full speed, counts the copies at the sinks for one window, and checks samples of them.
func (e *trial) round(window time.Duration) error {
	e.takeSamples() // discards those taken while warming up
	g, first := e.generator(e.load), e.sinks.copies()
	stopSecond := func() (int, error) { return 0, nil }
	if e.rate.Generators == 2 {
		stopSecond = e.startSecondGenerator(e.load)
	}
	err := e.measure(g, window)
	alsoSent, secondErr := stopSecond()
	if err = errors.Join(err, secondErr, e.drain()); err != nil {
		return err
	}
	if got, sent := e.sinks.copies()-first, g.sent+alsoSent; got > sent*e.load.fanOut*e.load.datagrams() {
		return fmt.Errorf("%d copies of %d packets, at a fan-out of %d", got, sent, e.load.fanOut)
	}
	return e.verify(e.load)
}

func (e *trial) measure(g *generator, window time.Duration) error {
	if err := g.sendAtFullSpeed(window / 4); err != nil { // fills queues, and warms caches
		return err
	}
	cpuBefore, err := busyCPU()
	start, before := time.Now(), e.sinks.copies()
	err = errors.Join(err, g.sendAtFullSpeed(window))
	for err == nil && e.sinks.copies()-before < sampleEvery*e.load.datagrams()*runtime.NumCPU() && time.Since(start) < time.Minute {
		err = g.sendAtFullSpeed(window) // on a starved machine, until there is a sample and a rate
	}
	copies, elapsed := e.sinks.copies()-before, time.Since(start)
	cpuAfter, cpuErr := busyCPU()
	if err = errors.Join(err, cpuErr); err != nil {
		return err
	}
	e.rates, e.copies, e.cpu = append(e.rates, float64(copies)/elapsed.Seconds()), e.copies+copies, e.cpu+cpuAfter-cpuBefore
	return nil
}

// drain waits until a forwarder has dealt with all that it was sent. Silent sinks
// alone do not show that: on a busy machine a node may be waiting for a CPU.
func (c *forwarder) drain() error {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		idle := !c.working()
		if c.settle(); idle && !c.working() {
			return nil
		}
	}
	return errors.New("the node never came to rest")
}

// working reports whether a thread of the node or of a plugin runs, or wants to.
func (c *forwarder) working() bool {
	for _, pid := range c.pids {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid)) // the pattern is sound
		for _, path := range threads {
			if stat, _ := os.ReadFile(path); bytes.Contains(stat, []byte(") R ")) || bytes.Contains(stat, []byte(") D ")) {
				return true
			}
		}
	}
	return false
}

func (c *forwarder) verify(l *load) error {
	samples := c.takeSamples()
	if len(samples) == 0 {
		return errors.New("too few copies for a sample")
	}
	for _, s := range samples {
		if err := l.check(s); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) state(c *forwarder) (*gen.Mrh_Mrh_Node_State, error) {
	root, err := c.node.Client.Get(b.ctx, "/mrh/node/state")
	return root.GetMrh().GetNode().GetState(), err
}

// warm sends a load, at a rate that a node can learn at, until its fastest path knows every header.
func (b *bench) warm(c *forwarder, l *load) error {
	slow := func() (uint64, error) {
		s, err := b.state(c)
		if c.name != socket {
			return s.GetCounters().GetSocketPackets(), err
		}
		return s.GetCache().GetMisses(), err
	}
	for range 50 {
		before, err := slow()
		g := c.generator(l)
		for start := c.copies(); g.sent < len(l.frames) && err == nil; {
			err = g.send(min(generatorBatch, len(l.frames)))
			for deadline := time.Now().Add(time.Second); c.copies()-start < (g.sent-512)*l.fanOut && time.Now().Before(deadline); {
				time.Sleep(time.Millisecond)
			}
		}
		c.settle()
		c.takeSamples()
		after, afterErr := slow()
		if err = errors.Join(err, afterErr); err != nil || after == before {
			return err
		}
	}
	return fmt.Errorf("%s never learnt all %d headers", c.name, len(l.frames))
}

const cacheSizePath = "/mrh/node/config/cache-size"

// emptyCaches empties a node's caches, so that one case does not inherit another's.
func (b *bench) emptyCaches(names ...string) (err error) {
	for _, name := range names {
		client := b.forwarders[name].node.Client
		err = errors.Join(err, client.Set(b.ctx, gnmiclient.Update(cacheSizePath, []byte("0"))), client.Set(b.ctx, gnmiclient.Delete(cacheSizePath)))
	}
	return err
}

func (b *bench) bridgeTrial(fanOut int, r Rate) *trial {
	return b.newTrial(bridge, b.hostLoad(b.hub.Upstream(), fanOut, r.Size), r)
}

// roles measures each scheme in each role, and that role's baselines.
func (b *bench) roles() error {
	for _, role := range []string{"transit", "ingress", "egress"} {
		for _, fanOut := range pick(b, fanOuts, headlineFanOut) {
			for _, size := range []int{headlineSize, 1400} {
				if err := b.role(Rate{Case: role, FanOut: fanOut, Size: size, Headers: 1}); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (b *bench) role(r Rate) error {
	trials, newLoad := []*trial{b.bridgeTrial(r.FanOut, r)}, b.egressLoad
	switch r.Case {
	case "ingress":
		trials, newLoad = append(trials, b.newTrial(vxlan, b.vxlanLoad(r.FanOut, r.Size), r)), b.ingressLoad
	case "transit":
		l, err := b.transitLoad(b.codecs[0], r.FanOut, r.Size)
		if err != nil {
			return err
		}
		trials, newLoad = append(trials, b.newTrial(cloneOnly, l.unchanged(), r)), b.transitLoad
	}
	for _, codec := range b.codecs {
		l, err := newLoad(codec, r.FanOut, r.Size)
		if err != nil {
			return err
		}
		r.Scheme = codec.Info.Name
		trials = append(trials, b.newTrial(kernel, l, r), b.newTrial(socket, l, r))
	}
	return b.compare(trials...)
}

// liveHeaders measures how the rate of each datapath's cache holds up with many headers in use.
func (b *bench) liveHeaders() error {
	for _, codec := range pick(b, b.codecs, b.codecs[0]) {
		all, err := b.distinctLoad(codec)
		if err != nil {
			return err
		}
		err = errors.Join(b.emptyCaches(cached, socket), b.warm(b.forwarders[cached], all), b.warm(b.forwarders[socket], all))
		if err != nil {
			return err
		}
		var trials []*trial
		add := func(name string, l *load) {
			r := Rate{Case: name, Scheme: codec.Info.Name, Size: headlineSize, Headers: len(l.frames)}
			trials = append(trials, b.newTrial(cached, l, r), b.newTrial(socket, l, r))
		}
		add("headers", all.first(1))
		add("headers", all)
		add("shuffled", all.shuffled())
		if err := b.compare(trials...); err != nil {
			return err
		}
	}
	return b.emptyCaches(cached, socket)
}

// cold measures the cached path when every packet's header is new.
func (b *bench) cold() error {
	c := b.forwarders[cached]
	for _, codec := range pick(b, b.codecs, b.codecs[0]) {
		l, err := b.coldLoad(codec)
		if err != nil {
			return err
		}
		r := Rate{Case: "cold", Scheme: codec.Info.Name, Size: headlineSize}
		before, err := b.state(c)
		// The steady state is a full cache, where each new header also costs an eviction.
		if err = errors.Join(err, b.emptyCaches(cached), c.generator(l).sendAtFullSpeed(2*time.Second), c.drain()); err != nil {
			return err
		}
		if err := b.compare(b.bridgeTrial(headlineFanOut, r), b.newTrial(cached, l, r)); err != nil {
			return err
		}
		after, err := b.state(c)
		if hits := after.GetCache().GetHits() - before.GetCache().GetHits(); err != nil || hits > 0 {
			return errors.Join(err, fmt.Errorf("%d packets of %s found a decision, so the run was not cold", hits, codec.Info.Name))
		}
	}
	peak, err := memoryOf(c.node.PID(), "VmHWM")
	b.report.add("cold", "peak memory of the node", peak, "MB")
	return errors.Join(err, b.emptyCaches(cached))
}
