package netdev

import (
	"bytes"
	"errors"
	"net"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

func testDatagram(ipv4 bool, class uint8) packet.Datagram {
	var ip gopacket.SerializableLayer = &layers.IPv6{Version: 6, TrafficClass: class, HopLimit: 9, NextHeader: 253, SrcIP: upstream.AsSlice(), DstIP: net.ParseIP("ff3e::1")}
	if ipv4 {
		ip = &layers.IPv4{Version: 4, TOS: class, TTL: 9, Protocol: 253, SrcIP: net.IP{192, 0, 2, 1}, DstIP: net.IP{239, 1, 1, 1}}
	}
	b := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(b, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, gopacket.Payload(make([]byte, 64))); err != nil {
		panic(err)
	}
	return b.Bytes()
}

// With the flag, the kernel sums the frame as a NIC does, and fails the run if the sum goes wrong.
func TestAnECNMarkKeepsTheDevicesSumRight(t *testing.T) {
	const summed, ect0, ce = unix.BPF_F_TEST_SKB_CHECKSUM_COMPLETE, 0x8a, 0x8b
	k := testKernel(t, 10)
	if _, _, err := k.try(arriving(nil, nil), summed); errors.Is(err, unix.EINVAL) {
		t.Skip("a test run can sum a frame only since Linux 6.11")
	}
	expect.NoError(t, k.SetAdjacency(2, bareAdjacency(2)))
	for _, ipv4 := range []bool{false, true} {
		header, datagram := numbered(1, 16), testDatagram(ipv4, ect0)
		header[0] = datagram.Protocol()
		k.learn(header, fib.Copy{Port: 2}, fib.Copy{Port: 1, Header: numbered(2, 8)})
		in := arriving(header, datagram)
		in[packet.EthernetLen+1] |= 0x30 // CE
		verdict, got, err := k.try(in, summed)
		if want := bareFrame(2, testDatagram(ipv4, ce)); err != nil || verdict != redirected || !bytes.Equal(got, want) {
			t.Errorf("verdict %d, %v:\n%x, not\n%x", verdict, err, got, want)
		}
	}
}
