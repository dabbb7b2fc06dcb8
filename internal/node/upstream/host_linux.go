package upstream

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

const (
	// These two are Linux's default limits for one socket, igmp_max_memberships and igmp_max_msf.
	groupsPerSocket  = 20
	sourcesPerSocket = 10
	// maxMemberships and maxSockets bound the work of the kernel, which keeps a device's groups in a list, and the open files.
	maxMemberships = 8192
	maxSockets     = 1024
)

var errTooMany = fmt.Errorf("the interface has all its %d memberships or %d sockets", maxMemberships, maxSockets)

// A host holds a device's memberships in as many sockets as they need. Linux merges those, and sends
// the reports in the version that the querier speaks.
type host struct {
	device      *net.Interface
	sockets     []*socket
	groups      map[netip.Addr]joined
	memberships int
}

type joined struct {
	filter  membership.Filter
	sockets []*socket
}

// A socket has no port, so it gets no datagram.
type socket struct {
	conn
	isIPv4 bool
	groups map[netip.Addr]bool
}

// conn is what the two families' sockets have in common.
type conn interface {
	JoinGroup(device *net.Interface, group net.Addr) error
	LeaveGroup(device *net.Interface, group net.Addr) error
	JoinSourceSpecificGroup(device *net.Interface, group, source net.Addr) error
	ExcludeSourceSpecificGroup(device *net.Interface, group, source net.Addr) error
	Close() error
}

func newHost(ifindex int) *host {
	return &host{device: &net.Interface{Index: ifindex}, groups: map[netip.Addr]joined{}}
}

// set changes what is joined of a group. After an error, nothing has changed.
func (h *host) set(group netip.Addr, f membership.Filter) error {
	parts := slices.Collect(slices.Chunk(f.Sources, sourcesPerSocket))
	if f.Exclude { // Linux excludes only what all sockets exclude, so the list must fit one socket
		f.Sources = f.Sources[:min(len(f.Sources), sourcesPerSocket)]
		parts = [][]netip.Addr{f.Sources}
	}
	old, next := h.groups[group], joined{filter: f}
	if f.Exclude == old.filter.Exclude && slices.Equal(f.Sources, old.filter.Sources) {
		return nil
	} else if h.memberships-len(old.sockets)+len(parts) > maxMemberships {
		return errTooMany
	}
	// The new memberships come before the old ones go, so that no leave is sent for what stays.
	for _, sources := range parts {
		s, err := h.socketFor(group)
		if err == nil {
			next.sockets, s.groups[group] = append(next.sockets, s), true
			err = s.join(h.device, group, f.Exclude, sources)
		}
		if err != nil {
			h.leave(group, next.sockets)
			return err
		}
	}
	h.leave(group, old.sockets)
	h.memberships += len(next.sockets) - len(old.sockets)
	if h.groups[group] = next; len(parts) == 0 {
		delete(h.groups, group)
	}
	return nil
}

// socketFor returns a socket that has room for a group, and does not have it yet.
func (h *host) socketFor(group netip.Addr) (*socket, error) {
	for _, s := range h.sockets {
		if s.isIPv4 == group.Is4() && len(s.groups) < groupsPerSocket && !s.groups[group] {
			return s, nil
		}
	}
	if len(h.sockets) >= maxSockets {
		return nil, errTooMany
	}
	s, err := openSocket(group.Is4())
	if err == nil {
		h.sockets = append(h.sockets, s)
	}
	return s, err
}

func (h *host) leave(group netip.Addr, sockets []*socket) {
	for _, s := range sockets {
		_ = s.LeaveGroup(h.device, udpAddress(group)) // it fails only if the join did, or the device has gone
		if delete(s.groups, group); len(s.groups) == 0 {
			_ = s.Close()
			h.sockets = slices.DeleteFunc(h.sockets, func(other *socket) bool { return other == s })
		}
	}
}

func (h *host) close() {
	for _, s := range h.sockets {
		_ = s.Close()
	}
}

func openSocket(isIPv4 bool) (*socket, error) {
	family := unix.AF_INET6
	if isIPv4 {
		family = unix.AF_INET
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	file := os.NewFile(uintptr(fd), "memberships")
	defer file.Close()
	c, err := net.FilePacketConn(file)
	if err != nil {
		return nil, err
	} else if isIPv4 {
		return &socket{ipv4.NewPacketConn(c), true, map[netip.Addr]bool{}}, nil
	}
	return &socket{ipv6.NewPacketConn(c), false, map[netip.Addr]bool{}}, nil
}

func (s *socket) join(device *net.Interface, group netip.Addr, exclude bool, sources []netip.Addr) (err error) {
	add := s.JoinSourceSpecificGroup
	if exclude {
		add, err = s.ExcludeSourceSpecificGroup, s.JoinGroup(device, udpAddress(group))
	}
	for _, source := range sources {
		if err == nil {
			err = add(device, udpAddress(group), udpAddress(source))
		}
	}
	if errors.Is(err, unix.ENOBUFS) {
		return fmt.Errorf("%w: is igmp_max_memberships, igmp_max_msf, mld_max_msf or optmem_max below its default?", err)
	}
	return err
}

func udpAddress(a netip.Addr) net.Addr { return &net.UDPAddr{IP: a.AsSlice()} }
