package netdev

import (
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
)

const (
	sendBatch = 256
	sendRoom  = 256 << 10 // above the largest frame
	// shortestRun is how many frames for one device are worth a system call of their own.
	shortestRun = 16
)

// A Sender writes frames in batches, to any device. Each device gets its frames
// in order. It is for one goroutine.
type Sender struct {
	// Guard, if set, is held from the sending of frames until their fate has been reported.
	Guard sync.Locker

	fd     int
	batch  batch
	room   []byte
	queued []queuedFrame
	runs   []run
	report func(port fib.Port, frameLen int, sent bool)

	// The ring takes milliseconds to map, and most Senders never need it. So it
	// is mapped in the background, when the first long run comes.
	ringFD     int
	ring       atomic.Pointer[afpacket.SendRing]
	ringWanted bool
	mapping    sync.WaitGroup
}

type queuedFrame struct {
	data    []byte
	ifindex int
	port    fib.Port
	done    bool
}

// A run is the queued frames of one device, by position.
type run struct {
	ifindex int
	frames  []int
}

// OpenSender returns a Sender that calls report with the fate of each frame. Each device's frames are reported
// in order.
func OpenSender(report func(port fib.Port, frameLen int, sent bool)) (*Sender, error) {
	fd, err := afpacket.Open(socketBuffer)
	if err != nil {
		return nil, err
	}
	ringFD, err := afpacket.Open(socketBuffer)
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return &Sender{
		fd: fd, ringFD: ringFD, batch: newBatch(sendBatch), report: report,
		room: make([]byte, 0, sendRoom), queued: make([]queuedFrame, 0, sendBatch),
	}, nil
}

// Next queues a frame of n bytes for a device and returns it. The caller fills
// it in, from the Ethernet header on, before it calls the Sender again.
func (s *Sender) Next(port fib.Port, ifindex, n int) []byte {
	if len(s.queued) == sendBatch || len(s.room)+n > cap(s.room) {
		s.Flush()
	}
	start := len(s.room)
	s.room = s.room[:start+n]
	s.queued = append(s.queued, queuedFrame{data: s.room[start:], ifindex: ifindex, port: port})
	return s.room[start:]
}

// Flush sends the queued frames. It never waits for a device.
func (s *Sender) Flush() {
	if s.Guard != nil && len(s.queued) > 0 {
		s.Guard.Lock()
		defer s.Guard.Unlock()
	}
	if len(s.queued) >= shortestRun {
		for _, r := range s.findRuns() {
			if len(r.frames) >= shortestRun {
				s.sendRun(r)
			}
		}
		s.queued = slices.DeleteFunc(s.queued, func(f queuedFrame) bool { return f.done })
	}
	s.sendMessages()
	s.queued, s.room = s.queued[:0], s.room[:0]
}

// SendNow sends one frame ahead of the queued ones, without the Guard or a report. Any goroutine may call it.
func (s *Sender) SendNow(ifindex int, frame []byte) error {
	to := &unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: binary.NativeEndian.Uint16(frame[etherTypeAt:])}
	return unix.Sendto(s.fd, afpacket.OnWire(frame), unix.MSG_DONTWAIT, to)
}

func (s *Sender) findRuns() []run {
	s.runs = s.runs[:0]
	for i := range s.queued {
		ifindex := s.queued[i].ifindex
		at := slices.IndexFunc(s.runs, func(r run) bool { return r.ifindex == ifindex })
		if at < 0 {
			at = len(s.runs)
			s.runs = slices.Grow(s.runs, 1)[:at+1]
			s.runs[at] = run{ifindex, s.runs[at].frames[:0]}
		}
		s.runs[at].frames = append(s.runs[at].frames, i)
	}
	return s.runs
}

// sendRun sends as much of a run as the ring takes. The rest, including a frame that the
// device has just refused, is left for sendmmsg.
func (s *Sender) sendRun(r run) {
	ring := s.ring.Load()
	if ring == nil {
		s.mapRing()
		return
	}
	to, longest := s.queued[r.frames[0]].address(), ring.LongestFrame(r.ifindex)
	for _, i := range r.frames {
		if f := &s.queued[i]; len(f.data) > longest || f.address().Protocol != to.Protocol || !ring.Add(afpacket.OnWire(f.data)) {
			break
		}
	}
	for _, i := range r.frames[:ring.Send(&to)] {
		f := &s.queued[i]
		f.done = true
		s.report(f.port, len(f.data), true)
	}
}

func (s *Sender) mapRing() {
	if s.ringWanted {
		return
	}
	s.ringWanted = true
	s.mapping.Go(func() {
		ring, _ := afpacket.MapSendRing(s.ringFD) // without it, sending is only slower
		s.ring.Store(ring)
	})
}

func (f *queuedFrame) address() unix.RawSockaddrLinklayer {
	return unix.RawSockaddrLinklayer{Ifindex: int32(f.ifindex), Protocol: binary.NativeEndian.Uint16(f.data[etherTypeAt:])}
}

func (s *Sender) sendMessages() {
	for i := range s.queued {
		f := &s.queued[i]
		data := afpacket.OnWire(f.data)
		s.batch.addresses[i], s.batch.buffers[i].Base = f.address(), unsafe.SliceData(data)
		s.batch.buffers[i].SetLen(len(data))
	}
	for i := 0; i < len(s.queued); {
		n, errno := sendmmsg(s.fd, s.batch.messages[i:len(s.queued)])
		if errno != 0 {
			n = 1 // the call fails only on its first frame
		}
		for end := i + n; i < end; i++ {
			s.report(s.queued[i].port, len(s.queued[i].data), errno == 0)
		}
	}
}

// Close discards the queued frames.
func (s *Sender) Close() {
	s.mapping.Wait()
	if ring := s.ring.Load(); ring != nil {
		ring.Close()
	}
	// Each socket waits for an RCU grace period.
	var closing sync.WaitGroup
	closing.Go(func() { _ = unix.Close(s.ringFD) })
	_ = unix.Close(s.fd)
	closing.Wait()
}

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
