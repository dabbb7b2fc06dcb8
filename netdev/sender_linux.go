package netdev

import (
	"encoding/binary"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/afpacket"
)

const (
	sendBatch = 256
	sendRoom  = 128 << 10 // above the largest frame
)

// A Sender writes frames in batches, to any device. It is for one goroutine.
type Sender struct {
	fd     int
	batch  batch
	room   []byte
	ports  []fib.Port
	report func(port fib.Port, frameLen int, sent bool)
}

// OpenSender returns a Sender that calls report with the fate of each frame.
func OpenSender(report func(port fib.Port, frameLen int, sent bool)) (*Sender, error) {
	fd, err := afpacket.Open(socketBuffer)
	if err != nil {
		return nil, err
	}
	return &Sender{
		fd: fd, batch: newBatch(sendBatch), report: report,
		room: make([]byte, 0, sendRoom), ports: make([]fib.Port, 0, sendBatch),
	}, nil
}

// Next queues a frame of n bytes for a device and returns it. The caller fills
// it in, from the Ethernet header on, before it calls the Sender again.
func (s *Sender) Next(port fib.Port, ifindex, n int) []byte {
	if len(s.ports) == sendBatch || len(s.room)+n > cap(s.room) {
		s.Flush()
	}
	i, start := len(s.ports), len(s.room)
	s.ports, s.room = append(s.ports, port), s.room[:start+n]
	s.batch.addresses[i].Ifindex = int32(ifindex)
	s.batch.buffers[i].Base = &s.room[start]
	s.batch.buffers[i].SetLen(n)
	return s.room[start:]
}

// Flush sends the queued frames. It never waits for a device.
func (s *Sender) Flush() {
	rest := s.room
	for i := range s.ports {
		s.batch.addresses[i].Protocol = binary.NativeEndian.Uint16(rest[12:]) // the EtherType
		rest = rest[s.batch.buffers[i].Len:]
	}
	for i := 0; i < len(s.ports); {
		n, errno := sendmmsg(s.fd, s.batch.messages[i:len(s.ports)])
		if errno != 0 {
			n = 1 // the call fails only on its first frame
		}
		for end := i + n; i < end; i++ {
			s.report(s.ports[i], int(s.batch.buffers[i].Len), errno == 0)
		}
	}
	s.ports, s.room = s.ports[:0], s.room[:0]
}

// Close discards the queued frames.
func (s *Sender) Close() { _ = unix.Close(s.fd) }

// An mmsghdr is one message of sendmmsg(2).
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

// sendmmsg makes the call without telling the scheduler, as it never blocks.
func sendmmsg(fd int, messages []mmsghdr) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	return int(n), errno
}
