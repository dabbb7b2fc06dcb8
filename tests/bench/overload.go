//go:build linux

package main

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// overload sends a stream with cached headers at half its top rate, adds up to as
// many packets with new headers, and measures what the stream loses. It does so
// with the plugin running and with it stopped.
func (b *bench) overload() error {
	for _, codec := range pick(b, b.codecs, b.codecs[0]) {
		known, err := b.transitLoad(codec, headlineFanOut, headlineSize)
		if err != nil {
			return err
		}
		fresh, err := b.coldLoad(codec)
		if err != nil {
			return err
		}
		for _, frame := range fresh.frames {
			frame[len(frame)-1] = 1
		}
		for _, name := range []string{cached, socket} {
			if err := b.overloadOne(b.forwarders[name], codec.Info.Name, known, fresh); err != nil {
				return fmt.Errorf("%s %s: %w", name, codec.Info.Name, err)
			}
		}
	}
	return b.emptyCaches(cached, socket)
}

func (b *bench) overloadOne(c *forwarder, scheme string, known, fresh *load) error {
	top := &trial{forwarder: c, load: known, rate: &Rate{}}
	err := b.warm(c, known)
	for range b.rounds {
		err = errors.Join(err, pinned(func() error { return top.round(b.window) }))
	}
	if err != nil {
		return err
	}
	root, err := c.node.Client.Get(b.ctx, "/mrh/schemes")
	if err != nil {
		return err
	}
	plugin := int(root.GetMrh().GetSchemes().GetScheme(scheme).GetState().GetPid())
	half := median(top.rates) / float64(known.fanOut) / 2

	for _, signal := range []syscall.Signal{syscall.SIGCONT, syscall.SIGSTOP} {
		stream, unknown, before := c.generator(known), c.generator(fresh), c.copies()
		err := errors.Join(
			syscall.Kill(plugin, signal),
			pinned(func() error {
				return sendPaced(time.Second, pacedGenerator{stream, half}, pacedGenerator{unknown, half})
			}),
			syscall.Kill(plugin, syscall.SIGCONT))
		if err != nil {
			return err
		}
		time.Sleep(100 * time.Millisecond)
		c.settle()
		c.takeSamples()
		b.report.Overloads = append(b.report.Overloads, Overload{
			Forwarder: c.name, Scheme: scheme, PluginStopped: signal == syscall.SIGSTOP, TopRate: 2 * half,
			Sent: stream.sent, NewHeaders: unknown.sent, Lost: stream.sent*known.fanOut - (c.copies() - before),
		})
	}
	return nil
}

// latency times single packets, from before the system call that sends one to its last copy's sink.
func (b *bench) latency() error {
	plain := b.hostLoad(b.hub.Upstream(), headlineFanOut, headlineSize)
	trials := []*trial{b.newTrial(bridge, plain, Rate{}), b.newTrial(cloneOnly, plain, Rate{})}
	for _, codec := range b.codecs {
		l, err := b.transitLoad(codec, headlineFanOut, headlineSize)
		if err != nil {
			return err
		}
		for _, name := range []string{kernel, socket} {
			if err := b.warm(b.forwarders[name], l); err != nil {
				return err
			}
			trials = append(trials, b.newTrial(name, l, Rate{Scheme: codec.Info.Name}))
		}
	}
	times := map[*trial][]time.Duration{}
	for range b.rounds {
		for _, e := range trials {
			err := pinned(func() error {
				more, err := e.timePackets(1000)
				times[e] = append(times[e], more...)
				return err
			})
			if err != nil {
				return fmt.Errorf("%s: %w", e.name, err)
			}
		}
	}
	for _, e := range trials {
		sorted := slices.Sorted(slices.Values(times[e]))
		micros := func(percentile int) float64 { return float64(sorted[len(sorted)*percentile/100]) / 1e3 }
		b.report.Latencies = append(b.report.Latencies, Latency{e.name, e.rate.Scheme, micros(50), micros(99)})
	}
	return nil
}

func (e *trial) timePackets(n int) ([]time.Duration, error) {
	e.setTiming(1)
	defer e.setTiming(0)
	defer e.takeSamples()
	g := e.generator(e.load)
	var times []time.Duration
	for range n {
		var start unix.Timespec
		want := e.sinks.copies() + e.load.fanOut
		if err := errors.Join(unix.ClockGettime(unix.CLOCK_MONOTONIC, &start), g.send(1)); err != nil {
			return nil, err
		}
		for deadline := time.Now().Add(time.Second); ; {
			sleepBriefly() // also lets the forwarder go idle
			if e.sinks.copies() >= want {
				break
			} else if time.Now().After(deadline) {
				return nil, errors.New("a packet was lost")
			}
		}
		times = append(times, time.Duration(e.lastArrival()-start.Nano()))
	}
	return times, nil
}
