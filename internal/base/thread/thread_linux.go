// Package thread runs code that permanently changes the state of its operating system
// thread, or that blocks it for long.
package thread

import (
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

// Run calls f on a thread that runs nothing else and exits when f returns. It never
// uses the main thread, whose settings are reported as those of the whole process.
func Run(f func()) {
	var done sync.WaitGroup
	done.Go(func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			f()
			return
		}
		// This is the main thread. Keep it locked, so that the nested call gets another.
		defer runtime.UnlockOSThread()
		Run(f)
	})
	done.Wait()
}
