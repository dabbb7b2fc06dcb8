package netdev

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Classic BPF programs, which need no privilege beyond the network namespace.

// Offsets in an Ethernet frame, and in an IP header.
const (
	etherTypeAt = 12
	ipAt        = 14

	ipv4DestinationAt = 16
	nextHeaderAt      = 6
	destinationAt     = 24
	payloadAt         = 40

	maxExtensionHeaders = 4
)

var (
	accept = bpf.RetConstant{Val: math.MaxUint32}
	reject = bpf.RetConstant{Val: 0}

	tcShot       = bpf.RetConstant{Val: 2}
	tcLeaveAlone = bpf.RetConstant{Val: math.MaxUint32}
)

type program = []bpf.Instruction

// unless returns the verdict unless the accumulator equals one of the values.
func unless(verdict bpf.RetConstant, values ...uint32) program {
	var p program
	for i, v := range values {
		p = append(p, bpf.JumpIf{Cond: bpf.JumpEqual, Val: v, SkipTrue: uint8(len(values) - i)})
	}
	return append(p, verdict)
}

// when runs body if the accumulator equals v.
func when(v uint32, body ...bpf.Instruction) program {
	return append(program{bpf.JumpIf{Cond: bpf.JumpEqual, Val: v, SkipFalse: uint8(len(body))}}, body...)
}

// untagged returns the verdict for a frame with a VLAN tag. Such a frame is seen again,
// untagged, on the VLAN's own device.
func untagged(verdict bpf.RetConstant) program {
	return program{
		bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 3},
		bpf.LoadExtension{Num: bpf.ExtVLANTag},
		bpf.JumpIf{Cond: bpf.JumpBitsNotSet, Val: 0xfff, SkipTrue: 1},
		verdict,
	}
}

// secondEmptyTag returns the verdict for a frame with a second tag of VLAN 0. The IP stack
// strips any number of those, so one could hide an MRH from the edge filter.
func secondEmptyTag(verdict bpf.RetConstant) program {
	return program{
		bpf.LoadExtension{Num: bpf.ExtProto},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_8021Q, SkipTrue: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_8021AD, SkipFalse: 3},
		bpf.LoadAbsolute{Off: etherTypeAt + 2, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 0xfff, SkipTrue: 1},
		verdict,
	}
}

func puntFilter() program {
	p := program{bpf.LoadExtension{Num: bpf.ExtMark}}
	return append(append(p, unless(reject, uint32(bpfLimitPUNT_MARK))...), accept)
}

// multicastFilter accepts multicast from customers.
func multicastFilter(_, customer []int) program {
	// A layer-3 device gives every packet the type PACKET_HOST, so there the destination tells.
	byDestination := append(program{
		bpf.LoadExtension{Num: bpf.ExtProto},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IPV6, SkipTrue: 3},
		bpf.LoadAbsolute{Off: ipv4DestinationAt, Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0xe, SkipTrue: 3, SkipFalse: 2},
		bpf.LoadAbsolute{Off: destinationAt, Size: 1},
	}, unless(reject, 0xff)...)
	p := slices.Concat(afpacket.FindIPHeader(), program{bpf.TXA{}}, unless(reject, 0), byDestination)
	p = append(program{bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_MULTICAST, SkipTrue: uint8(len(p))}}, p...)
	p = append(p, bpf.LoadExtension{Num: bpf.ExtInterfaceIndex})
	for _, ifindex := range customer {
		p = append(p, when(uint32(ifindex), accept)...)
	}
	return append(p, reject)
}

// tapFilter accepts IPv6 with extension headers. It may accept all multicast from customers too.
func tapFilter(core, customer []int, multicast bool) program {
	p := append(untagged(reject), bpf.LoadExtension{Num: bpf.ExtType})
	p = append(p, when(unix.PACKET_OTHERHOST, reject)...)

	// Each device jumps to its role's test, which follows the list. Both end at the test for IPv6.
	fromCustomer := secondEmptyTag(accept)
	if multicast {
		fromCustomer = append(append(fromCustomer, bpf.LoadExtension{Num: bpf.ExtType}), when(unix.PACKET_MULTICAST, accept)...)
	}
	fromCore := append(program{bpf.LoadExtension{Num: bpf.ExtType}}, unless(reject, unix.PACKET_HOST)...)
	fromCore = append(fromCore, bpf.Jump{Skip: uint32(len(fromCustomer))})
	p = append(p, bpf.LoadExtension{Num: bpf.ExtInterfaceIndex})
	list := 2*(len(core)+len(customer)) + 1
	for role, devices := range [][]int{core, customer} {
		for _, ifindex := range devices {
			list -= 2
			p = append(p, when(uint32(ifindex), bpf.Jump{Skip: uint32(list + role*len(fromCore))})...)
		}
	}
	return slices.Concat(p, program{reject}, fromCore, fromCustomer, unlessExtendedIPv6(reject), program{accept})
}

// unlessExtendedIPv6 returns the verdict unless a packet is IPv6 with an extension header. It sets X to the IPv6 header's offset.
func unlessExtendedIPv6(verdict bpf.RetConstant) program {
	return slices.Concat(
		program{bpf.LoadExtension{Num: bpf.ExtProto}}, unless(verdict, unix.ETH_P_IPV6), afpacket.FindIPHeader(),
		program{bpf.LoadIndirect{Off: nextHeaderAt, Size: 1}}, unlessExtensionHeader(verdict))
}

func unlessExtensionHeader(verdict bpf.RetConstant) program {
	return unless(verdict, unix.IPPROTO_ROUTING, unix.IPPROTO_HOPOPTS, unix.IPPROTO_DSTOPTS)
}

// addressesPerFilter keeps a guard's filters within the 4,096 instructions of a classic program.
const addressesPerFilter = 256

// guardFilters returns the tc programs that together keep claimed packets from the host stack.
func guardFilters(c Claim, customer bool) []program {
	if customer || len(c.Addresses) == 0 {
		return []program{guardFilter(c, customer)}
	}
	var programs []program
	for some := range slices.Chunk(c.counted(), addressesPerFilter) {
		programs = append(programs, guardFilter(Claim{c.RoutingTypes, some}, false))
	}
	return programs
}

// guardFilter is a tc program that keeps claimed packets from the host stack.
func guardFilter(c Claim, customer bool) program {
	p := untagged(tcLeaveAlone)
	if customer {
		p = append(p, secondEmptyTag(tcShot)...)
	}
	p = append(p, unlessExtendedIPv6(tcLeaveAlone)...)
	if !customer {
		p = append(p, addressedHere(c)...)
	}

	var claimed program
	for _, t := range c.RoutingTypes {
		claimed = append(claimed, when(uint32(t), tcShot)...)
	}
	// A is the type of the header at payloadAt + X.
	p = append(p, bpf.LoadIndirect{Off: nextHeaderAt, Size: 1})
	for range maxExtensionHeaders {
		p = append(p, unlessExtensionHeader(tcLeaveAlone)...)
		p = append(p, when(unix.IPPROTO_ROUTING, append(program{bpf.LoadIndirect{Off: payloadAt + 2, Size: 1}}, claimed...)...)...)
		p = append(p,
			bpf.LoadIndirect{Off: payloadAt, Size: 1},
			bpf.StoreScratch{Src: bpf.RegA, N: 0},
			bpf.LoadIndirect{Off: payloadAt + 1, Size: 1},
			bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: 1},
			bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: 8},
			bpf.ALUOpX{Op: bpf.ALUOpAdd},
			bpf.TAX{},
			bpf.LoadScratch{Dst: bpf.RegA, N: 0})
	}
	return append(p, tcLeaveAlone)
}

// addressedHere leaves a packet alone unless its destination is claimed or link-local. X is the IPv6 header's offset.
func addressedHere(c Claim) program {
	const perAddress = 9
	rest := uint32(perAddress*len(c.Addresses) + 1)
	p := append(program{
		bpf.LoadIndirect{Off: destinationAt, Size: 2},
		bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: 0xffc0},
	}, when(0xfe80, bpf.Jump{Skip: rest})...)
	for _, address := range c.Addresses {
		bytes := address.As16()
		for word := range 4 {
			p = append(p,
				bpf.LoadIndirect{Off: uint32(destinationAt + 4*word), Size: 4},
				bpf.JumpIf{Cond: bpf.JumpEqual, Val: binary.BigEndian.Uint32(bytes[4*word:]), SkipFalse: uint8(perAddress - 2*word - 2)})
		}
		rest -= perAddress
		p = append(p, bpf.Jump{Skip: rest})
	}
	return append(p, tcLeaveAlone)
}
