//go:build linux

package cabled_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"
)

// testReceiveOffload has the ingress, the transit node and the egress each merge what they receive.
func testReceiveOffload(t *testing.T, n *tunnelNet) {
	const burst, size = 500, 1000
	receivers := []string{"in:lan", "mid:up", "out:up"}
	on := func(devices []string, format string) {
		for _, end := range devices {
			machine, device, _ := strings.Cut(end, ":")
			n.Machine(machine).Run(t, format, device)
		}
	}
	// These make the cables carry only bytes, and the receivers wait 5 ms for more, as a NIC's interrupts do.
	senders := []string{"sender:eth0", "in:unicast", "in:bare", "mid:unicast", "mid:bare", "mid:lan", "out:lan"}
	on(senders, "ethtool -K %s tx off tso off gso off tx-udp-segmentation off")
	on(receivers, "unshare --mount sh -ec 'mount -t sysfs sysfs /sys; echo 5000000 >/sys/class/net/%s/gro_flush_timeout'")
	t.Cleanup(func() { on(receivers, "ethtool -K %s gro off") })

	for name, features := range map[string]string{
		"rx-udp-gro-forwarding": "rx-udp-gro-forwarding on rx-gro-list off",
		"rx-gro-list":           "rx-udp-gro-forwarding off rx-gro-list on",
	} {
		on(receivers, "ethtool -K %s gro on "+features)
		for _, f := range tunnelFlows[:2] {
			udp, tcp := make([]datagramAt, burst), make([]datagramAt, burst)
			for i := range burst {
				udp[i] = f.udp(0, i, size-i/(burst-1)) // the last is shorter
				segment := &layers.TCP{SrcPort: 40000, DstPort: 40001, Seq: uint32(i * size), ACK: true, PSH: i%50 == 49, Window: 1}
				tcp[i] = f.datagram(0, i, layers.IPProtocolTCP, segment, numberedData(i, size))
			}
			for protocol, datagrams := range map[string][]datagramAt{"UDP": udp, "TCP": tcp} {
				t.Run(name+" "+protocol+" "+f.group.String(), func(t *testing.T) {
					n.cross(t, f, datagrams...)
					for _, device := range receivers {
						if !slices.ContainsFunc(n.arrived(device), func(frame []byte) bool { return len(frame) > 2*size }) {
							t.Errorf("%s merged nothing, so the test shows nothing", device)
						}
					}
				})
			}
		}
	}
}
