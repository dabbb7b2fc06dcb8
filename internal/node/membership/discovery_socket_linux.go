package membership

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
)

// A discoverySocket is a packet socket for IPv4 and one for IPv6, on all devices. Bound to
// a protocol, they see a frame only after tc, and so cost the kernel's datapath nothing.
type discoverySocket []*os.File

func openDiscoverySocket() (discoverySocket, error) {
	var s discoverySocket
	program := filter([]byte{igmpQuery, igmpSolicitation}, []byte{mldQuery, mldSolicitation})
	for _, protocol := range []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6} {
		fd, err := afpacket.Open(socketBuffer)
		if err == nil {
			s = append(s, os.NewFile(uintptr(fd), "packet socket"))
			err = errors.Join(afpacket.Filter(fd, program), afpacket.Bind(fd, protocol, 0))
		}
		if err != nil {
			s.close()
			return nil, fmt.Errorf("set up the packet socket: %w", err)
		}
	}
	return s, nil
}

// write never waits. It is no error that the device has just gone down, or gone.
func (s discoverySocket) write(ifindex int, frame []byte) error {
	conn, err := s[0].SyscallConn()
	if err != nil {
		return err
	}
	if err := afpacket.Write(conn, ifindex, frame); !errors.Is(err, unix.ENXIO) {
		return err
	}
	return nil
}

// readFrom waits for a frame, and returns its length and its device.
func readFrom(file *os.File, buffer []byte) (n, ifindex int, err error) {
	conn, err := file.SyscallConn()
	if err != nil {
		return 0, 0, err
	}
	var from unix.Sockaddr
	if conn.Read(func(fd uintptr) bool {
		n, from, err = unix.Recvfrom(int(fd), buffer, 0)
		return !errors.Is(err, unix.EAGAIN)
	}) != nil {
		return 0, 0, os.ErrClosed // there is no deadline, so nothing else ends the wait
	}
	if link, ok := from.(*unix.SockaddrLinklayer); ok {
		ifindex = link.Ifindex
	}
	return n, ifindex, err
}

func (s discoverySocket) close() {
	var closing sync.WaitGroup // each waits for an RCU grace period
	for _, file := range s {
		closing.Go(func() { file.Close() })
	}
	closing.Wait()
}
