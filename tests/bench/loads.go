//go:build linux

package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

const (
	ethernetLen   = 14
	outerLen      = ethernetLen + 40
	udpHeadersLen = 20 + 8
	// trailerLen ends each frame: its position in the load, and whether it is overload traffic, which the sinks count apart.
	trailerLen = 5
)

var sender = netip.MustParseAddr("192.0.2.1")

// A load is frames to send, and what should come of them.
type load struct {
	input  string
	frames [][]byte
	next   int
	fanOut int
	// burst, if not zero, is how many datagrams each frame stands for.
	burst int
	// endless changes a header's Next Header byte each time that it is sent. A
	// transit node only passes that on, but must take the header for a new one.
	endless bool
	// want returns the frame that a device should get for one of the frames, or nil.
	want func(frame []byte, device string) ([]byte, error)
	// wantsAt is where in a copy the wanted bytes start.
	wantsAt int
}

// datagrams returns how many a frame stands for.
func (l *load) datagrams() int { return max(l.burst, 1) }

// check compares a sample with what its frame should have become.
func (l *load) check(s sample) error {
	if len(s.frame) < trailerLen {
		return fmt.Errorf("%s got a frame of %d bytes", s.device, len(s.frame))
	}
	position := int(binary.BigEndian.Uint32(s.frame[len(s.frame)-trailerLen:]))
	if position >= len(l.frames) {
		return fmt.Errorf("%s got a frame that nobody sent: %x", s.device, s.frame)
	}
	want, err := l.want(l.frames[position], s.device)
	if l.endless && len(want) > outerLen && len(s.frame) > outerLen {
		want[outerLen] = s.frame[outerLen]
	}
	if err == nil && !bytes.Equal(s.frame[min(l.wantsAt, len(s.frame)):], want) {
		err = fmt.Errorf("%s got\n%x, not\n%x", s.device, s.frame[min(l.wantsAt, len(s.frame)):], want)
	}
	return err
}

// usualEgresses returns half the leaves of each branch in use.
func usualEgresses(fanOut int) []string {
	var egresses []string
	for b := 1; b <= fanOut; b++ {
		for l := 1; l <= leavesPerBranch/2; l++ {
			egresses = append(egresses, isolated.Leaf(b, l))
		}
	}
	return egresses
}

// nthEgresses returns a different tree for each n, with every branch in use.
func nthEgresses(fanOut, n int) []string {
	const subsets = 1<<leavesPerBranch - 1
	var egresses []string
	for b := 1; b <= fanOut; b, n = b+1, n/subsets {
		for l := range leavesPerBranch {
			if (n%subsets+1)>>l&1 != 0 {
				egresses = append(egresses, isolated.Leaf(b, l+1))
			}
		}
	}
	return egresses
}

func datagram(group netip.Addr, size int) []byte {
	return harness.Datagram(sender, group, make([]byte, size-udpHeadersLen))
}

// afterOneHop returns an IPv4 datagram as it is one hop on.
func afterOneHop(d []byte) []byte {
	ip := gopacket.NewPacket(d, layers.LayerTypeIPv4, gopacket.Default).NetworkLayer().(*layers.IPv4)
	ip.TTL--
	return harness.Serialize(ip, gopacket.Payload(ip.Payload))
}

func multicastFrame(from net.HardwareAddr, d []byte) []byte {
	return (&harness.Tap{MAC: from}).Multicast(d)
}

// hostLoad is plain multicast, which the bridge forwards as it is.
func (b *bench) hostLoad(input string, fanOut, size int) *load {
	frame := multicastFrame(isolated.OutsideMAC(fanOut), datagram(groupFor(0, fanOut), size-ethernetLen))
	return (&load{input: input, fanOut: fanOut, frames: [][]byte{frame}}).unchanged()
}

// unchanged returns a load of the same frames, each of which must reach the first links as it is.
func (l *load) unchanged() *load {
	same := *l
	same.want = func(frame []byte, device string) ([]byte, error) {
		if !slices.Contains(sinkNames(linkName, l.fanOut), device) {
			return nil, nil
		}
		return frame, nil
	}
	return &same
}

func (b *bench) vxlanLoad(fanOut, size int) *load {
	l := b.hostLoad(senderInterface, fanOut, size)
	const udpAndVXLAN = 16
	l.wantsAt = outerLen + udpAndVXLAN
	return l
}

// mrhFrame returns what the hub should send on a device for one of its copies, or nil.
func (b *bench) mrhFrame(copies []fib.Copy, device string, outer layers.IPv6, d []byte) []byte {
	i := slices.IndexFunc(copies, func(c fib.Copy) bool { return linkName(int(c.Port)) == device })
	if i < 0 {
		return nil
	}
	if copies[i].OwnSource {
		outer.SrcIP = b.hub.Address("hub").AsSlice()
	}
	outer.Version, outer.NextHeader, outer.DstIP = 6, layers.IPProtocolIPv6Routing, b.hub.Address(fmt.Sprint("b", copies[i].Port)).AsSlice()
	position := b.forwarders[kernel].Position(device)
	return harness.Serialize(
		&layers.Ethernet{SrcMAC: isolated.RouterMAC(position), DstMAC: isolated.OutsideMAC(position), EthernetType: layers.EthernetTypeIPv6},
		&outer, gopacket.Payload(slices.Concat([]byte{byte(layers.IPProtocolIPv4)}, copies[i].Header[1:], d)))
}

func (b *bench) ingressLoad(codec *isolated.Codec, fanOut, size int) (*load, error) {
	return b.groupsLoad(codec, fanOut, size, []netip.Addr{groupFor(1+slices.Index(b.codecs, codec), fanOut)})
}

// groupsLoad is one host's datagram to each of some IPv4 groups, whose trees have the usual egresses.
func (b *bench) groupsLoad(codec *isolated.Codec, fanOut, size int, groups []netip.Addr) (*load, error) {
	l := &load{input: senderInterface, fanOut: fanOut}
	for i, group := range groups {
		frame := multicastFrame(isolated.OutsideMAC(fanOut), datagram(group, size-ethernetLen))
		binary.BigEndian.PutUint32(frame[len(frame)-trailerLen:], uint32(i))
		l.frames = append(l.frames, frame)
	}
	copies, err := codec.Leaving(usualEgresses(fanOut))
	l.want = func(frame []byte, device string) ([]byte, error) {
		group := packet.Datagram(frame[ethernetLen:]).Flow().Group
		outer := layers.IPv6{HopLimit: 255, SrcIP: b.hub.Address("hub").AsSlice(), FlowLabel: packet.FlowLabel(sender, group)}
		return b.mrhFrame(copies, device, outer, afterOneHop(frame[ethernetLen:])), nil
	}
	return l, err
}

// coreLoad is one MRH packet from upstream for each of n trees.
func (b *bench) coreLoad(codec *isolated.Codec, fanOut, size, n int, egresses func(int) []string) (*load, error) {
	l := &load{input: b.hub.Upstream(), fanOut: fanOut}
	position := b.forwarders[kernel].Position(l.input)
	up := harness.Neighbor{
		Tap: &harness.Tap{MAC: isolated.OutsideMAC(fanOut)}, To: isolated.RouterMAC(position),
		Source: b.hub.Address("up"), Destination: b.hub.Address("hub"), HopLimit: 64,
	}
	all, templates := make([]byte, 0, n*size), map[int][]byte{}
	for i := range n {
		headers, err := codec.Arriving(egresses(i))
		if err != nil || len(headers) != 1 {
			return nil, fmt.Errorf("%s encodes a tree as %d packets: %w", codec.Info.Name, len(headers), err)
		}
		header := headers[0]
		header[0] = byte(layers.IPProtocolIPv4)
		if templates[len(header)] == nil {
			// The longest headers leave no room in the small size, so their frames are larger.
			room := max(size-outerLen-len(header), udpHeadersLen+trailerLen)
			templates[len(header)] = up.Frame(header, datagram(groupFor(0, fanOut), room))
		}
		all = append(all, templates[len(header)]...)
		frame := all[len(all)-len(templates[len(header)]):]
		copy(frame[outerLen:], header)
		binary.BigEndian.PutUint32(frame[len(frame)-trailerLen:], uint32(i))
		l.frames = append(l.frames, frame)
	}

	l.want = func(frame []byte, device string) ([]byte, error) {
		end := outerLen + 8*(int(frame[outerLen+1])+1)
		d, err := codec.Decide(frame[outerLen:end])
		if d.Deliver && slices.Contains(sinkNames(customerName, fanOut), device) {
			return multicastFrame(isolated.RouterMAC(b.forwarders[kernel].Position(device)), frame[end:]), err
		}
		return b.mrhFrame(d.Copies, device, layers.IPv6{HopLimit: up.HopLimit - 1, SrcIP: up.Source.AsSlice()}, frame[end:]), err
	}
	return l, nil
}

func (b *bench) transitLoad(codec *isolated.Codec, fanOut, size int) (*load, error) {
	return b.coreLoad(codec, fanOut, size, 1, func(int) []string { return usualEgresses(fanOut) })
}

func (b *bench) egressLoad(codec *isolated.Codec, fanOut, size int) (*load, error) {
	return b.coreLoad(codec, fanOut, size, 1, func(int) []string { return []string{"hub"} })
}

// distinctLoad is transit traffic of the headline case with 100,000 different headers.
func (b *bench) distinctLoad(codec *isolated.Codec) (*load, error) {
	if b.distinct[codec] == nil {
		l, err := b.distinctTreesLoad(codec, headlineSize, manyHeaders, func(i int) []string { return nthEgresses(headlineFanOut, i) })
		if err != nil {
			return nil, err
		}
		b.distinct[codec] = l
	}
	return b.distinct[codec].clone(), nil
}

// distinctTreesLoad is transit traffic on n trees, whose headers must all differ.
func (b *bench) distinctTreesLoad(codec *isolated.Codec, size, n int, egresses func(int) []string) (*load, error) {
	l, err := b.coreLoad(codec, headlineFanOut, size, n, egresses)
	if err != nil {
		return nil, err
	}
	seen := make(map[string]bool, n)
	for _, frame := range l.frames {
		seen[string(frame[outerLen:][:8*(int(frame[outerLen+1])+1)])] = true
	}
	if len(seen) != n {
		return nil, fmt.Errorf("%s has only %d different headers for %d trees", codec.Info.Name, len(seen), n)
	}
	return l, nil
}

// coldLoad is transit traffic in which no header comes twice in 19 million packets.
func (b *bench) coldLoad(codec *isolated.Codec) (*load, error) {
	l, err := b.distinctLoad(codec)
	if err == nil {
		l.endless = true
	}
	return l, err
}

// renew gives a frame of an endless load its next header, never that of a probe.
func renew(frame []byte) {
	frame[outerLen] = max(frame[outerLen]+1, byte(layers.IPProtocolNoNextHeader)+1)
}

// first returns a load of l's first n frames.
func (l *load) first(n int) *load {
	part := *l
	part.frames, part.next = l.frames[:n], 0
	return &part
}

// clone returns a load with its own copy of l's frames.
func (l *load) clone() *load {
	same := *l
	same.frames = make([][]byte, len(l.frames))
	all := slices.Concat(l.frames...)
	for i, frame := range l.frames {
		same.frames[i], all = all[:len(frame)], all[len(frame):]
	}
	return &same
}

// shuffled returns l's frames in another order than a node learnt them in, which
// is the order that their decisions lie in memory.
func (l *load) shuffled() *load {
	mixed := *l
	mixed.frames, mixed.next = nil, 0
	all := slices.Concat(l.frames...)[:0] // the generator still reads its own memory in order
	for i, from := range rand.New(rand.NewPCG(1, 1)).Perm(len(l.frames)) {
		all = append(all, l.frames[from]...)
		frame := all[len(all)-len(l.frames[from]):]
		binary.BigEndian.PutUint32(frame[len(frame)-trailerLen:], uint32(i))
		mixed.frames = append(mixed.frames, frame)
	}
	return &mixed
}
