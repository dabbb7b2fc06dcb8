package membership

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
)

const (
	// An older host sends a small frame for each of its groups, all at once.
	ringSlots, slotLen = hostGroups, 256
	// socketBuffer has room for the large reports of many hosts, or for a query to each of
	// a few thousand groups.
	socketBuffer = 4 << 20
)

// A socket carries the IGMP and MLD frames of one device.
type socket struct {
	file    *os.File
	conn    syscall.RawConn
	ring    *afpacket.Ring
	ifindex int
}

func openSocket(index int) (*socket, error) {
	fd, err := afpacket.Open(socketBuffer)
	if err != nil {
		return nil, err
	}
	ring, err := afpacket.MapRing(fd, ringSlots, slotLen, 0)
	if err != nil {
		unix.Close(fd)
		return nil, err
	}
	s := &socket{file: os.NewFile(uintptr(fd), "packet socket"), ring: ring, ifindex: index}
	if s.conn, err = s.file.SyscallConn(); err == nil {
		err = setUp(fd, index)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func setUp(fd, index int) error {
	program := filter(nil, []byte{mldQuery, mldV1Report, mldV1Done, mldV2Report, mldSolicitation})
	// Only ETH_P_ALL sees a frame before tc does, and with its VLAN tag.
	if err := errors.Join(afpacket.Filter(fd, program), afpacket.Bind(fd, unix.ETH_P_ALL, index), afpacket.AllMulticast(fd, index, true)); err != nil {
		return fmt.Errorf("set up the packet socket: %w", err)
	}
	return nil
}

// filter admits the IGMP and ICMPv6 messages of some types, if they are for this host and
// on the device's own LAN: untagged, or with the priority tag, VLAN 0. With no IGMP types,
// it admits all of IGMP.
func filter(igmpTypes, icmpTypes []byte) []bpf.Instruction {
	const ipv6Len, vlanID = 40, 0xfff
	type program = []bpf.Instruction
	accept, drop := bpf.RetConstant{Val: maxFrame}, bpf.RetConstant{Val: 0}
	dropUnless := func(cond bpf.JumpTest, value uint32) program {
		return program{bpf.JumpIf{Cond: cond, Val: value, SkipTrue: 1}, drop}
	}
	acceptTypes := func(types []byte) (p program) {
		for _, t := range types {
			p = append(p, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(t), SkipFalse: 1}, accept)
		}
		return append(p, drop)
	}

	// X starts as the offset of the IP header. These instructions advance it by the length in A.
	skip := program{bpf.ALUOpX{Op: bpf.ALUOpAdd}, bpf.TAX{}}
	igmp := program{accept}
	if len(igmpTypes) > 0 {
		igmp = slices.Concat(program{
			bpf.LoadIndirect{Off: 0, Size: 1},
			bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: 0xf},
			bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: 4},
		}, skip, program{bpf.LoadIndirect{Off: 0, Size: 1}}, acceptTypes(igmpTypes))
	}
	ipv4 := slices.Concat(program{bpf.LoadIndirect{Off: 9, Size: 1}}, dropUnless(bpf.JumpEqual, unix.IPPROTO_IGMP), igmp)
	hopByHop := slices.Concat(program{bpf.LoadIndirect{Off: ipv6Len, Size: 1}}, dropUnless(bpf.JumpEqual, unix.IPPROTO_ICMPV6), program{
		bpf.LoadIndirect{Off: ipv6Len + 1, Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: 8},
	}, skip)
	ipv6 := slices.Concat(program{
		bpf.LoadIndirect{Off: 6, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_ICMPV6, SkipTrue: uint8(2 + len(hopByHop))},
	}, dropUnless(bpf.JumpEqual, unix.IPPROTO_HOPOPTS), hopByHop, program{bpf.LoadIndirect{Off: ipv6Len, Size: 1}}, acceptTypes(icmpTypes))

	return slices.Concat(
		program{bpf.LoadExtension{Num: bpf.ExtType}}, dropUnless(bpf.JumpLessOrEqual, unix.PACKET_MULTICAST),
		program{
			bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 3},
			bpf.LoadExtension{Num: bpf.ExtVLANTag},
		}, dropUnless(bpf.JumpBitsNotSet, vlanID),
		afpacket.FindIPHeader(),
		program{
			bpf.LoadExtension{Num: bpf.ExtProto},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IP, SkipFalse: uint8(len(ipv4))},
		}, ipv4,
		dropUnless(bpf.JumpEqual, unix.ETH_P_IPV6), ipv6)
}

// read waits for a frame. It returns an empty one in place of a frame that was lost.
func (s *socket) read() (frame []byte, err error) {
	err = s.conn.Read(func(uintptr) bool {
		defer s.ring.Release()
		taken, _, ok := s.ring.Take()
		frame = append([]byte{}, taken...)
		return ok
	})
	return frame, err
}

// overflows returns how many frames have found the ring full since the last call.
func (s *socket) overflows() (n uint64) {
	_ = s.conn.Control(func(fd uintptr) {
		if stats, err := unix.GetsockoptTpacketStats(int(fd), unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
			n = uint64(stats.Drops)
		}
	})
	return n
}

// write never waits.
func (s *socket) write(frame []byte) error {
	return afpacket.Write(s.conn, s.ifindex, frame)
}

// close interrupts a pending read. Closing the file waits for that read to return, so
// the ring can then be unmapped safely.
func (s *socket) close() {
	s.file.Close()
	s.ring.Close()
}
