package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

const (
	// After a burst of changes, further ones are reported at this interval. The burst lets a short
	// sequence through at once, such as a new route and the answer of its gateway.
	changeBurst    = 10
	changeInterval = 50 * time.Millisecond
	// errorPause is how long a Watcher waits after an error before it reads again.
	errorPause = time.Second
)

// A Watcher notices changes of devices, addresses, IPv6 neighbors, and all that an IPv6
// route lookup depends on: routes, rules, nexthop objects and the devices' settings.
// It says only that something changed: reading the Stack afresh cannot go wrong
// when events are lost or reordered.
type Watcher struct {
	socket  eventSocket
	onError func(error)
	changes chan struct{}

	// mu guards these, and sending on changes.
	mu             sync.Mutex
	closed         bool
	focused        bool
	core, customer []int
	onDown         func(ifindex int)
}

type eventSocket interface {
	io.ReadCloser
	SetReadDeadline(time.Time) error
}

// OpenWatcher starts watching the current network namespace. It tells onError of each failure to
// read events. A Watcher outlasts such a failure, and takes it for a change.
func OpenWatcher(onError func(error)) (*Watcher, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	var groups uint32
	for _, group := range []int{
		unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR,
		unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV6_NETCONF, unix.RTNLGRP_NEXTHOP, unix.RTNLGRP_TC,
		unix.RTNLGRP_IPV4_NETCONF, // udev sets rp_filter on a device that a node has just set up
	} {
		groups |= 1 << (group - 1)
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("subscribe to netlink: %w", err)
	}
	return startWatcher(os.NewFile(uintptr(fd), "netlink socket"), onError), nil
}

func startWatcher(socket eventSocket, onError func(error)) *Watcher {
	w := &Watcher{socket: socket, onError: onError, changes: make(chan struct{}, 1)}
	go w.run()
	return w
}

// Focus names the devices in use, by index. From then on only the neighbors of the core devices
// count, and only a change of a named device skips the limit on the rate of changes.
// A new focus is itself a change, since the old one may have hidden some.
func (w *Watcher) Focus(core, customer []int) {
	w.mu.Lock()
	same := w.focused && slices.Equal(core, w.core) && slices.Equal(customer, w.customer)
	w.focused, w.core, w.customer = true, slices.Clone(core), slices.Clone(customer)
	w.mu.Unlock()
	if !same {
		w.report()
	}
}

// OnDeviceDown names a function to call with each device that loses its carrier or goes away,
// before that is reported as a change. It must be quick. If events are lost, so are these calls.
func (w *Watcher) OnDeviceDown(f func(ifindex int)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.onDown = f
}

// noteDown calls onDown if an event says that a device has lost its carrier or is gone.
func (w *Watcher) noteDown(event []byte) {
	if len(event) < unix.SizeofNlMsghdr+unix.SizeofIfInfomsg {
		return
	}
	kind, header := binary.NativeEndian.Uint16(event[4:]), event[unix.SizeofNlMsghdr:]
	down := kind == unix.RTM_DELLINK || kind == unix.RTM_NEWLINK && binary.NativeEndian.Uint32(header[8:])&unix.IFF_LOWER_UP == 0
	w.mu.Lock()
	onDown := w.onDown
	w.mu.Unlock()
	if down && header[0] != unix.AF_BRIDGE && onDown != nil {
		onDown(int(binary.NativeEndian.Uint32(header[4:])))
	}
}

type urgency int

const (
	ignored urgency = iota
	coalesced
	immediate
)

// urgencyOf judges an event by its fixed header. The kernel sends each in a datagram of its own.
func (w *Watcher) urgencyOf(event []byte) urgency {
	if len(event) < unix.SizeofNlMsghdr+unix.SizeofRtMsg {
		return coalesced
	}
	// The headers of devices and neighbors both start with the family, and have the index at 4.
	kind, header := binary.NativeEndian.Uint16(event[4:]), event[unix.SizeofNlMsghdr:]
	family, ifindex := header[0], int(binary.NativeEndian.Uint32(header[4:]))
	w.mu.Lock()
	defer w.mu.Unlock()
	isCore := !w.focused || slices.Contains(w.core, ifindex)
	switch kind {
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH, unix.RTM_GETNEIGH:
		if family != unix.AF_INET6 || !isCore {
			return ignored
		}
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if flags := binary.NativeEndian.Uint32(header[8:]); flags&unix.RTM_F_CLONED != 0 {
			return ignored
		}
	case unix.RTM_NEWTFILTER, unix.RTM_DELTFILTER, unix.RTM_NEWQDISC, unix.RTM_DELQDISC:
		if !isCore && !slices.Contains(w.customer, ifindex) {
			return ignored
		}
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		if family == unix.AF_BRIDGE { // the state of a bridge's port, not of the device
			return ignored
		}
		if isCore || slices.Contains(w.customer, ifindex) {
			return immediate
		}
	}
	return coalesced
}

func (w *Watcher) run() {
	var (
		event   [64]byte
		limit   = rate.NewLimiter(rate.Every(changeInterval), changeBurst)
		waiting bool // a change will be reported at the socket's deadline
	)
	for {
		u := immediate // lost events may include a lost carrier
		switch n, err := w.socket.Read(event[:]); {
		case err == nil:
			w.noteDown(event[:n])
			u = w.urgencyOf(event[:n])
		case w.isClosed():
			return
		case errors.Is(err, os.ErrDeadlineExceeded):
			waiting = false
			_ = w.socket.SetReadDeadline(time.Time{}) // fails only after Close
		case !errors.Is(err, unix.ENOBUFS):
			// Report a change. If the error lasts, the caller thus reads the Stack once in each errorPause.
			w.onError(fmt.Errorf("read netlink events: %w", err))
			w.report()
			time.Sleep(errorPause)
		}
		if u == coalesced && !waiting {
			if delay := limit.Reserve().Delay(); delay > 0 {
				waiting = true
				_ = w.socket.SetReadDeadline(time.Now().Add(delay))
			}
		}
		if u == immediate || u == coalesced && !waiting {
			w.report()
		}
	}
}

func (w *Watcher) isClosed() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.closed
}

func (w *Watcher) report() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return
	}
	select {
	case w.changes <- struct{}{}:
	default:
	}
}

// Changes yields once for any number of changes, and is closed after Close.
func (w *Watcher) Changes() <-chan struct{} { return w.changes }

// Close stops the Watcher.
func (w *Watcher) Close() {
	w.mu.Lock()
	if !w.closed {
		w.closed = true
		close(w.changes)
	}
	w.mu.Unlock()
	_ = w.socket.Close()
}
