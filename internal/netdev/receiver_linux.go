package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/mrh-nos/mrh-nos/internal/base/thread"
)

// ReceiveBatch is the most frames that a Receiver hands over at once.
const ReceiveBatch = 64

const (
	// These are how many frames may wait.
	tapSlots, puntSlots = 8192, 4096
	// slotLen takes an ordinary frame with a long MRH.
	slotLen = 2048
	// socketBuffer takes the frames that are longer.
	socketBuffer = 16 << 20
)

// A Frame is a received Ethernet frame, with the work its sender left to a device.
type Frame struct {
	Data    []byte
	Ifindex int
	// ChecksumStart, if not zero, is where an unfinished Internet checksum starts.
	// Its field lies ChecksumOffset bytes further on.
	ChecksumStart, ChecksumOffset int
	// SegmentSize, if not zero, is the size of the UDP payloads to cut Data into.
	SegmentSize int
	// TCPSegmentSize is the same for TCP.
	TCPSegmentSize int
}

// A Receiver reads frames in batches, from every device.
type Receiver struct {
	socket int
	closed int // an eventfd, which Close signals
	ring   *afpacket.Ring
	// filterFor is nil if the filter does not depend on the devices.
	filterFor func(core, customer []int) program
	isTap     bool
	behind    bool
	lost      atomic.Uint64

	closing atomic.Bool
	running sync.Mutex // held by Run

	watching  sync.Mutex
	customers map[int]bool
}

// OpenTap returns a Receiver that sees frames ahead of the tc hooks, on the devices that Watch names.
func (s Size) OpenTap() (*Receiver, error) {
	return openWatching(unix.ETH_P_ALL, s.ringSlots(tapSlots), func(core, customer []int) program { return tapFilter(core, customer, true) })
}

// OpenSockets returns the Receivers of the socket datapath. MRH packets are tapped ahead of the tc hooks, where
// a guard discards them. Multicast is read after the tc hooks, so that the operator's filters apply.
func (s Size) OpenSockets() ([]*Receiver, error) {
	tap := func(core, customer []int) program { return tapFilter(core, customer, false) }
	return openAll(
		func() (*Receiver, error) { return openWatching(unix.ETH_P_ALL, s.ringSlots(tapSlots), tap) },
		func() (*Receiver, error) { return openWatching(unix.ETH_P_IP, s.ringSlots(puntSlots), multicastFilter) },
		func() (*Receiver, error) {
			return openWatching(unix.ETH_P_IPV6, s.ringSlots(puntSlots), multicastFilter)
		})
}

// OpenPunts returns the Receivers of what the kernel datapath leaves to user space. Unlike a
// tap, they cost the frames that stay in the kernel nothing.
func (s Size) OpenPunts() ([]*Receiver, error) {
	return openAll(
		func() (*Receiver, error) { return openReceiver(unix.ETH_P_IP, puntFilter(), s.ringSlots(puntSlots)) },
		func() (*Receiver, error) { return openReceiver(unix.ETH_P_IPV6, puntFilter(), s.ringSlots(puntSlots)) })
}

func openAll(opens ...func() (*Receiver, error)) ([]*Receiver, error) {
	var all []*Receiver
	for _, open := range opens {
		r, err := open()
		if err != nil {
			for _, r := range all {
				r.Close()
			}
			return nil, err
		}
		all = append(all, r)
	}
	return all, nil
}

func openWatching(protocol uint16, slots int, filterFor func(core, customer []int) program) (*Receiver, error) {
	r, err := openReceiver(protocol, filterFor(nil, nil), slots)
	if err == nil {
		r.filterFor = filterFor
	}
	return r, err
}

func openReceiver(protocol uint16, filter program, slots int) (*Receiver, error) {
	fd, err := afpacket.Open(socketBuffer)
	if err != nil {
		return nil, err
	}
	r := &Receiver{socket: fd, isTap: protocol == unix.ETH_P_ALL}
	r.closed, err = unix.Eventfd(0, unix.EFD_CLOEXEC)
	err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1), afpacket.Filter(fd, filter))
	if err == nil {
		r.ring, err = afpacket.MapRing(fd, slots, slotLen, afpacket.VnetHeaderLen)
	}
	if err == nil {
		err = afpacket.Bind(fd, protocol, 0)
	}
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("set up a packet socket: %w", err)
	}
	return r, nil
}

// Watch names the devices in use, by index. Customer devices accept every
// multicast group for as long as they are named and the Receiver is open.
func (r *Receiver) Watch(core, customer []int) (err error) {
	r.watching.Lock()
	defer r.watching.Unlock()
	if r.filterFor != nil {
		err = afpacket.Filter(r.socket, r.filterFor(core, customer))
	}
	old := r.customers
	r.customers = map[int]bool{}
	for _, ifindex := range customer {
		if !old[ifindex] {
			if failed := afpacket.AllMulticast(r.socket, ifindex, true); failed != nil {
				err = errors.Join(err, failed)
				continue
			}
		}
		r.customers[ifindex] = true
		delete(old, ifindex)
	}
	for ifindex := range old {
		_ = afpacket.AllMulticast(r.socket, ifindex, false) // the device may be gone
	}
	return err
}

// Run passes each batch of frames to handle until the Receiver is closed. The
// frames are handle's to change, and are overwritten once it returns.
func (r *Receiver) Run(handle func([]Frame)) {
	r.running.Lock()
	defer r.running.Unlock()
	frames := make([]Frame, 0, ReceiveBatch)
	// This polls by itself, because the runtime's poller would wake a thread for every frame that arrives while
	// this one is busy.
	events := []unix.PollFd{{Fd: int32(r.socket), Events: unix.POLLIN}, {Fd: int32(r.closed), Events: unix.POLLIN}}
	// After streamWakeups short waits in a row, a stream is running. The goroutine then keeps its Go processor
	// while it waits.
	const streamWakeups, streamPause = 16, 10 * time.Millisecond
	for wakeups := 0; !r.closing.Load(); {
		if frames = r.take(frames[:0]); len(frames) > 0 {
			handle(frames)
		}
		if r.ring.Release(); len(frames) > 0 {
			continue
		}
		start := time.Now()
		if wakeups < streamWakeups {
			thread.PollIdle(events, nil)
		} else {
			_, _ = unix.Poll(events, -1) // if interrupted, the loop polls again
		}
		if wakeups++; time.Since(start) > streamPause {
			wakeups = 0
		}
	}
}

// IsTap reports whether the Receiver sees frames ahead of the tc hooks.
func (r *Receiver) IsTap() bool { return r.isTap }

// Behind reports whether more frames wait in the ring. That can be so even after a short batch. Only Run's
// handler may call it.
func (r *Receiver) Behind() bool { return r.behind }

func (r *Receiver) take(frames []Frame) []Frame {
	for range ReceiveBatch {
		data, ifindex, ok := r.ring.Take()
		if !ok {
			break
		}
		if data == nil {
			r.lost.Add(1)
		} else {
			frames = append(frames, readFrame(data, ifindex))
		}
	}
	r.behind = r.ring.Waiting()
	return frames
}

func readFrame(b []byte, ifindex int) Frame {
	f := Frame{Data: b[afpacket.VnetHeaderLen:], Ifindex: ifindex}
	if b[0]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
		f.ChecksumStart, f.ChecksumOffset = int(binary.NativeEndian.Uint16(b[6:])), int(binary.NativeEndian.Uint16(b[8:]))
	}
	switch size := int(binary.NativeEndian.Uint16(b[4:])); b[1] &^ unix.VIRTIO_NET_HDR_GSO_ECN {
	case unix.VIRTIO_NET_HDR_GSO_UDP_L4:
		f.SegmentSize = size
	case unix.VIRTIO_NET_HDR_GSO_TCPV4, unix.VIRTIO_NET_HDR_GSO_TCPV6:
		f.TCPSegmentSize = size
	}
	return f
}

// Lost returns how many frames the socket had to discard: for lack of room, or because a virtio
// header cannot describe their offload, as with UDP fragmentation offload.
func (r *Receiver) Lost() uint64 {
	// Reading the statistics resets them.
	if stats, err := unix.GetsockoptTpacketStats(r.socket, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		r.lost.Add(uint64(stats.Drops))
	}
	return r.lost.Load()
}

// Close ends Run, and waits for it. No other method may be called afterwards.
func (r *Receiver) Close() {
	r.closing.Store(true)
	_, _ = unix.Write(r.closed, binary.NativeEndian.AppendUint64(nil, 1))
	r.running.Lock()
	defer r.running.Unlock()
	if r.ring != nil {
		r.ring.Close()
	}
	_, _ = unix.Close(r.socket), unix.Close(r.closed)
}
