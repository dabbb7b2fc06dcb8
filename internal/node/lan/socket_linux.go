package lan

import (
	"errors"
	"fmt"
	"math"
	"os"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
)

// socketBuffer takes all the claims of a few peers at once.
const socketBuffer = 4 << 20

// openSocket returns a packet socket for the hellos of one device.
func openSocket(ifindex int) (*os.File, error) {
	fd, err := afpacket.Open(socketBuffer)
	if err != nil {
		return nil, err
	}
	// The socket would also get the frames of the device's VLANs, which are other LANs.
	filter := []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_BROADCAST, SkipTrue: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_MULTICAST, SkipFalse: 3},
		bpf.LoadExtension{Num: bpf.ExtInterfaceIndex},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(ifindex), SkipFalse: 1},
		bpf.RetConstant{Val: math.MaxUint32},
		bpf.RetConstant{Val: 0},
	}
	if err := errors.Join(afpacket.Filter(fd, filter), afpacket.Bind(fd, etherType, ifindex), afpacket.AllMulticast(fd, ifindex, true)); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("set up the socket for hellos: %w", err)
	}
	return os.NewFile(uintptr(fd), "packet socket"), nil
}

// send is afpacket.Write, but also ignores the error for a device that is gone.
func send(socket *os.File, ifindex int, frame []byte) error {
	conn, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	if err := afpacket.Write(conn, ifindex, frame); !errors.Is(err, unix.ENXIO) {
		return err
	}
	return nil
}
