// Package peers makes core links over UDP. Its product is one VXLAN device for each node that has
// proved the domain's key, and the rest of the node treats that as any other core interface.
//
// Messages and data share one UDP port, so that a NAT which passes the first passes the second. This
// process owns that port. An nftables rule hands data from a peer's address on to the devices, which
// listen on another.
//
// The protocol, in the files that are not only for Linux, does no I/O and reads no clock.
package peers

import (
	"net/netip"
	"strings"
)

const (
	// devicePrefix starts the name of each device, and a number follows. Later releases must keep it.
	devicePrefix = "mrh-peer"
	// DevicePattern matches the devices.
	DevicePattern = devicePrefix + "*"

	maxLinks = 256
	maxVNI   = 1<<24 - 1

	udpLen, vxlanLen, ethernetLen = 8, 8, 14
)

// IsDevice reports whether a name is that of a peer's device.
func IsDevice(name string) bool {
	number, ok := strings.CutPrefix(name, devicePrefix)
	return ok && number != "" && strings.Trim(number, "0123456789") == ""
}

// A Path is the two ends of a tunnel, as this node sees them.
type Path struct {
	// Local is invalid where the kernel is to choose.
	Local  netip.Addr
	Remote netip.AddrPort
}

// headersLen is what an IP packet has besides its UDP payload.
func (p Path) headersLen() int {
	if p.Remote.Addr().Is4() {
		return 20 + udpLen
	}
	return 40 + udpLen
}

// A Tunnel is all that a device is made from, and all that a restarted node needs to take it over.
type Tunnel struct {
	Path
	PathMTU int
	// Spreads is set if flows leave from several source ports.
	Spreads bool

	peer uint64
	// Each end picks the VNI that it receives by.
	vni, farVNI uint32
	// namedAs is a hash of a name that this node dials the peer by, or zero.
	namedAs uint32
}

// MTU is the largest IP packet that the tunnel carries.
func (t Tunnel) MTU() int { return t.PathMTU - t.headersLen() - vxlanLen - ethernetLen }

// A Peer is the state of one that is named or accepted.
type Peer struct {
	// Name is as configured. An accepted peer has its address and port.
	Name     string
	Accepted bool
	// Tunnel has only its Path until it has been probed, and is zero if the peer has not answered.
	Tunnel
	Device string
	// Reason says why the peer is not up, and is empty if it is.
	Reason string
}

// Drops counts datagrams by the reasons in the model.
type Drops struct{ Malformed, Unauthenticated, Stale, Refused, ForeignData uint64 }
