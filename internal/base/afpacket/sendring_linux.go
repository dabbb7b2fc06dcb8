package afpacket

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	sendSlots, sendSlotLen = 256, 2048
	sendVnetAt             = (unix.SizeofTpacket2Hdr + unix.TPACKET_ALIGNMENT - 1) &^ (unix.TPACKET_ALIGNMENT - 1)
	sendFrameAt            = sendVnetAt + VnetHeaderLen
	vnetHdrLenAt           = 2
	unsent                 = unix.TP_STATUS_SEND_REQUEST | unix.TP_STATUS_WRONG_FORMAT
)

// A SendRing is a socket's transmit ring, for one goroutine. All frames of one
// call go to one device, so the kernel reads no message header for each.
type SendRing struct {
	fd     int
	mapped []byte
	// next is the slot that the kernel will send first. added counts the filled slots from there on.
	next, added int
	request     unix.Ifreq
}

// MapSendRing gives a socket a transmit ring. The socket can then send in no other way.
func MapSendRing(fd int) (*SendRing, error) {
	if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1); err != nil {
		return nil, fmt.Errorf("map a transmit ring: %w", err)
	}
	mapped, err := mapSlots(fd, unix.PACKET_TX_RING, sendSlots, sendSlotLen)
	if err != nil {
		return nil, fmt.Errorf("map a transmit ring: %w", err)
	}
	return &SendRing{fd: fd, mapped: mapped}, nil
}

// slot returns the slot i places after the next one that the kernel will send.
func (r *SendRing) slot(i int) (*unix.Tpacket2Hdr, []byte) {
	b := r.mapped[(r.next+i)%sendSlots*sendSlotLen:][:sendSlotLen]
	return (*unix.Tpacket2Hdr)(unsafe.Pointer(&b[0])), b
}

// LongestFrame returns the longest frame that a device's MTU allows, or 0 if there is
// no such device. The kernel does not check frames from a ring against the MTU.
func (r *SendRing) LongestFrame(ifindex int) int {
	r.request.SetUint32(uint32(ifindex))
	if unix.IoctlIfreq(r.fd, unix.SIOCGIFNAME, &r.request) != nil || unix.IoctlIfreq(r.fd, unix.SIOCGIFMTU, &r.request) != nil {
		return 0
	}
	return ethernetLen + int(r.request.Uint32())
}

// Add copies a frame into the ring, unless it is too long, or a device still holds the slot.
func (r *SendRing) Add(frame []byte) bool {
	head, b := r.slot(r.added)
	if len(frame) > sendSlotLen-sendFrameAt || atomic.LoadUint32(&head.Status)&(unsent|unix.TP_STATUS_SENDING) != 0 {
		return false
	}
	// Declare the whole frame as header, so that the kernel copies it into the packet
	// buffer. It would pass any remainder by reference, which veth would then copy into a
	// new page.
	binary.NativeEndian.PutUint16(b[sendVnetAt+vnetHdrLenAt:], uint16(len(frame)))
	copy(b[sendFrameAt:], frame)
	// The kernel reads the ring only during Send, so this store need not be atomic.
	head.Len, head.Status = uint32(VnetHeaderLen+len(frame)), unix.TP_STATUS_SEND_REQUEST
	r.added++
	return true
}

// Send empties the ring, and returns how many of its frames were sent. It stops
// at the first that the device refuses, and never waits.
func (r *SendRing) Send(to *unix.RawSockaddrLinklayer) (sent int) {
	if r.added == 0 {
		return 0
	}
	// The result does not say how far the kernel got, but the slots do.
	_, _, _ = unix.RawSyscall6(unix.SYS_SENDTO, uintptr(r.fd), 0, 0, unix.MSG_DONTWAIT, uintptr(unsafe.Pointer(to)), unix.SizeofSockaddrLinklayer)
	for sent = r.added; sent > 0; sent-- {
		head, _ := r.slot(sent - 1)
		if atomic.LoadUint32(&head.Status)&unsent == 0 {
			break
		}
		atomic.StoreUint32(&head.Status, unix.TP_STATUS_AVAILABLE)
	}
	r.next, r.added = (r.next+sent)%sendSlots, 0
	return sent
}

// Close unmaps the ring.
func (r *SendRing) Close() { _ = unix.Munmap(r.mapped) }
