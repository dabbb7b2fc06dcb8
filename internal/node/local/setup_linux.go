package local

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// MLD needs a link-local address at each end.
var nodeLinkLocal, programsLinkLocal = netip.MustParseAddr("fe80::1"), netip.MustParseAddr("fe80::2")

// SetUp readies the pair for ordinary sockets. It writes only what is amiss, so that it can run after every
// kernel event without causing another.
func (p *Pair) SetUp(n config.Node) error {
	sources := []netip.Addr{programsLinkLocal, ipv4Source(n)}
	if n.Address.IsValid() {
		sources = append(sources, n.Address)
	}
	err := errors.Join(acceptAnySource(p.programs), setUpEnd(p.programs, sources), setUpEnd(p.node, []netip.Addr{nodeLinkLocal}))
	if mtu := p.programs.Attrs().MTU; err == nil && mtu != p.node.Attrs().MTU {
		err = netlink.LinkSetMTU(p.node, mtu)
	}
	if err != nil {
		return err
	}
	return errors.Join(addFallbackRoutes(p.programs), preferForIPv6Groups(p.programs))
}

// ipv4Source returns an address that no other node has. A router of an IPv6 domain may have no
// IPv4 address, and its programs would then send from 0.0.0.0, which is never forwarded.
// The range 198.18.0.0/15 is not routed on the Internet, and sites seldom number hosts from it.
func ipv4Source(n config.Node) netip.Addr {
	if n.Index == 0 {
		b := n.Address.As16()
		return netip.AddrFrom4([4]byte{198, 19, b[14], b[15]})
	}
	return netip.AddrFrom4([4]byte{198, 18, byte(n.Index >> 8), byte(n.Index)})
}

func setUpEnd(end netlink.Link, addresses []netip.Addr) error {
	if a := end.Attrs(); a.Flags&net.FlagUp == 0 {
		if path := "ipv6/conf/" + a.Name + "/disable_ipv6"; sysctl(path) != "0" {
			if err := os.WriteFile(sysctlDir+path, []byte("0"), 0); err != nil {
				return fmt.Errorf("turn IPv6 on: %w", err)
			}
		}
		const generateNoAddress = 1
		// Without ARP, the ends do not answer for the machine's addresses.
		if err := errors.Join(netlink.LinkSetIP6AddrGenMode(end, generateNoAddress), netlink.LinkSetARPOff(end), netlink.LinkSetUp(end)); err != nil {
			return fmt.Errorf("bring %s up: %w", a.Name, err)
		}
	}
	return setAddresses(end, addresses)
}

// setAddresses leaves the operator's addresses alone. The node's are those without a prefix route.
func setAddresses(end netlink.Link, wanted []netip.Addr) error {
	present, err := netlink.AddrList(end, netlink.FAMILY_ALL)
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		err = nil // an address that it missed is merely written again
	}
	errs := []error{err}
	for _, a := range present {
		address, _ := netip.AddrFromSlice(a.IP)
		if i := slices.Index(wanted, address.Unmap()); i >= 0 {
			wanted = slices.Delete(wanted, i, i+1)
		} else if a.Flags&unix.IFA_F_NOPREFIXROUTE != 0 {
			errs = append(errs, netlink.AddrDel(end, &a))
		}
	}
	for _, a := range wanted {
		alone := &net.IPNet{IP: a.AsSlice(), Mask: net.CIDRMask(a.BitLen(), a.BitLen())}
		if err := netlink.AddrReplace(end, &netlink.Addr{IPNet: alone, Flags: unix.IFA_F_NOPREFIXROUTE | unix.IFA_F_NODAD}); err != nil {
			errs = append(errs, fmt.Errorf("add the address %s: %w", a, err))
		}
	}
	return errors.Join(errs...)
}

const sysctlDir = "/proc/sys/net/"

// sysctl returns "" for a key that cannot be read.
func sysctl(key string) string {
	text, _ := os.ReadFile(sysctlDir + key)
	return strings.TrimSpace(string(text))
}

// These are from linux/ip.h.
const devconfRPFilter, devconfAcceptLocal = 8, 23

// acceptAnySource relaxes the check of IPv4 sources, since no route to a sender leads through the device.
// The kernel takes the higher of the machine's rp_filter and the device's, and loose is the highest.
func acceptAnySource(end netlink.Link) error {
	const off, loose = 0, 2
	rpFilter := uint32(off)
	if all := sysctl("ipv4/conf/all/rp_filter"); all != "0" && all != "" {
		rpFilter = loose
	}
	dir := "ipv4/conf/" + end.Attrs().Name
	if sysctl(dir+"/rp_filter") == fmt.Sprint(rpFilter) && sysctl(dir+"/accept_local") == "1" {
		return nil
	}
	// By netlink, because /proc/sys is often read-only for a service or in a container.
	req := nl.NewNetlinkRequest(unix.RTM_SETLINK, unix.NLM_F_ACK)
	device := nl.NewIfInfomsg(unix.AF_UNSPEC)
	device.Index = int32(end.Attrs().Index)
	families := nl.NewRtAttr(unix.IFLA_AF_SPEC, nil)
	settings := families.AddRtAttr(unix.AF_INET, nil).AddRtAttr(unix.IFLA_INET_CONF, nil)
	settings.AddRtAttr(devconfRPFilter, nl.Uint32Attr(rpFilter))
	settings.AddRtAttr(devconfAcceptLocal, nl.Uint32Attr(1))
	req.AddData(device)
	req.AddData(families)
	if _, err := req.Execute(unix.NETLINK_ROUTE, 0); err != nil {
		return fmt.Errorf("set rp_filter: %w", err)
	}
	return nil
}
