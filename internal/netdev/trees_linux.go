package netdev

import (
	"encoding/binary"
	"fmt"
	"math"
	"net"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
)

// noOffset lies in no chunk, so the program passes its tree's packets to user space.
const noOffset = math.MaxUint32

// treeTable mirrors the trees map.
type treeTable struct {
	byRange fib.RangeTable[*treeEntry]
	masked  []fib.Lengths // that the program has masks for
	pool    slotPool
}

type treeEntry struct {
	slot uint32 // of its counters
	block
}

// SetRange makes the kernel send these copies for each datagram that matches a range, as in
// a fib.RangeTable, or leave those to user space if the copies do not fit. Every datagram
// takes either the old copies or the new ones.
func (k *Kernel) SetRange(r fib.Range, copies []fib.Copy) error {
	return k.SetRangeWithMTU(r, copies, math.MaxUint16)
}

// SetRangeWithMTU is like SetRange, but also leaves to user space what does not fit a link further on.
func (k *Kernel) SetRangeWithMTU(r fib.Range, copies []fib.Copy, pathMTU int) error {
	return k.setRange(r, copies, pathMTU, Fits(nil, copies))
}

// PuntRange is like SetRange, but leaves the datagrams to user space.
func (k *Kernel) PuntRange(r fib.Range) error { return k.setRange(r, nil, 0, false) }

func (k *Kernel) setRange(r fib.Range, copies []fib.Copy, pathMTU int, inKernel bool) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	old := k.trees.byRange.Get(r)
	next := &treeEntry{block: block{offset: noOffset}}
	if old != nil {
		next.slot = old.slot
	} else if slot, ok := k.trees.pool.take(bpfLimitMAX_TREES); ok {
		next.slot, k.shared.Trees[slot] = slot, bpfTraffic{}
	} else {
		return fmt.Errorf("store the tree of %s: the kernel's table is full", r)
	}

	if inKernel {
		k.storeTreeList(next, r, copies, pathMTU)
	}
	if err := k.objects.Trees.Put(rangeKey(r), next.offset); err != nil {
		k.retireTreeList(next)
		if old == nil {
			k.trees.pool.put(next.slot)
		}
		return fmt.Errorf("store the tree of %s: %w", r, err)
	}
	k.trees.byRange.Set(r, next)
	k.publishMasks()
	k.retireTreeList(old)
	return nil
}

func (k *Kernel) storeTreeList(e *treeEntry, r fib.Range, copies []fib.Copy, pathMTU int) {
	nextHeader := uint8(unix.IPPROTO_IPV6)
	if r.Group.Addr().Is4() {
		nextHeader = unix.IPPROTO_IPIP
	}
	list := &replicationList{match: rangeKey(r), copies: copies, nextHeader: nextHeader, tree: uint16(e.slot), pathMTU: uint16(pathMTU)}
	if b, err := k.memory.store(list, false); err == nil {
		e.block = b
	}
}

func (k *Kernel) retireTreeList(e *treeEntry) {
	if e != nil && e.offset != noOffset {
		k.retire(e.block)
	}
}

// publishMasks tells the program which prefix lengths to try. The caller holds mu.
func (k *Kernel) publishMasks() {
	lengths := k.trees.byRange.Lengths()
	if slices.Equal(lengths, k.trees.masked) {
		return
	}
	slot := k.maskSlots.take()
	all := &k.shared.RangeMasks[slot]
	all.Count, k.trees.masked = uint64(len(lengths)), lengths
	for i, l := range lengths[:min(len(lengths), len(all.Masks))] {
		mask := &all.Masks[i]
		mask.Flow.Source, mask.Flow.Group, mask.Lengths = maskWords(l.Source), maskWords(l.Group), lengthsWord(l)
	}
	k.publish(&k.maskSlots, &k.shared.RangeMasksSlot, slot)
}

func maskWords(length uint8) (words [4]uint32) {
	mask := net.CIDRMask(int(length), 128)
	for i := range words {
		words[i] = binary.NativeEndian.Uint32(mask[4*i:])
	}
	return words
}

func lengthsWord(l fib.Lengths) uint64 { return uint64(l.Group)<<8 | uint64(l.Source) }

// rangeKey returns a struct range.
func rangeKey(r fib.Range) []byte {
	return binary.NativeEndian.AppendUint64(flowKey(fib.Flow{Source: r.Source.Addr(), Group: r.Group.Addr()}), lengthsWord(r.Lengths()))
}

// DeleteRange undoes SetRange or PuntRange.
func (k *Kernel) DeleteRange(r fib.Range) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if e := k.trees.byRange.Get(r); e != nil {
		_ = k.objects.Trees.Delete(rangeKey(r)) // it is there, and deleting allocates nothing
		k.trees.byRange.Delete(r)
		k.publishMasks()
		k.retireTreeList(e)
		k.trees.pool.put(e.slot)
	}
}

// EnteredRange returns the datagrams that the kernel sent into a range's tree.
func (k *Kernel) EnteredRange(r fib.Range) Traffic {
	k.mu.Lock()
	defer k.mu.Unlock()
	e := k.trees.byRange.Get(r)
	if e == nil {
		return Traffic{}
	}
	return k.shared.Trees[e.slot].read()
}

// A slotPool hands out numbers. It reuses freed ones before it takes a new one.
type slotPool struct {
	next uint32
	free []uint32
}

func (p *slotPool) take(limit bpfLimit) (uint32, bool) {
	if n := len(p.free); n > 0 {
		slot := p.free[n-1]
		p.free = p.free[:n-1]
		return slot, true
	}
	if p.next == uint32(limit) {
		return 0, false
	}
	p.next++
	return p.next - 1, true
}

func (p *slotPool) put(slot uint32) { p.free = append(p.free, slot) }
