package netdev

import (
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A kept program is attached without a link. The device then holds it and its maps, and it
// outlives the process.

// Keep makes the datapath that Kernel.Attach puts into the hook outlive this process, unless
// the hook is closed. Call it before Attach.
func (h *Hook) Keep() { h.keeps = true }

// Leave gives up the device, and leaves a kept datapath running on it.
func (h *Hook) Leave() {
	if h.datapath != nil {
		_ = h.datapath.Close()
	}
	_ = h.kept.Close()
	_ = h.lock.Close()
}

// attachKept marks the program first, so that no crash leaves one that the next node cannot find.
func (h *Hook) attachKept(program *ebpf.Program) error {
	info, err := program.Info()
	if err != nil {
		return err
	}
	id, _ := info.ID() // every kernel with tcx has ids
	if err := h.mark(marker{keptProgram, uint32(id)}); err != nil {
		return err
	}
	clone, err := program.Clone() // replacing it takes a descriptor, and its owner may close theirs
	if err != nil {
		return err
	}
	anchor := link.Head()
	if h.kept != nil {
		anchor = link.ReplaceProgram(h.kept)
	}
	err = link.RawAttachProgram(link.RawAttachProgramOptions{Target: h.ifindex, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: anchor})
	if err != nil {
		return errors.Join(err, clone.Close())
	}
	_ = h.kept.Close()
	h.kept, h.keptID = clone, id
	return nil
}

// detachKept removes every kept program but one, or all if that is 0.
func (h *Hook) detachKept(except ebpf.ProgramID) error {
	for _, m := range slices.Clone(h.markers) {
		if m.kind != keptProgram || m.value == uint32(except) {
			continue
		}
		err := detach(h.ifindex, ebpf.ProgramID(m.value))
		for tries := 1; errors.Is(err, unix.ESTALE) && tries < maxDetachTries; tries++ {
			err = detach(h.ifindex, ebpf.ProgramID(m.value))
		}
		if err != nil {
			return fmt.Errorf("detach the kept datapath: %w", err)
		}
		h.unmark(m)
	}
	return nil
}

const maxDetachTries = 5

// detach removes a program, if it is attached. Opening a program by its id needs CAP_SYS_ADMIN,
// so this names its position instead. It fails with ESTALE if the positions changed meanwhile.
func detach(ifindex int, id ebpf.ProgramID) error {
	attached, err := link.QueryPrograms(link.QueryOptions{Target: ifindex, Attach: ebpf.AttachTCXIngress})
	if err != nil {
		return err
	}
	i := slices.IndexFunc(attached.Programs, func(p link.AttachedProgram) bool { return p.ID == id })
	if i < 0 {
		return nil
	}
	// Package link cannot detach without a descriptor. With no neighbor, "before" means the first.
	attr := struct {
		ifindex, program, attachType, flags, replace, neighbor uint32
		revision                                               uint64
	}{ifindex: uint32(ifindex), attachType: unix.BPF_TCX_INGRESS, flags: unix.BPF_F_BEFORE, revision: attached.Revision}
	if i > 0 {
		attr.flags, attr.neighbor = unix.BPF_F_AFTER|unix.BPF_F_ID, uint32(attached.Programs[i-1].ID)
	}
	if _, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_DETACH, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr)); errno != 0 {
		return errno
	}
	return nil
}

// KeepAllMulticast sets the device's allmulticast flag, or undoes that. A Receiver's request for
// every group ends with its process, and the device would then filter out a kept datapath's input.
func (h *Hook) KeepAllMulticast(on bool) error {
	if !on && !slices.Contains(h.markers, setAllMulticast) {
		return nil
	}
	device, err := netlink.LinkByIndex(h.ifindex)
	switch {
	case err != nil:
	case !on:
		if err = netlink.LinkSetAllmulticastOff(device); err == nil {
			h.unmark(setAllMulticast)
		}
	case device.Attrs().RawFlags&unix.IFF_ALLMULTI == 0:
		if err = h.mark(setAllMulticast); err == nil {
			err = netlink.LinkSetAllmulticastOn(device)
		}
	}
	if err != nil {
		return fmt.Errorf("change the allmulticast flag: %w", err)
	}
	return nil
}

// removeKept undoes all that the markers record.
func (h *Hook) removeKept() error {
	err := errors.Join(h.detachKept(0), h.KeepAllMulticast(false))
	if err == nil && slices.Contains(h.markers, addedQdisc) {
		h.ownQdisc = true
		h.unmark(addedQdisc)
	}
	return err
}

// HasKeptDatapath reports whether a device has a datapath that outlives its node.
func HasKeptDatapath(ifindex int) bool {
	return slices.ContainsFunc(readMarkers(ifindex), func(m marker) bool { return m.kind == keptProgram })
}
