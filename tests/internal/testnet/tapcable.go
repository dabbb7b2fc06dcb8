//go:build linux

package testnet

import (
	"errors"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

// A TapCable joins two tap devices. Unlike a veth, a tap is to the kernel what a NIC is: it may
// deliver a frame in page fragments, and its lost carrier is announced late.
type TapCable struct {
	ends   [2]*os.File
	linear atomic.Int32
	pulled atomic.Bool
}

// TapCable joins two new devices, each written "machine:device", and brings both up.
func (n *Network) TapCable(a, b string) *TapCable {
	n.tb.Helper()
	return n.tapCable(a, b, unix.IFF_NAPI_FRAGS)
}

// Wire is a TapCable whose ends can merge what they receive, once their gro is on. Unlike
// a veth, it passes on only a frame's bytes, and none of what Linux has noted about them.
func (n *Network) Wire(a, b string) {
	n.tb.Helper()
	n.tapCable(a, b, 0)
}

func (n *Network) tapCable(a, b string, flags uint16) *TapCable {
	n.tb.Helper()
	c := new(TapCable)
	c.SetLinear(256)
	for i, name := range []string{a, b} {
		end := n.End(name)
		expect.NoError(n.tb, end.Namespace.Do(func() (err error) {
			c.ends[i], err = openTun(end.Device, unix.IFF_TAP|unix.IFF_NAPI|flags)
			return err
		}))
		n.tb.Cleanup(func() { _ = c.ends[i].Close() })
		// GRO would pull the headers together again.
		n.Machine(strings.TrimSuffix(name, ":"+end.Device)).Run(n.tb, "ethtool -K %s gro off; ip link set dev %[1]s mtu %d txqueuelen 4000 up", end.Device, n.MTU)
	}
	go c.relay(c.ends[0], c.ends[1])
	go c.relay(c.ends[1], c.ends[0])
	return c
}

// TunCable joins two new tun devices, as a VPN in user space does. They stay down, and get no link-local address.
func (n *Network) TunCable(a, b string) *TapCable {
	n.tb.Helper()
	c := new(TapCable)
	for i, name := range []string{a, b} {
		end := n.End(name)
		expect.NoError(n.tb, end.Namespace.Do(func() (err error) { c.ends[i], err = openTun(end.Device, unix.IFF_TUN); return err }))
		n.tb.Cleanup(func() { _ = c.ends[i].Close() })
		n.Machine(strings.TrimSuffix(name, ":"+end.Device)).Run(n.tb, "ip link set %s mtu %d addrgenmode none", end.Device, n.MTU)
	}
	go c.relay(c.ends[0], c.ends[1])
	go c.relay(c.ends[1], c.ends[0])
	return c
}

func openTun(name string, flags uint16) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	request.SetUint16(flags | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), name), nil
}

// SetLinear says how many bytes of each frame arrive in its linear part.
func (c *TapCable) SetLinear(bytes int) { c.linear.Store(int32(bytes)) }

// SetCarrier pulls the cable, or plugs it in.
func (c *TapCable) SetCarrier(tb testing.TB, on bool) {
	tb.Helper()
	for _, end := range c.ends {
		expect.NoError(tb, expect.Value(end.SyscallConn())(tb).Control(func(fd uintptr) {
			expect.NoError(tb, unix.IoctlSetPointerInt(int(fd), unix.TUNSETCARRIER, map[bool]int{true: 1}[on]))
		}))
	}
	c.pulled.Store(!on)
}

// relay ends once the files are closed.
func (c *TapCable) relay(from, to *os.File) {
	out, _ := to.SyscallConn() // it fails only for no file
	for frame := make([]byte, 1<<16); ; {
		n, err := from.Read(frame)
		if errors.Is(err, os.ErrClosed) {
			return
		} else if err != nil || c.pulled.Load() {
			continue
		}
		linear := min(int(c.linear.Load()), n)
		parts := slices.AppendSeq([][]byte{frame[:linear]}, slices.Chunk(frame[linear:n], 2048))
		_ = out.Control(func(fd uintptr) { _, _ = unix.Writev(int(fd), parts) }) // a device that is down loses the frame
	}
}
