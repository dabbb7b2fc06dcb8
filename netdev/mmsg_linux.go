package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An mmsghdr is one message of recvmmsg(2) or sendmmsg(2).
type mmsghdr struct {
	unix.Msghdr
	len uint32
}

// A batch is the system call arguments for a fixed number of frames.
type batch struct {
	messages  []mmsghdr
	buffers   []unix.Iovec
	addresses []unix.RawSockaddrLinklayer
}

func newBatch(n int) batch {
	b := batch{make([]mmsghdr, n), make([]unix.Iovec, n), make([]unix.RawSockaddrLinklayer, n)}
	for i := range b.messages {
		m := &b.messages[i]
		m.Name, m.Namelen = (*byte)(unsafe.Pointer(&b.addresses[i])), unix.SizeofSockaddrLinklayer
		m.Iov = &b.buffers[i]
		m.SetIovlen(1)
	}
	return b
}

// mmsg makes the call without telling the scheduler, as it never blocks.
func mmsg(trap, fd uintptr, messages []mmsghdr) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	return int(n), errno
}

// packetSocket returns a socket that receives nothing until it is bound.
func packetSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EPERM) {
		return 0, fmt.Errorf("opening a packet socket needs root or CAP_NET_RAW: %w", err)
	} else if err != nil {
		return 0, fmt.Errorf("open a packet socket: %w", err)
	}
	return fd, nil
}

// growBuffer asks for a large socket buffer, and settles for the system's limit.
func growBuffer(fd, force, plain int) {
	const size = 16 << 20
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, force, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, size)
	}
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}
