package peers

import (
	"errors"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"
)

const socketBuffer = 1 << 20

// A socket takes both IP versions. It never fragments, and like the devices it obeys a path MTU that the kernel has learned.
type socket struct{ *net.UDPConn }

func listen(port uint16) (socket, error) {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{Port: int(port)})
	if err != nil {
		return socket{}, err
	}
	raw, err := conn.SyscallConn()
	if err == nil {
		_ = raw.Control(func(fd uintptr) { // it is open
			set := func(level, option, value int) error { return unix.SetsockoptInt(int(fd), level, option, value) }
			err = errors.Join(set(unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO), set(unix.SOL_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_DO),
				set(unix.SOL_IPV6, unix.IPV6_DONTFRAG, 1), set(unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1))
			_ = set(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer) // the default serves fewer peers
		})
	}
	if err != nil {
		return socket{}, errors.Join(err, conn.Close())
	}
	return socket{conn}, nil
}

func (s socket) port() uint16 { return s.LocalAddr().(*net.UDPAddr).AddrPort().Port() }

func (s socket) receive(into []byte) (Path, []byte, error) {
	control := make([]byte, unix.CmsgSpace(unix.SizeofInet6Pktinfo))
	n, _, _, from, err := s.ReadMsgUDPAddrPort(into, control)
	if err != nil {
		return Path{}, nil, err
	}
	to := netip.AddrFrom16([16]byte(control[unix.CmsgLen(0):]))
	return Path{to.Unmap(), netip.AddrPortFrom(from.Addr().Unmap(), from.Port())}, into[:n], nil
}

// send never waits, and reports no error: a probe that is too big to leave, or has no route, is lost like any other.
func (s socket) send(d datagram) {
	var control []byte
	if d.Local.IsValid() {
		control = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: d.Local.As16()})
	}
	if raw, err := s.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.Sendmsg(int(fd), d.data, control, &unix.SockaddrInet6{Addr: d.Remote.Addr().As16(), Port: int(d.Remote.Port())}, unix.MSG_DONTWAIT)
		})
	}
}
