//go:build linux

package main

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

// sampleEvery is SAMPLE_EVERY in the program.
const sampleEvery = 4093

// sinks count the copies that leave a router, and keep samples of them.
type sinks struct {
	objects bpfObjects
	mapped  []byte
	tallies []bpfTally // by CPU
	// samplers are packet sockets bound to one protocol each. Those see a frame only after
	// tc, so the copies that a sink discards cost them nothing.
	samplers []int
	names    map[int]string
	// senders holds a packet socket on each device for each generator.
	senders map[string][]int
}

// A sample is one copy, and the device that it arrived on.
type sample struct {
	device string
	frame  []byte
}

func openSinks(network *isolated.Network) (*sinks, error) {
	s := &sinks{names: map[int]string{}, senders: map[string][]int{}}
	spec, err := loadBpf()
	cpus, cpuErr := ebpf.PossibleCPU()
	if err = errors.Join(err, cpuErr); err != nil {
		return nil, err
	}
	spec.Maps["tally"].MaxEntries = uint32(cpus)
	if err := spec.LoadAndAssign(&s.objects, nil); err != nil {
		return nil, err
	}
	if s.mapped, err = unix.Mmap(s.objects.Tally.FD(), 0, cpus*int(unsafe.Sizeof(bpfTally{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return s, err
	}
	s.tallies = unsafe.Slice((*bpfTally)(unsafe.Pointer(&s.mapped[0])), cpus)
	for _, in := range network.Config.Interfaces {
		err = errors.Join(err, attach(network.Outside, in.Name, s.objects.Sink), network.Outside.Device(in.Name, func(l netlink.Link) error {
			s.names[l.Attrs().Index] = in.Name
			for range maxGenerators {
				fd, err := packetSocket(0, l.Attrs().Index)
				if s.senders[in.Name] = append(s.senders[in.Name], fd); err != nil {
					return err
				}
			}
			return nil
		}))
	}
	for _, protocol := range []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6} {
		err = errors.Join(err, network.Outside.Do(func() error {
			fd, err := packetSocket(protocol, 0)
			s.samplers = append(s.samplers, fd)
			return err
		}))
	}
	return s, err
}

func packetSocket(protocol uint16, ifindex int) (int, error) {
	fd, err := afpacket.Open(64 << 20)
	if err != nil {
		return -1, err
	}
	return fd, errors.Join(unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1), afpacket.Bind(fd, protocol, ifindex))
}

// copies returns how many have arrived, apart from overload traffic.
func (s *sinks) copies() int { return s.count(0) }

// count returns how many copies have arrived with a given last bit.
func (s *sinks) count(lastBit int) (sum int) {
	for cpu := range s.tallies {
		sum += int(atomic.LoadUint64(&s.tallies[cpu].Copies[lastBit]))
	}
	return sum
}

// settle waits until nothing arrives any more.
func (s *sinks) settle() {
	all := func() int { return s.count(0) + s.count(1) }
	for last := -1; last != all(); time.Sleep(25 * time.Millisecond) {
		last = all()
	}
}

// setTiming makes the sinks note when each copy arrives, with 1, or stop that, with 0.
func (s *sinks) setTiming(on uint64) {
	for cpu := range s.tallies {
		atomic.StoreUint64(&s.tallies[cpu].Timing, on)
	}
}

// lastArrival returns the monotonic clock's nanoseconds at the latest copy that was timed.
func (s *sinks) lastArrival() (ns int64) {
	for cpu := range s.tallies {
		ns = max(ns, int64(atomic.LoadUint64(&s.tallies[cpu].LastNs)))
	}
	return ns
}

func (s *sinks) takeSamples() []sample {
	var samples []sample
	buffer := make([]byte, 1<<16)
	for _, fd := range s.samplers {
		for {
			n, from, err := unix.Recvfrom(fd, buffer, unix.MSG_DONTWAIT)
			if err != nil {
				break
			}
			samples = append(samples, sample{s.names[from.(*unix.SockaddrLinklayer).Ifindex], slices.Clone(buffer[:n])})
		}
	}
	return samples
}

func (s *sinks) close() {
	var closing sync.WaitGroup
	for _, fd := range slices.Concat(append(slices.Collect(maps.Values(s.senders)), s.samplers)...) {
		closing.Go(func() { _ = unix.Close(fd) }) // each waits for an RCU grace period
	}
	closing.Wait()
	_ = unix.Munmap(s.mapped)
	_ = s.objects.Close()
}
