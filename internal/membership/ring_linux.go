package membership

import (
	"cmp"
	"os"
	"slices"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	ringSlots = 4096
	slotSize  = 256
)

// A ring receives small frames. An older host sends one for each group, and
// without privilege a socket's buffer may hold only a few hundred, whereas a ring
// has no such limit. A frame too large for its slot waits in the buffer.
type ring struct {
	slots []byte
	next  int
	large []byte
}

// newRing uses version 2 of the kernel's ring, since version 3 keeps a timer running.
func newRing(fd int) (*ring, error) {
	const size = ringSlots * slotSize
	page := uint32(os.Getpagesize())
	layout := unix.TpacketReq{Block_size: page, Block_nr: size / page, Frame_size: slotSize, Frame_nr: ringSlots}
	if err := cmp.Or(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_COPY_THRESH, 1),
		unix.SetsockoptTpacketReq(fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &layout),
	); err != nil {
		return nil, err
	}
	slots, err := unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	return &ring{slots: slots, large: make([]byte, maxFrame)}, nil
}

// take returns a copy of the next frame, if there is one. A large frame that
// found the buffer full comes truncated, and so counts as refused.
func (r *ring) take(fd int) ([]byte, bool) {
	slot := r.slots[r.next*slotSize:][:slotSize]
	header := (*unix.Tpacket2Hdr)(unsafe.Pointer(&slot[0]))
	status := atomic.LoadUint32(&header.Status)
	if status&unix.TP_STATUS_USER == 0 {
		return nil, false
	}
	defer atomic.StoreUint32(&header.Status, unix.TP_STATUS_KERNEL)
	r.next = (r.next + 1) % ringSlots
	if status&unix.TP_STATUS_COPY != 0 {
		if n, err := transfer(unix.Read, fd, r.large); err == nil {
			return slices.Clone(r.large[:n]), true
		}
	}
	return slices.Clone(slot[header.Mac:][:header.Snaplen]), true
}

func (r *ring) close() { _ = unix.Munmap(r.slots) }
