// Package netns creates network namespaces, connects them with veth pairs, and runs
// code and processes in them. The namespaces are unnamed, so they disappear with the
// last process that holds them.
package netns

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"github.com/vishvananda/netns"
)

// A Namespace is the path of a network namespace under /proc. It is valid, for
// any process of the same user, while the Set that created it is open.
type Namespace string

// A Set holds namespaces open. The zero Set is ready for use.
type Set struct {
	handles []netns.NsHandle
}

// New returns a namespace with its loopback up. It generates no IPv6 addresses of its
// own, and those added to it are usable at once, without duplicate address detection.
func (s *Set) New() (Namespace, error) {
	var handle netns.NsHandle
	err := onLockedThread(func() (err error) {
		handle, err = netns.New()
		return err
	})
	if err != nil {
		return "", fmt.Errorf("make a network namespace: %w", err)
	}
	s.handles = append(s.handles, handle)
	ns := Namespace(fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), handle))
	return ns, errors.Join(
		ns.Sysctl("ipv6/conf/default/addr_gen_mode", "1"),
		ns.Sysctl("ipv6/conf/default/accept_dad", "0"),
		ns.Sysctl("ipv6/conf/default/router_solicitations", "0"),
		ns.Sysctl("ipv6/conf/default/ndisc_notify", "1"),
		ns.Sysctl("ipv4/conf/all/rp_filter", "0"), // a namespace inherits the machine's, and no device can lower it
		ns.Up("lo"))
}

// Close releases the namespaces.
func (s *Set) Close() {
	for _, h := range s.handles {
		_ = h.Close()
	}
	s.handles = nil
}

// Do runs f on a thread inside the namespace. Sockets and processes that f
// opens belong to it, but goroutines that f starts do not.
func (ns Namespace) Do(f func() error) error {
	handle, err := netns.GetFromPath(string(ns))
	if err != nil {
		return fmt.Errorf("open a network namespace: %w", err)
	}
	defer handle.Close()
	return onLockedThread(func() error {
		if err := netns.Set(handle); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return f()
	})
}

// onLockedThread runs f on a locked thread, and then restores the thread's namespace,
// which f may change.
func onLockedThread(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		original, err := netns.Get()
		if err != nil {
			result <- err
			return
		}
		defer original.Close()
		err = f()
		// If the namespace cannot be restored, leave the thread locked, so that it ends with
		// the goroutine.
		if netns.Set(original) == nil {
			runtime.UnlockOSThread()
		}
		result <- err
	}()
	return <-result
}

// Sysctl sets a key below /proc/sys/net.
func (ns Namespace) Sysctl(key, value string) error {
	return ns.Do(func() error { return os.WriteFile(filepath.Join("/proc/sys/net", key), []byte(value), 0) })
}
