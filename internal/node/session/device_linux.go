package session

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

const (
	hopLimit = 255
	classCS6 = 0xc0
	// These bound the connections on one device that have not yet become sessions.
	maxPending          = 64
	maxPendingPerSource = 4
	// maxArrivals is how many hellos, and how many connections, a device takes each second.
	maxArrivals = 200
)

// A device is a core interface with its sockets. The Manager's loop owns it.
type device struct {
	Device
	generation uint64
	discover   bool
	// udp and tcp are nil until they can be opened. Until then, problem says why.
	udp     *ipv6.PacketConn
	raw     syscall.RawConn // of udp
	tcp     net.Listener
	problem string
	openAt  time.Time

	heard map[netip.Addr]*sighting
	// announce asks for a hello even if no session is missing.
	announce bool
	helloAt  time.Time
	helloGap time.Duration
}

func newDevice(d Device) *device {
	return &device{Device: d, generation: rand.Uint64() | 1, heard: map[netip.Addr]*sighting{}}
}

// bindTo ties a socket to a device, and marks its packets as network control. A valid source is used if the machine has it.
func bindTo(ifindex int, source netip.Addr) func(_, _ string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) (err error) {
		failed := raw.Control(func(fd uintptr) {
			if err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, ifindex); err == nil {
				err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_TCLASS, classCS6)
			}
			if source.IsValid() {
				_ = unix.Bind(int(fd), &unix.SockaddrInet6{Addr: source.As16()})
			}
		})
		return errors.Join(failed, err)
	}
}

func (d *device) open() error {
	// Binding to an index succeeds even if no device has it.
	if err := checkDevice(d.Index); err != nil {
		return fmt.Errorf("find device %d: %w", d.Index, err)
	}
	config := net.ListenConfig{Control: bindTo(d.Index, netip.Addr{}), KeepAlive: -1}
	config.SetMultipathTCP(false)
	address := fmt.Sprint("[::]:", Port)
	packets, err := config.ListenPacket(context.Background(), "udp6", address)
	if err != nil {
		return err
	}
	udp := ipv6.NewPacketConn(packets)
	err = errors.Join(udp.SetHopLimit(hopLimit), udp.SetMulticastHopLimit(hopLimit), udp.SetMulticastLoopback(false), udp.SetControlMessage(ipv6.FlagHopLimit, true))
	if err == nil {
		d.tcp, err = config.Listen(context.Background(), "tcp6", address)
	}
	if err != nil {
		_ = udp.Close()
		return err
	}
	d.udp = udp
	d.raw, _ = packets.(*net.UDPConn).SyscallConn() // it is open
	return nil
}

func checkDevice(ifindex int) error {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	request, _ := unix.NewIfreq("") // only a long name fails
	request.SetUint32(uint32(ifindex))
	return unix.IoctlIfreq(fd, unix.SIOCGIFNAME, request)
}

func (d *device) close() {
	if d.udp != nil {
		_, _ = d.udp.Close(), d.tcp.Close()
	}
}

// readHellos passes on the hellos from the socket's own link, until it is closed.
func readHellos(ctx context.Context, udp *ipv6.PacketConn, receive func(source netip.Addr, h hello)) {
	buffer := make([]byte, maxHello+1)
	for limit := rate.NewLimiter(maxArrivals, maxArrivals); limit.Wait(ctx) == nil; {
		n, control, from, err := udp.ReadFrom(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || control == nil || control.HopLimit != hopLimit {
			continue
		}
		if h, ok := parseHello(buffer[:n]); ok {
			receive(from.(*net.UDPAddr).AddrPort().Addr().WithZone(""), h)
		}
	}
}

// A conn is a TCP connection. It closes itself unless it soon becomes a session.
type conn struct {
	net.Conn
	device *device
	remote netip.Addr
	keyID  uint64
	// heard is when bytes last came, so that a long message on a slow link is not silence.
	heard atomic.Pointer[time.Time]
	// settled is set once the connection belongs to a session, or is closed.
	settled atomic.Bool
	release func() bool
}

func newConn(ctx context.Context, raw net.Conn, d *device) *conn {
	c := &conn{Conn: raw, device: d}
	if remote, ok := raw.RemoteAddr().(*net.TCPAddr); ok {
		c.remote = remote.AddrPort().Addr().WithZone("")
	}
	c.release = context.AfterFunc(ctx, func() { _ = raw.Close() })
	time.AfterFunc(handshakeTime, func() {
		if !c.settled.Swap(true) {
			_ = c.Close()
		}
	})
	return c
}

func (c *conn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if n > 0 {
		c.heard.Store(new(time.Now()))
	}
	return n, err
}

func (c *conn) Close() error {
	c.settled.Store(true)
	c.release()
	return c.Conn.Close()
}

// AuthType lets gRPC carry a conn from the handshake to the call.
func (*conn) AuthType() string { return "mrh-session" }

// A listener bounds unfinished connections by closing the oldest, so that idle ones lock nobody out.
type listener struct {
	net.Listener
	ctx     context.Context
	device  *device
	limit   *rate.Limiter
	pending []*conn
}

func (l *listener) Accept() (net.Conn, error) {
	if err := l.limit.Wait(l.ctx); err != nil {
		return nil, err
	}
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := newConn(l.ctx, raw, l.device)
	l.pending = slices.DeleteFunc(l.pending, func(p *conn) bool { return p.settled.Load() })
	rivals := slices.DeleteFunc(slices.Clone(l.pending), func(p *conn) bool { return p.remote != c.remote })
	if len(rivals) >= maxPendingPerSource {
		_ = rivals[0].Close()
	} else if len(l.pending) >= maxPending {
		_ = l.pending[0].Close()
	}
	l.pending = append(l.pending, c)
	return c, nil
}
