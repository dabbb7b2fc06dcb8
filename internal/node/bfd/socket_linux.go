package bfd

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

const (
	socketBuffer = 1 << 20
	batchSize    = 32
	// maxBatches is enough reads to empty a full socket, but bounds the time spent reading during a flood.
	maxBatches = 128
	maxFrame   = udpAt + udpLen + 255
	// controlPriority is TC_PRIO_CONTROL, which a qdisc with bands serves first.
	controlPriority = 7
)

// A socket sends and receives the frames of all sessions. It is a packet socket, which leaves
// BFD's UDP port free for another daemon.
//
// Its calls never block, and are hidden from Go's scheduler. That might otherwise give the thread's
// processor away during each, and on a busy node take many milliseconds to return it.
type socket struct {
	fd       int
	messages [batchSize]struct {
		unix.Msghdr
		length uint32
	}
	vectors [batchSize]unix.Iovec
	senders [batchSize]unix.RawSockaddrLinklayer
	frames  [batchSize][packet.EthernetLen + maxFrame]byte // with room for a stand-in header
	out     []byte
}

func openSocket() (*socket, error) {
	fd, err := afpacket.Open(socketBuffer)
	if err != nil {
		return nil, err
	}
	s := &socket{fd: fd}
	if err := errors.Join(s.listenOn(nil), afpacket.Bind(fd, unix.ETH_P_IPV6, 0)); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("set up the socket for BFD: %w", err)
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, controlPriority) // BFD works without
	for i := range s.messages {
		s.vectors[i] = unix.Iovec{Base: &s.frames[i][packet.EthernetLen], Len: maxFrame}
		s.messages[i].Msghdr = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&s.senders[i])), Namelen: unix.SizeofSockaddrLinklayer, Iov: &s.vectors[i], Iovlen: 1}
	}
	return s, nil
}

// listenOn admits only BFD from these devices' own links, so that no other traffic can fill the socket.
func (s *socket) listenOn(devices []int) error {
	accept, reject := bpf.RetConstant{Val: maxFrame}, bpf.RetConstant{}
	const ip = packet.EthernetLen
	filter := afpacket.FindIPHeader()
	require := func(load bpf.Instruction, value uint32) {
		filter = append(filter, load, bpf.JumpIf{Cond: bpf.JumpEqual, Val: value, SkipTrue: 1}, reject)
	}
	require(bpf.LoadIndirect{Off: nextHeaderAt - ip, Size: 1}, protocolUDP)
	require(bpf.LoadIndirect{Off: udpAt + 2 - ip, Size: 2}, udpPort)
	require(bpf.LoadIndirect{Off: hopLimitAt - ip, Size: 1}, hopLimit)
	require(bpf.LoadExtension{Num: bpf.ExtType}, unix.PACKET_HOST)
	filter = append(filter, bpf.LoadExtension{Num: bpf.ExtInterfaceIndex})
	for _, ifindex := range devices {
		filter = append(filter, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(ifindex), SkipFalse: 1}, accept)
	}
	return afpacket.Filter(s.fd, append(filter, reject))
}

// drain passes on the frames that are waiting.
func (s *socket) drain(receive func(ifindex int, frame []byte)) {
	for range maxBatches {
		n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&s.messages)), batchSize, 0, 0, 0)
		if errno != 0 {
			return
		}
		for i := range n {
			frame := s.frames[i][:packet.EthernetLen+s.messages[i].length]
			if afpacket.IsLayer3(s.senders[i].Hatype) {
				afpacket.PutStandIn(frame)
			} else {
				frame = frame[packet.EthernetLen:]
			}
			receive(int(s.senders[i].Ifindex), frame)
		}
		if n < batchSize {
			return
		}
	}
}

// send reports no error: a frame that cannot leave is a loss like any other, for the neighbor to detect.
func (s *socket) send(e *entry, c control) {
	s.out = appendFrame(s.out[:0], e.neighbor, e.path, c)
	to, data := linkAddress(e.neighbor), afpacket.OnWire(s.out)
	_, _, _ = unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), 0,
		uintptr(unsafe.Pointer(&to)), unix.SizeofSockaddrLinklayer)
}

func linkAddress(n Neighbor) unix.RawSockaddrLinklayer {
	return unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Protocol: afpacket.NetworkOrder(unix.ETH_P_IPV6), Ifindex: int32(n.Ifindex)}
}

// hasDaemon looks for an IPv6 socket on BFD's UDP port. Trying to bind the port would be simpler, but could
// make a daemon that starts at that moment fail.
func hasDaemon() bool {
	sockets, _ := os.ReadFile("/proc/thread-self/net/udp6")
	for line := range bytes.Lines(sockets) {
		if fields := bytes.Fields(line); len(fields) > 1 && bytes.HasSuffix(fields[1], fmt.Appendf(nil, ":%04X", udpPort)) {
			return true
		}
	}
	return false
}
