package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// DefaultPeerPort is the UDP port of a node or a peer for which none is given.
const DefaultPeerPort = 9341

// Peering is /mrh/peering.
type Peering struct {
	Accept bool
	Port   uint16
	// Peers are written HOST[:PORT].
	Peers []string
}

// Enabled reports whether the node may have any peer.
func (p Peering) Enabled() bool { return p.Accept || len(p.Peers) > 0 }

var hostName = regexp.MustCompile(`^(\w[\w-]*\.)*\w*[A-Za-z][\w-]*\.?$`)

// SplitPeer reads HOST[:PORT]. An IPv6 address needs brackets only before a port.
func SplitPeer(peer string) (host string, port uint16, err error) {
	host, port = peer, DefaultPeerPort
	if h, p, err := net.SplitHostPort(peer); err == nil {
		number, err := strconv.ParseUint(p, 10, 16)
		if err != nil || number == 0 {
			return "", 0, fmt.Errorf("the port of %q is not a number from 1 to 65535", peer)
		}
		host, port = h, uint16(number)
	} else if strings.HasPrefix(peer, "[") && strings.HasSuffix(peer, "]") {
		host = peer[1 : len(peer)-1]
	}
	if address, err := netip.ParseAddr(host); err == nil {
		if err := CheckPeerAddress(address); err != nil {
			return "", 0, fmt.Errorf("%q: %w", peer, err)
		}
	} else if !hostName.MatchString(host) {
		return "", 0, fmt.Errorf("%q is not HOST[:PORT], such as hub.example.net, 192.0.2.1:9341 or [2001:db8::1]:9341", peer)
	}
	return host, port, nil
}

// CheckPeerAddress refuses an address that a tunnel cannot lead to.
func CheckPeerAddress(a netip.Addr) error {
	if a = a.Unmap(); a.Zone() == "" && (a.IsGlobalUnicast() || a.Is4() && a.IsLinkLocalUnicast()) {
		return nil
	}
	return errors.New("a peer needs a unicast address that is neither loopback nor IPv6 link-local")
}
