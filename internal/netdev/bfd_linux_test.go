package netdev

import (
	"bytes"
	"math"
	"net"
	"net/netip"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
)

func bfdFrame(t *testing.T, from, to netip.Addr, c layers.BFD) []byte {
	mac := func(a netip.Addr) net.HardwareAddr { return net.HardwareAddr{5: a.As16()[15] - 1} } // own has the loopback device's
	ip := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolUDP, HopLimit: 255, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	udp, b := &layers.UDP{SrcPort: 49152, DstPort: 3784}, gopacket.NewSerializeBuffer()
	c.Version, c.DetectMultiplier = 1, 3
	expect.NoError(t, udp.SetNetworkLayerForChecksum(ip))
	expect.NoError(t, gopacket.SerializeLayers(b, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		&layers.Ethernet{SrcMAC: mac(from), DstMAC: mac(to), EthernetType: layers.EthernetTypeIPv6}, ip, udp, &c))
	return b.Bytes()
}

func TestAKeptDatapathReflectsOnlyANodesUp(t *testing.T) {
	const theirs, ours, foreign, never = 0x6d720001, 0x6d720002, 7, math.MaxUint64
	k := testKernel(t, 1)
	var namespaces netns.Set
	defer namespaces.Close()
	ns, socket := expect.Value(namespaces.New())(t), 0
	expect.NoError(t, ns.Up("lo"))
	expect.NoError(t, ns.Do(func() (err error) { socket, err = afpacket.Open(1 << 16); return err }))
	defer unix.Close(socket)
	expect.NoError(t, afpacket.Bind(socket, unix.ETH_P_ALL, loopback))

	up := layers.BFD{State: layers.BFDStateUp, MyDiscriminator: theirs, YourDiscriminator: ours}
	reflection := bfdFrame(t, own, upstream, layers.BFD{State: layers.BFDStateUp, ControlPlaneIndependent: true, MyDiscriminator: ours, YourDiscriminator: theirs})
	for name, c := range map[string]struct {
		deadline uint64
		change   func(*layers.BFD)
		want     []byte
	}{
		"up":                {never, func(*layers.BFD) {}, reflection},
		"a poll":            {never, func(c *layers.BFD) { c.Poll = true }, reflection},
		"a final":           {never, func(c *layers.BFD) { c.Final = true }, reflection},
		"init":              {never, func(c *layers.BFD) { c.State = layers.BFDStateInit }, nil},
		"a reflection":      {never, func(c *layers.BFD) { c.ControlPlaneIndependent = true }, nil},
		"from a daemon":     {never, func(c *layers.BFD) { c.MyDiscriminator = foreign }, nil},
		"to a daemon":       {never, func(c *layers.BFD) { c.YourDiscriminator = foreign }, nil},
		"not kept":          {0, func(*layers.BFD) {}, nil},
		"past the deadline": {1, func(*layers.BFD) {}, nil},
	} {
		control := up
		c.change(&control)
		k.shared.Deadline = c.deadline
		run := ebpf.RunOptions{Data: bfdFrame(t, upstream, own, control), DataOut: make([]byte, 512)}
		expect.NoError(t, ns.Do(func() error { _, err := k.objects.FromCore.Run(&run); return err }))
		expect.Named(t, name+": what the daemon gets", run.DataOut, run.Data)
		var sent []byte
		for frame := make([]byte, 512); ; {
			n, _, err := unix.Recvfrom(socket, frame, unix.MSG_DONTWAIT)
			if err != nil {
				break
			} else if n == len(reflection) {
				sent = bytes.Clone(frame[:n])
			}
		}
		expect.Named(t, name+": the answer", sent, c.want)
	}
}
