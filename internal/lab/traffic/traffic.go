//go:build linux

// Package traffic sends numbered datagrams between lab hosts, over ordinary UDP
// sockets, and counts what arrives.
package traffic

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/netns"
)

const (
	// Port is the UDP port of every stream.
	Port = 5004
	// TTL is the TTL or hop limit of a Sender's datagrams.
	TTL = 8
	// maxDatagrams bounds what a Receiver keeps track of.
	maxDatagrams = 1 << 22
	numberLen    = 4
)

func network(group netip.Addr) string {
	if group.Is4() {
		return "udp4"
	}
	return "udp6"
}

// A Sender numbers its datagrams from zero.
type Sender struct {
	Conn *net.UDPConn
	// Size is that of each UDP payload, and at least 4.
	Size int
	sent int
}

// Dial returns a Sender to a group, by the host's own routes.
func Dial(host netns.Namespace, group netip.Addr) (*Sender, error) {
	s := &Sender{Size: 100}
	err := host.Do(func() (err error) {
		s.Conn, err = net.DialUDP(network(group), nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, Port)))
		return err
	})
	if err != nil {
		return nil, err
	}
	if group.Is4() {
		v4 := ipv4.NewPacketConn(s.Conn)
		err = errors.Join(v4.SetMulticastTTL(TTL), v4.SetMulticastLoopback(false))
	} else {
		v6 := ipv6.NewPacketConn(s.Conn)
		err = errors.Join(v6.SetMulticastHopLimit(TTL), v6.SetMulticastLoopback(false))
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Next returns the payload of the next datagram, which the caller must send.
func (s *Sender) Next() []byte {
	payload := make([]byte, s.Size)
	binary.BigEndian.PutUint32(payload, uint32(s.sent))
	s.sent++
	return payload
}

// Send sends n datagrams, pausing after each if interval is not zero. It stops
// early, with no error, when ctx ends.
func (s *Sender) Send(ctx context.Context, n int, interval time.Duration) error {
	start := time.Now()
	for i := 1; i <= n && ctx.Err() == nil; i++ {
		if _, err := s.Conn.Write(s.Next()); err != nil {
			return err
		}
		// After a long stall, restart the schedule instead of catching up in one burst.
		if behind := time.Since(start) - time.Duration(i)*interval; behind < 0 {
			time.Sleep(-behind)
		} else if behind > 10*interval {
			start = start.Add(behind)
		}
	}
	return nil
}

// Sent returns how many datagrams have been sent.
func (s *Sender) Sent() int { return s.sent }

// Close closes the socket.
func (s *Sender) Close() { _ = s.Conn.Close() }

// A Tally is what a Receiver got.
type Tally struct {
	// Distinct counts each number once, and Duplicates counts the rest.
	Distinct, Duplicates int
	// LongestGap is the longest time between two arrivals.
	LongestGap time.Duration
	// Reordered counts the distinct datagrams that arrived after a higher number.
	Reordered int
}

// A Receiver is a socket that has joined a group.
type Receiver struct {
	conn *net.UDPConn
	done chan struct{}

	mu          sync.Mutex
	seen        []bool
	tally       Tally
	first, last time.Time
	changed     chan struct{} // closed on the next arrival, if anybody waits
}

// Join joins a group on a host's device, for any source unless one is given.
func Join(host netns.Namespace, device string, group, source netip.Addr) (*Receiver, error) {
	r := &Receiver{done: make(chan struct{})}
	if err := host.Do(func() (err error) { r.conn, err = join(device, group, source); return err }); err != nil {
		return nil, fmt.Errorf("join %s: %w", group, err)
	}
	go r.run()
	return r, nil
}

func join(device string, group, source netip.Addr) (*net.UDPConn, error) {
	in, err := net.InterfaceByName(device)
	if err != nil {
		return nil, err
	}
	// Given a multicast address, package net binds the wildcard address and lets other
	// sockets share the UDP port.
	to := &net.UDPAddr{IP: group.AsSlice(), Port: Port}
	listener := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error { return setSocketOptions(raw, group) }}
	opened, err := listener.ListenPacket(context.Background(), network(group), to.String())
	if err != nil {
		return nil, err
	}
	conn := opened.(*net.UDPConn)
	var member interface {
		JoinGroup(*net.Interface, net.Addr) error
		JoinSourceSpecificGroup(*net.Interface, net.Addr, net.Addr) error
	} = ipv6.NewPacketConn(conn)
	if group.Is4() {
		member = ipv4.NewPacketConn(conn)
	}
	if source.IsValid() {
		err = member.JoinSourceSpecificGroup(in, to, &net.UDPAddr{IP: source.AsSlice()})
	} else {
		err = member.JoinGroup(in, to)
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

// setSocketOptions enlarges the receive buffer, and stops the socket from receiving
// groups that only other sockets of the host have joined. It must run before the bind,
// or datagrams of those groups could be counted as this stream's.
func setSocketOptions(raw syscall.RawConn, group netip.Addr) error {
	const buffer = 16 << 20
	level, allGroups := unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_ALL
	if group.Is4() {
		level, allGroups = unix.IPPROTO_IP, unix.IP_MULTICAST_ALL
	}
	var failed error
	err := raw.Control(func(fd uintptr) {
		failed = errors.Join(unix.SetsockoptInt(int(fd), level, allGroups, 0), unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1))
		if unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, buffer) != nil {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, buffer)
		}
	})
	return errors.Join(err, failed)
}

func (r *Receiver) run() {
	defer close(r.done)
	var number [numberLen]byte
	control := make([]byte, unix.CmsgSpace(16))
	for {
		n, controlLen, _, _, err := r.conn.ReadMsgUDPAddrPort(number[:], control)
		if err != nil {
			return
		}
		if i := binary.BigEndian.Uint32(number[:]); n == numberLen && i < maxDatagrams {
			r.record(int(i), arrival(control[:controlLen]))
		}
	}
}

// arrival returns the kernel's timestamp of a datagram, which does not depend on when this process gets a CPU.
func arrival(control []byte) time.Time {
	if len(control) < unix.CmsgLen(16) {
		return time.Now()
	}
	stamp := control[unix.CmsgLen(0):]
	return time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:])))
}

func (r *Receiver) record(i int, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i >= len(r.seen) {
		r.seen = append(r.seen, make([]bool, i+1-len(r.seen))...)
	} else if !r.seen[i] {
		r.tally.Reordered++
	}
	if r.seen[i] {
		r.tally.Duplicates++
	} else {
		r.tally.Distinct++
	}
	r.seen[i] = true
	if r.last.IsZero() {
		r.first = now
	} else {
		r.tally.LongestGap = max(r.tally.LongestGap, now.Sub(r.last))
	}
	r.last = now
	if r.changed != nil {
		close(r.changed)
		r.changed = nil
	}
}

// Tally returns what has arrived so far.
func (r *Receiver) Tally() Tally {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.tally
}

// Await waits until n distinct datagrams have arrived, and reports whether they
// did before ctx ended.
func (r *Receiver) Await(ctx context.Context, n int) bool {
	for {
		r.mu.Lock()
		if r.tally.Distinct >= n {
			r.mu.Unlock()
			return true
		}
		if r.changed == nil {
			r.changed = make(chan struct{})
		}
		changed := r.changed
		r.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

// Close leaves the group.
func (r *Receiver) Close() {
	_ = r.conn.Close()
	<-r.done
}

// Missing counts the numbers that have not arrived, between the lowest and the highest that have.
func (r *Receiver) Missing() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.seen) - max(slices.Index(r.seen, true), 0) - r.tally.Distinct
}

// First returns when the first datagram arrived.
func (r *Receiver) First() time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.first
}
