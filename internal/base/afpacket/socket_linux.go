// Package afpacket wraps Linux packet sockets and their memory-mapped rings, for the
// socket datapath and the membership querier.
package afpacket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Open returns a socket that never blocks, and receives nothing until it is
// bound. Its buffers are as large as asked for, or as the system allows.
func Open(bufferSize int) (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EPERM) {
		return 0, fmt.Errorf("opening a packet socket needs root or CAP_NET_RAW: %w", err)
	} else if err != nil {
		return 0, fmt.Errorf("open a packet socket: %w", err)
	}
	for forced, limited := range map[int]int{unix.SO_RCVBUFFORCE: unix.SO_RCVBUF, unix.SO_SNDBUFFORCE: unix.SO_SNDBUF} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, bufferSize) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, limited, bufferSize) // it caps, and does not fail
		}
	}
	return fd, nil
}

// Bind starts receiving a protocol's incoming frames, from one device or, with index 0, from all.
func Bind(fd int, protocol uint16, ifindex int) error {
	return errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: NetworkOrder(protocol), Ifindex: ifindex}))
}

// Write sends a frame on a device. It never waits, so a stalled device holds up no timer.
// It is no error that the device is down, or that the socket has been closed.
func Write(conn syscall.RawConn, ifindex int, frame []byte) (err error) {
	to := &unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: binary.NativeEndian.Uint16(frame[12:])}
	_ = conn.Control(func(fd uintptr) {
		// After a device has been down, the first call fails to say so, even if it is up again.
		if err = unix.Sendto(int(fd), OnWire(frame), 0, to); errors.Is(err, unix.ENETDOWN) {
			err = unix.Sendto(int(fd), OnWire(frame), 0, to)
		}
	})
	if errors.Is(err, unix.ENETDOWN) {
		return nil
	}
	return err
}

// IsLayer3 reports whether devices of a hardware type have no Ethernet header.
func IsLayer3(hardwareType uint16) bool {
	return hardwareType == unix.ARPHRD_NONE || hardwareType == unix.ARPHRD_IPGRE || hardwareType == unix.ARPHRD_IP6GRE
}

// FindIPHeader is the part of a filter that sets X to the offset of the IP header. It overwrites A.
// Loads relative to SKF_NET_OFF would not do: before Linux 6.15 they miss bytes in page fragments.
func FindIPHeader() []bpf.Instruction {
	return []bpf.Instruction{
		bpf.LoadConstant{Dst: bpf.RegX, Val: 0},
		bpf.LoadExtension{Num: bpf.ExtLinkLayerType},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ARPHRD_NONE, SkipTrue: 3},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ARPHRD_IPGRE, SkipTrue: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ARPHRD_IP6GRE, SkipTrue: 1},
		bpf.LoadConstant{Dst: bpf.RegX, Val: ethernetLen},
	}
}

// NetworkOrder returns an EtherType as the kernel's structures hold it.
func NetworkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}

// AllMulticast makes a device accept every group, until this is undone or the socket is closed.
func AllMulticast(fd, ifindex int, on bool) error {
	option := unix.PACKET_DROP_MEMBERSHIP
	if on {
		option = unix.PACKET_ADD_MEMBERSHIP
	}
	return unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, option, &unix.PacketMreq{Ifindex: int32(ifindex), Type: unix.PACKET_MR_ALLMULTI})
}

// Assemble returns a classic BPF program as the kernel takes it.
func Assemble(program []bpf.Instruction) ([]unix.SockFilter, error) {
	raw, err := bpf.Assemble(program)
	if err != nil {
		return nil, err
	}
	code := make([]unix.SockFilter, len(raw))
	for i, in := range raw {
		code[i] = unix.SockFilter{Code: in.Op, Jt: in.Jt, Jf: in.Jf, K: in.K}
	}
	return code, nil
}

// Filter replaces the socket's filter.
func Filter(fd int, program []bpf.Instruction) error {
	code, err := Assemble(program)
	if err != nil {
		return err
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(code)), Filter: &code[0]})
}
