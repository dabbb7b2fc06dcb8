package thread

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// PollIdle is ppoll for a wait that is likely to be long. It hands the thread's processor back to Go's
// scheduler as it starts. Otherwise the runtime's monitor thread would wake some fifty times before it
// took the processor, which is most of what an idle node would cost. A nil timeout means none.
//
//go:nosplit
//go:norace
//go:nocheckptr
func PollIdle(events []unix.PollFd, timeout *unix.Timespec) {
	entersyscallblock()
	_, _, _ = syscall.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(unsafe.SliceData(events))), uintptr(len(events)), uintptr(unsafe.Pointer(timeout)), 0, 0, 0)
	exitsyscall()
}

// The runtime promises to keep these two for other packages (go.dev/issue/67401).

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()
