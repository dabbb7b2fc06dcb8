//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
)

const memoryHeaders = 10_000_000

// The names of the two totals among the figures.
const (
	afterOneHeader   = "after one header"
	afterManyHeaders = "after ten million headers"
)

// memory measures a fresh transit node with its default cache, after one header and after
// ten million different ones, of which each scheme has an equal share.
func (b *bench) memory() error {
	return b.withFresh(b.hub, []string{kernel}, func(b *bench) error {
		return b.inKernel(func() error {
			for i, codec := range b.codecs {
				l, err := b.coldLoad(codec)
				if err == nil && i == 0 {
					err = errors.Join(b.forwardAll(l, 1), b.addMemory(afterOneHeader))
				}
				if err = cmp.Or(err, b.ctx.Err()); err == nil {
					err = errors.Join(b.forwardAll(l, (memoryHeaders-1)/len(b.codecs)+1), b.forwarders[kernel].verify(l))
				}
				if err != nil {
					return fmt.Errorf("%s: %w", codec.Info.Name, err)
				}
			}
			return b.addMemory(afterManyHeaders)
		})
	})
}

// forwardAll sends n packets to the kernel datapath, and fails unless every copy arrives.
func (b *bench) forwardAll(l *load, n int) error {
	c := b.forwarders[kernel]
	g, before := c.generator(l), c.copies()
	err := pinned(func() (err error) {
		for err == nil && g.sent < n {
			err = g.send(min(generatorBatch, n-g.sent))
		}
		return err
	})
	if err = errors.Join(err, c.drain()); err == nil && c.copies()-before != n*l.fanOut {
		err = fmt.Errorf("%d copies of %d packets, at a fan-out of %d", c.copies()-before, n, l.fanOut)
	}
	return err
}

// addMemory reports the kernel datapath's node's memory. The total counts twice what its processes share, or map from eBPF.
func (b *bench) addMemory(when string) error {
	pids := b.forwarders[kernel].pids
	node, nodeErr := memoryOf(pids[0], "VmRSS")
	maps, err := mapMemoryOf(pids[0])
	var plugins float64
	for _, pid := range pids[1:] {
		size, sizeErr := memoryOf(pid, "VmRSS")
		plugins, err = plugins+size, errors.Join(err, sizeErr)
	}
	b.report.add("memory", when+": the node", node, "MB")
	b.report.add("memory", when+": its plugins", plugins, "MB")
	b.report.add("memory", when+": its eBPF maps", maps, "MB")
	b.report.add("memory", when, node+plugins+maps, "MB")
	return errors.Join(nodeErr, err)
}

// memoryOf returns a line of a process's status in MB.
func memoryOf(pid int, key string) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	var kibibytes float64
	_, rest, _ := strings.Cut(string(status), key+":")
	_, err = fmt.Sscan(rest, &kibibytes)
	return kibibytes * 1024 / 1e6, err
}

// mapMemoryOf returns the MB that the kernel holds for a process's eBPF maps.
func mapMemoryOf(pid int) (float64, error) {
	ids, err := mapsOf(pid)
	if err != nil || len(ids) == 0 {
		return 0, cmp.Or(err, errors.New("the node has no eBPF map"))
	}
	var sum uint64
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			return 0, err
		}
		info, err := m.Info()
		if err = errors.Join(err, m.Close()); err != nil {
			return 0, err
		}
		size, known := info.Memlock()
		if !known && info.Type != ebpf.LPMTrie { // an empty trie has none
			return 0, fmt.Errorf("the kernel does not give the size of map %s", info.Name)
		}
		sum += size
	}
	return float64(sum) / 1e6, nil
}

var bpfObjectID = regexp.MustCompile(`(?m)^(map|prog)_id:\s+(\d+)$`)

// mapsOf returns the maps that a process has open, and those that its programs use.
func mapsOf(pid int) ([]ebpf.MapID, error) {
	var ids []ebpf.MapID
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", pid)) // the pattern is sound
	for _, path := range descriptors {
		text, _ := os.ReadFile(path) // one that has closed since holds nothing
		match := bpfObjectID.FindStringSubmatch(string(text))
		if match == nil {
			continue
		}
		id, _ := strconv.ParseUint(match[2], 10, 32) // the kernel's ids fit
		if match[1] == "map" {
			ids = append(ids, ebpf.MapID(id))
			continue
		}
		program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
		if err != nil {
			return nil, err
		}
		info, err := program.Info()
		if err = errors.Join(err, program.Close()); err != nil {
			return nil, err
		}
		used, _ := info.MapIDs()
		ids = append(ids, used...)
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}
