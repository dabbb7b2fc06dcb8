//go:build linux

package vm_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/tests/internal/sites"
)

// testPeers runs the three sites of the guide inside WireGuard, whose default MTU is too much for this Internet.
func testPeers(t *testing.T, binary string) {
	n, dir := sites.New(t, binary, false), t.TempDir()
	n.Attach("a")
	n.AttachBehindNAT("b")
	n.Machine("internet").Run(t, "nft 'add rule inet internet through meta length > %d drop'", sites.MTU) // WireGuard would let it fragment
	var hubKey string
	for i, name := range []string{"hub", "a", "b"} {
		m, address := n.Machine(name), fmt.Sprint("10.99.0.", i+1)
		key := strings.TrimSpace(m.Run(t, `ip link add wg0 up type wireguard; ip address add %s/24 dev wg0
			wg genkey | tee %s/%s | wg pubkey; wg set wg0 listen-port 51820 private-key %[2]s/%[3]s 2>/dev/null`, address, dir, name))
		if n.AddHost(name); name == "hub" {
			hubKey = key
			n.Start(name, "hub", "--customer", "eth1")
			continue
		}
		n.Machine("hub").Run(t, "wg set wg0 peer %s allowed-ips %s", key, address)
		m.Run(t, "wg set wg0 peer %s endpoint 198.51.1.2:51820 allowed-ips 10.99.0.1", hubKey)
		n.Start(name, "vpn-site")
	}
	allowPauses(t, n.Nodes)
	const wireGuardLen, paddedTo = 60, 16
	n.Await(2, (sites.MTU-wireGuardLen)/paddedTo*paddedTo)
	n.CheckFullSize("a", "b", "hub")
	n.CheckVideo(3*time.Minute, "b", "a")
}
