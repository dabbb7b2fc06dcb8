package bfd

import (
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A standby sends for the sessions that are up while the Monitor's thread is late. On a busy machine
// any goroutine can be late by hundreds of milliseconds, whatever its thread's priority, because the
// garbage collector and the scheduler wait for other threads. So to the runtime, the standby is
// in one endless system call. It sleeps on a timer that a punctual Monitor always postpones.
//
// That takes go:linkname and unlocked reads, and plain Go is not enough. Two pairs of nodes ran BFD at
// 10 ms x 3 side by side for two minutes, each taking Sets of 2,000 NIFT entries without pause, on two
// cores with a load average of 12 to 25. The pair whose standby was an ordinary goroutine on a
// real-time thread lost its session 28 times. The pair with this standby never did.
type standby struct {
	socket, timer int
	// The standby thread reads the other fields without a lock. A frame that it sends in the middle of an
	// update has a bad checksum, so the neighbor discards it.
	stopped bool
	count   int
	rounds  int // how many more timer expirations it covers before it gives up on the Monitor
	slots   [sdk.MaxLinkNumber]struct {
		frame  [udpAt + udpLen + controlLen]byte
		length uintptr
		to     unix.RawSockaddrLinklayer
		every  uint32 // expirations of the timer
	}
}

// maxCover is how long the standby sends alone. A node that is late for longer is not just busy.
const maxCover = 3 * time.Second

// cover gives the standby the current packets, and sets its timer to just after due. It starts sending unless
// cover is called again by then.
func (s *standby) cover(entries []*entry, due time.Time) {
	covered := func(e *entry) bool { return e.State == Up && e.sendsPeriodically() }
	period, count := longestSleep, 0
	for _, e := range entries {
		if covered(e) {
			period = min(period, e.TransmitInterval)
		}
	}
	for _, e := range entries {
		if covered(e) && count < len(s.slots) {
			slot := &s.slots[count]
			var frame [len(slot.frame)]byte
			data := afpacket.OnWire(appendFrame(frame[:0], e.neighbor, e.path, e.control(0)))
			slot.length, slot.to = uintptr(copy(slot.frame[:], data)), linkAddress(e.neighbor)
			slot.every = uint32(e.TransmitInterval / period)
			count++
		}
	}
	s.count, s.rounds = count, int(maxCover/period)+1
	s.setTimer(max(time.Until(due), 0)+period/4, period)
}

func (s *standby) setTimer(first, period time.Duration) {
	times := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(first)), Interval: unix.NsecToTimespec(int64(period))}
	_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(s.timer), 0, uintptr(unsafe.Pointer(&times)), 0, 0, 0)
}

func (s *standby) stop() {
	s.stopped = true
	s.setTimer(1, 0)
}

// run needs a thread of its own. That gets the lowest real-time priority if RLIMIT_RTPRIO or root allows it.
func (s *standby) run() {
	_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0)
	s.repeat()
}

// Between entersyscallblock and exitsyscall, code must not allocate, store a pointer, panic or grow the stack.
//
//go:nosplit
//go:norace
//go:nocheckptr
func (s *standby) repeat() {
	var expirations uint64
	entersyscallblock()
	for round := uint32(0); !s.stopped; round++ {
		_, _, errno := syscall.RawSyscall6(unix.SYS_READ, uintptr(s.timer), uintptr(unsafe.Pointer(&expirations)), unsafe.Sizeof(expirations), 0, 0, 0)
		for i := 0; errno == 0 && !s.stopped && s.rounds > 0 && i < s.count && i < len(s.slots); i++ {
			if slot := &s.slots[i]; round%max(slot.every, 1) == 0 {
				_, _, _ = syscall.RawSyscall6(unix.SYS_SENDTO, uintptr(s.socket), uintptr(unsafe.Pointer(&slot.frame)), slot.length, 0,
					uintptr(unsafe.Pointer(&slot.to)), unix.SizeofSockaddrLinklayer)
			}
		}
		s.rounds--
	}
	exitsyscall()
}

// The runtime promises to keep these two for other packages (go.dev/issue/67401).

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()
