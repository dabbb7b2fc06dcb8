package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const (
	receiveBatch = 64
	// frameRoom takes a whole segmentation-offload frame. The odd size spreads
	// the buffers over the CPU's cache sets.
	frameRoom     = 65536 + 4096 + 192
	vnetHeaderLen = 10 // struct virtio_net_hdr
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
}

// A Receiver reads frames in batches, from every device.
type Receiver struct {
	file    *os.File
	conn    syscall.RawConn
	punted  bool
	lost    atomic.Uint64
	mu      sync.Mutex
	allmult map[int]bool
}

// OpenTap returns a Receiver that sees frames ahead of the tc hooks, on the
// devices that Watch names. It is the input of the socket datapath.
func OpenTap() (*Receiver, error) {
	return openReceiver(unix.ETH_P_ALL, tapFilter(nil, nil))
}

// OpenPunts returns the Receivers of what the kernel datapath leaves to user
// space. Unlike a tap, they cost the frames that stay in the kernel nothing.
func OpenPunts() ([]*Receiver, error) {
	var all []*Receiver
	for _, protocol := range []uint16{unix.ETH_P_IPV6, unix.ETH_P_IP} {
		r, err := openReceiver(protocol, puntFilter())
		if err != nil {
			for _, r := range all {
				r.Close()
			}
			return nil, err
		}
		r.punted = true
		all = append(all, r)
	}
	return all, nil
}

func openReceiver(protocol uint16, filter []bpf.Instruction) (*Receiver, error) {
	fd, err := packetSocket()
	if err != nil {
		return nil, err
	}
	growBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
	r := &Receiver{file: os.NewFile(uintptr(fd), "packet socket")}
	r.conn, err = r.file.SyscallConn()
	err = errors.Join(err,
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		attachFilter(fd, filter),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: networkOrder(protocol)}))
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("set up a packet socket: %w", err)
	}
	return r, nil
}

// Watch names the devices in use, by index. Customer devices accept every
// multicast group for as long as they are named and the Receiver is open.
func (r *Receiver) Watch(core, customer []int) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	var failed error
	err := r.conn.Control(func(socket uintptr) {
		fd := int(socket)
		if !r.punted {
			failed = attachFilter(fd, tapFilter(core, customer))
		}
		old := r.allmult
		r.allmult = map[int]bool{}
		for _, ifindex := range customer {
			if !old[ifindex] {
				if err := allMulticast(fd, unix.PACKET_ADD_MEMBERSHIP, ifindex); err != nil {
					failed = errors.Join(failed, err)
					continue
				}
			}
			r.allmult[ifindex] = true
			delete(old, ifindex)
		}
		for ifindex := range old {
			_ = allMulticast(fd, unix.PACKET_DROP_MEMBERSHIP, ifindex) // the device may be gone
		}
	})
	return errors.Join(err, failed)
}

func allMulticast(fd, option, ifindex int) error {
	return unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, option, &unix.PacketMreq{Ifindex: int32(ifindex), Type: unix.PACKET_MR_ALLMULTI})
}

// Run passes each batch of frames to handle until the Receiver is closed. The
// frames are handle's to change, and are overwritten once it returns.
func (r *Receiver) Run(handle func([]Frame)) error {
	// Mapped, so that only the pages that frames reach take memory.
	room, err := unix.Mmap(-1, 0, receiveBatch*frameRoom, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return fmt.Errorf("map receive buffers: %w", err)
	}
	defer unix.Munmap(room) //nolint:errcheck // it fails only for a range that is not mapped
	b := newBatch(receiveBatch)
	for i := range b.buffers {
		b.buffers[i].Base = &room[i*frameRoom]
		b.buffers[i].SetLen(frameRoom)
	}

	var (
		n      int
		errno  unix.Errno
		frames [receiveBatch]Frame
	)
	receive := func(fd uintptr) bool {
		n, errno = mmsg(unix.SYS_RECVMMSG, fd, b.messages)
		return errno != unix.EAGAIN
	}
	for r.conn.Read(receive) == nil {
		switch errno {
		case 0:
			for i := range n {
				frames[i] = readFrame(room[i*frameRoom:][:b.messages[i].len], int(b.addresses[i].Ifindex))
				b.messages[i].Namelen = unix.SizeofSockaddrLinklayer
			}
			handle(frames[:n])
		case unix.EINVAL: // an offload that the virtio header cannot express
			r.lost.Add(1)
		case unix.EINTR:
		default:
			return fmt.Errorf("receive: %w", errno)
		}
	}
	return nil
}

func readFrame(b []byte, ifindex int) Frame {
	f := Frame{Data: b[vnetHeaderLen:], Ifindex: ifindex}
	if b[0]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
		f.ChecksumStart, f.ChecksumOffset = int(binary.NativeEndian.Uint16(b[6:])), int(binary.NativeEndian.Uint16(b[8:]))
	}
	if b[1] == unix.VIRTIO_NET_HDR_GSO_UDP_L4 {
		f.SegmentSize = int(binary.NativeEndian.Uint16(b[4:]))
	}
	return f
}

// Lost returns how many frames the socket had to discard.
func (r *Receiver) Lost() uint64 {
	_ = r.conn.Control(func(fd uintptr) {
		// Reading the statistics resets them.
		if stats, err := unix.GetsockoptTpacketStats(int(fd), unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
			r.lost.Add(uint64(stats.Drops))
		}
	})
	return r.lost.Load()
}

// Close ends Run.
func (r *Receiver) Close() { _ = r.file.Close() }
