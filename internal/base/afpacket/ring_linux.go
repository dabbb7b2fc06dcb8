package afpacket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	blockLen = 64 << 10
	// largestFrame is the size of the largest frame that segmentation offload produces.
	largestFrame = 68 << 10
	// VnetHeaderLen is the size of struct virtio_net_hdr.
	VnetHeaderLen = 10
)

// A Ring is a socket's receive ring, for one goroutine. Unlike a socket buffer, it can
// be made large without privilege. It uses TPACKET_V2, because TPACKET_V3 delays
// frames until a block fills or a timer expires.
type Ring struct {
	fd              int
	mapped          []byte
	slotLen, prefix int
	// The slots from oldest up to next are taken and not yet released.
	oldest, next int
	large        []byte
	largeTaken   bool
}

type slot struct {
	unix.Tpacket2Hdr
	address unix.RawSockaddrLinklayer
}

// MapRing adds a receive ring to a socket that is not yet bound. slotLen must be a
// power of two. A frame too long for a slot is queued in the socket's buffer instead.
// prefix is the length of the virtio header, if the socket asked for one.
func MapRing(fd, slots, slotLen, prefix int) (*Ring, error) {
	if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_COPY_THRESH, 1); err != nil {
		return nil, fmt.Errorf("map a receive ring: %w", err)
	}
	mapped, err := mapSlots(fd, unix.PACKET_RX_RING, slots, slotLen)
	if err != nil {
		return nil, fmt.Errorf("map a receive ring: %w", err)
	}
	return &Ring{fd: fd, mapped: mapped, slotLen: slotLen, prefix: prefix}, nil
}

// mapSlots gives a socket a ring of either kind. The kernel waits for an RCU grace period in doing so.
func mapSlots(fd, kind, slots, slotLen int) ([]byte, error) {
	size := slots * slotLen
	err := errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2),
		unix.SetsockoptTpacketReq(fd, unix.SOL_PACKET, kind, &unix.TpacketReq{
			Block_size: blockLen, Block_nr: uint32(size / blockLen), Frame_size: uint32(slotLen), Frame_nr: uint32(slots),
		}))
	if err != nil {
		return nil, err
	}
	return unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

func (r *Ring) slot(offset int) *slot { return (*slot)(unsafe.Pointer(&r.mapped[offset])) }

func (r *Ring) after(offset int) int {
	if offset += r.slotLen; offset < len(r.mapped) {
		return offset
	}
	return 0
}

// Take returns the next frame, with its prefix, and the device that it came from.
// It is valid until Release, which must come before the whole ring is taken. The
// frame is nil if it was lost because the socket's buffer was full.
func (r *Ring) Take() (frame []byte, ifindex int, ok bool) {
	s := r.slot(r.next)
	status := atomic.LoadUint32(&s.Status)
	switch {
	case status&unix.TP_STATUS_USER == 0, status&unix.TP_STATUS_COPY != 0 && r.largeTaken:
		return nil, 0, false
	case status&unix.TP_STATUS_COPY != 0:
		frame = r.takeLarge()
	case s.Snaplen == s.Len:
		// The kernel leaves at least 16 bytes for a link-layer header.
		frame = r.mapped[r.next:][int(s.Mac)-r.prefix-ethernetLen : uint32(s.Mac)+s.Snaplen]
	}
	if frame != nil && IsLayer3(s.address.Hatype) {
		r.addEthernet(frame)
	} else if frame != nil {
		frame = frame[ethernetLen:]
	}
	r.next = r.after(r.next)
	return frame, int(s.address.Ifindex), true
}

// addEthernet moves the prefix into the spare bytes before it, and puts a stand-in header behind it.
func (r *Ring) addEthernet(b []byte) {
	const checksumStartAt = 6
	copy(b[:r.prefix], b[ethernetLen:])
	PutStandIn(b[r.prefix:])
	if r.prefix == VnetHeaderLen {
		binary.NativeEndian.PutUint16(b[checksumStartAt:], binary.NativeEndian.Uint16(b[checksumStartAt:])+ethernetLen)
	}
}

// Waiting reports whether there is a frame that has not been taken.
func (r *Ring) Waiting() bool {
	return atomic.LoadUint32(&r.slot(r.next).Status)&unix.TP_STATUS_USER != 0
}

// takeLarge returns the frame with spare bytes before it, for an Ethernet header.
func (r *Ring) takeLarge() []byte {
	if r.large == nil {
		r.large = make([]byte, largestFrame)
	}
	n, err := unix.Read(r.fd, r.large[ethernetLen:])
	if errors.Is(err, unix.ENETDOWN) { // left from when the device was down; the frame is still queued
		n, err = unix.Read(r.fd, r.large[ethernetLen:])
	}
	if err != nil {
		return nil
	}
	r.largeTaken = true
	return r.large[:ethernetLen+n]
}

// Release gives the taken slots back to the kernel.
func (r *Ring) Release() {
	for ; r.oldest != r.next; r.oldest = r.after(r.oldest) {
		atomic.StoreUint32(&r.slot(r.oldest).Status, unix.TP_STATUS_KERNEL)
	}
	r.largeTaken = false
}

// Close unmaps the ring.
func (r *Ring) Close() { _ = unix.Munmap(r.mapped) }
