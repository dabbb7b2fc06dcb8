package membership

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// socketBuffer takes the large reports of many hosts, or a query for each of
// a few thousand groups.
const socketBuffer = 4 << 20

// A socket carries the IGMP and MLD frames of one device.
type socket struct {
	file *os.File
	conn syscall.RawConn
	ring *ring
}

func openSocket(index int) (*socket, error) {
	// With protocol 0 nothing arrives until the filter is on and the socket is bound.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	ring, err := newRing(fd)
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("map the receive ring: %w", err)
	}
	s := &socket{file: os.NewFile(uintptr(fd), "packet socket"), ring: ring}
	if s.conn, err = s.file.SyscallConn(); err == nil {
		err = setUp(fd, index)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func setUp(fd, index int) error {
	if err := attachFilter(fd); err != nil {
		return fmt.Errorf("attach the socket filter: %w", err)
	}
	// This spares the kernel a clone of each frame sent. Before Linux 4.20 the filter drops them.
	_ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	if err := cmp.Or(growBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF), growBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)); err != nil {
		return fmt.Errorf("size the socket buffers: %w", err)
	}
	// Only ETH_P_ALL sees a frame before tc does, and with its VLAN tag.
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	if err := unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: index}); err != nil {
		return fmt.Errorf("bind the packet socket: %w", err)
	}
	allMulticast := unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_ALLMULTI}
	if err := unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &allMulticast); err != nil {
		return fmt.Errorf("receive all multicast: %w", err)
	}
	return nil
}

// growBuffer settles for the system's limit where it may not exceed it, as in a user namespace.
func growBuffer(fd, forced, limited int) error {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, socketBuffer) == nil {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, limited, socketBuffer)
}

// attachFilter admits IGMP and MLD that arrive untagged and for this host.
func attachFilter(fd int) error {
	const ip, ipv6Len = ethernetLen, 40
	// Jump targets. A jump counts the instructions that it skips.
	const ipv6, icmp, accept, drop = 8, 17, 22, 23
	raw, err := bpf.Assemble([]bpf.Instruction{
		0: bpf.LoadExtension{Num: bpf.ExtType},
		1: bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: unix.PACKET_MULTICAST, SkipTrue: drop - 2},
		2: bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
		3: bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: drop - 4},
		4: bpf.LoadAbsolute{Off: 2 * macLen, Size: 2},
		5: bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.ETH_P_IP, SkipTrue: ipv6 - 6},
		6: bpf.LoadAbsolute{Off: ip + 9, Size: 1},
		7: bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_IGMP, SkipTrue: accept - 8, SkipFalse: drop - 8},

		ipv6: bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.ETH_P_IPV6, SkipTrue: drop - 9},
		9:    bpf.LoadConstant{Dst: bpf.RegX, Val: 0}, // the length of the hop-by-hop header
		10:   bpf.LoadAbsolute{Off: ip + 6, Size: 1},
		11:   bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_HOPOPTS, SkipTrue: icmp - 12},
		12:   bpf.LoadAbsolute{Off: ip + ipv6Len + 1, Size: 1},
		13:   bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: 1},
		14:   bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: 8},
		15:   bpf.TAX{},
		16:   bpf.LoadAbsolute{Off: ip + ipv6Len, Size: 1},

		icmp: bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_ICMPV6, SkipTrue: drop - 18},
		18:   bpf.LoadIndirect{Off: ip + ipv6Len, Size: 1},
		19:   bpf.JumpIf{Cond: bpf.JumpEqual, Val: mldV2Report, SkipTrue: accept - 20},
		20:   bpf.JumpIf{Cond: bpf.JumpLessThan, Val: mldQuery, SkipTrue: drop - 21},
		21:   bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: mldV1Done, SkipTrue: drop - 22},

		accept: bpf.RetConstant{Val: maxFrame},
		drop:   bpf.RetConstant{Val: 0},
	})
	if err != nil {
		return err
	}
	program := make([]unix.SockFilter, len(raw))
	for i, in := range raw {
		program[i] = unix.SockFilter{Code: in.Op, Jt: in.Jt, Jf: in.Jf, K: in.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

// read waits for a frame.
func (s *socket) read() (frame []byte, err error) {
	err = s.conn.Read(func(fd uintptr) (ok bool) {
		frame, ok = s.ring.take(int(fd))
		return ok
	})
	return frame, err
}

// write never waits: a stalled device must not hold up the timers. It is no
// error that the device has just gone down, or the socket been closed.
func (s *socket) write(frame []byte) (err error) {
	_ = s.conn.Control(func(fd uintptr) { _, err = transfer(unix.Write, int(fd), frame) })
	if errors.Is(err, unix.ENETDOWN) {
		return nil
	}
	return err
}

// transfer reads or writes. After a device has been down, the first call fails
// to say so, even if it is up again.
func transfer(call func(int, []byte) (int, error), fd int, b []byte) (int, error) {
	if n, err := call(fd, b); !errors.Is(err, unix.ENETDOWN) {
		return n, err
	}
	return call(fd, b)
}

// close ends a read. Closing the file waits for it, so the ring is then free.
func (s *socket) close() {
	s.file.Close()
	s.ring.close()
}
