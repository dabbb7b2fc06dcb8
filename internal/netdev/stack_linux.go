package netdev

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A Device is a Linux network device.
type Device struct {
	Name     string
	Index    int
	MTU      int
	Ethernet bool
	// Layer3 is true for a tunnel that carries bare IP packets. Its MAC is afpacket.Layer3MAC.
	Layer3 bool
	MAC    MAC
	// Up is true if the device is enabled and has a carrier.
	Up        bool
	Addresses []netip.Addr
	// InSubnet is the first of its global IPv6 addresses that has a subnet or a peer, if any.
	InSubnet netip.Addr
	// HasFilters is true if the operator has tc filters at its ingress.
	HasFilters bool
	// IsPort is true if a bridge, a bond or the like gets its frames.
	IsPort bool
	// OverNIC is true for a NIC, and for a VLAN, bond, bridge or the like that may pass its frames to one.
	OverNIC bool
	// ActivePort is the index of the device that a bond sends by, if there is just one.
	ActivePort int
	// SlowCarrier, if not zero, is the index of the device that gives this one its carrier. The kernel may
	// announce a loss of that carrier up to a second late.
	SlowCarrier int
}

// ErrUnsupportedDevice is why a node cannot use a device that is not Supported.
var ErrUnsupportedDevice = errors.New("not an Ethernet device, nor a tun, WireGuard or point-to-point GRE device")

// Supported reports whether the datapaths can use the device.
func (d Device) Supported() bool { return d.Ethernet || d.Layer3 }

// isLayer3 leaves out GRE without a single remote address, whose packets would need their outer header from us.
func isLayer3(link netlink.Link) bool {
	if gre, ok := link.(*netlink.Gretun); ok {
		return len(gre.Remote) > 0 && !gre.Remote.IsUnspecified() && !gre.Remote.IsMulticast()
	}
	return link.Attrs().EncapType == "none"
}

// A Gateway is where a packet is handed over: an address on a device's link.
type Gateway struct {
	Ifindex int
	Address netip.Addr
}

// A Neighbor is an entry of the kernel's neighbor table.
type Neighbor struct {
	MAC      MAC
	Resolved bool
	// Failed is true if the last attempt to resolve it got no answer.
	Failed bool
	// Tended is true if the entry is fresh, static, or being checked already.
	Tended bool
}

// A Stack asks the kernel's network stack what it knows.
type Stack struct {
	netlink *netlink.Handle
	// carrierSocket lets HasLostCarrier go ahead of a long listing.
	carrierSocket map[int]*nl.SocketHandle
	nexthopRoutes *nexthopRoutes
}

// OpenStack connects to the stack of the current network namespace.
func OpenStack() (*Stack, error) {
	h, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE) // to no group
	if err != nil {
		h.Close()
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	routes, err := openNexthopRoutes()
	if err != nil {
		h.Close()
		socket.Close()
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	return &Stack{h, map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: {Socket: socket}}, routes}, nil
}

// Close releases the connection.
func (s *Stack) Close() {
	s.netlink.Close()
	s.carrierSocket[unix.NETLINK_ROUTE].Close()
	s.nexthopRoutes.close()
}

// dump repeats a listing that a concurrent change interrupted.
func dump[T any](what string, list func() ([]T, error)) ([]T, error) {
	for attempt := 1; ; attempt++ {
		items, err := list()
		if err == nil {
			return items, nil
		}
		if !errors.Is(err, netlink.ErrDumpInterrupted) || attempt == 10 {
			return nil, fmt.Errorf("list %s: %w", what, err)
		}
	}
}

// Devices returns every device by name.
func (s *Stack) Devices() (map[string]Device, error) {
	links, err := dump("devices", s.netlink.LinkList)
	if err != nil {
		return nil, err
	}
	addrs, err := dump("addresses", func() ([]netlink.Addr, error) { return s.netlink.AddrList(nil, unix.AF_UNSPEC) })
	if err != nil {
		return nil, err
	}
	filtered, err := s.filteredDevices()
	if err != nil {
		return nil, err
	}
	addresses, inSubnet, byIndex := map[int][]netip.Addr{}, map[int]netip.Addr{}, map[int]netlink.Link{}
	for _, link := range links {
		byIndex[link.Attrs().Index] = link
	}
	for _, a := range addrs {
		if address, ok := netip.AddrFromSlice(a.IP); ok && a.Flags&unix.IFA_F_TENTATIVE == 0 {
			addresses[a.LinkIndex] = append(addresses[a.LinkIndex], address.Unmap())
			if bits, _ := a.Mask.Size(); address.Unmap().Is6() && address.IsGlobalUnicast() && (bits < address.BitLen() || a.Peer != nil) {
				inSubnet[a.LinkIndex] = cmp.Or(inSubnet[a.LinkIndex], address)
			}
		}
	}
	devices, overNIC := make(map[string]Device, len(links)), findOverNIC(links)
	for _, link := range links {
		const running = unix.IFF_UP | unix.IFF_LOWER_UP
		a := link.Attrs()
		d := Device{
			Name: a.Name, Index: a.Index, MTU: a.MTU, Ethernet: a.EncapType == "ether", Layer3: isLayer3(link),
			Up: a.RawFlags&running == running, Addresses: addresses[a.Index], InSubnet: inSubnet[a.Index],
			HasFilters: filtered[a.Index], OverNIC: overNIC[a.Index], SlowCarrier: slowCarrier(link, byIndex),
		}
		d.IsPort = byIndex[a.MasterIndex] != nil && byIndex[a.MasterIndex].Type() != "vrf"
		if bond, ok := link.(*netlink.Bond); ok {
			d.ActivePort = max(bond.ActiveSlave, 0)
		}
		if copy(d.MAC[:], a.HardwareAddr); d.Layer3 {
			d.MAC = afpacket.Layer3MAC
		}
		devices[d.Name] = d
	}
	return devices, nil
}

// findOverNIC returns Device.OverNIC by index.
func findOverNIC(links []netlink.Link) map[int]bool {
	found := map[int]bool{}
	for known := -1; known != len(found); {
		known = len(found)
		for _, link := range links {
			a := link.Attrs()
			// A lower device in another namespace may be anything.
			onLower := link.Type() != "veth" && a.ParentIndex != 0 && (a.NetNsID >= 0 || found[a.ParentIndex])
			if found[a.Index] || a.EncapType == "ether" && (link.Type() == "device" || onLower) {
				if found[a.Index] = true; a.MasterIndex != 0 {
					found[a.MasterIndex] = true
				}
			}
		}
	}
	return found
}

// Neighbors returns the IPv6 neighbor table.
func (s *Stack) Neighbors() (map[Gateway]Neighbor, error) {
	entries, err := dump("neighbors", func() ([]netlink.Neigh, error) { return s.netlink.NeighList(0, unix.AF_INET6) })
	if err != nil {
		return nil, err
	}
	table := make(map[Gateway]Neighbor, len(entries))
	for _, e := range entries {
		address, _ := netip.AddrFromSlice(e.IP)
		n := Neighbor{
			Failed: e.State == netlink.NUD_FAILED,
			Tended: e.State&^(netlink.NUD_STALE|netlink.NUD_FAILED) != 0,
		}
		n.Resolved = copy(n.MAC[:], e.HardwareAddr) == len(n.MAC)
		table[Gateway{e.LinkIndex, address}] = n
	}
	return table, nil
}

// Solicit has the kernel resolve or re-check a gateway, as sending to it would.
// Our packets bypass the stack, which otherwise would never do so.
func (s *Stack) Solicit(g Gateway) error {
	return s.netlink.NeighSet(&netlink.Neigh{
		LinkIndex: g.Ifindex, Family: unix.AF_INET6, IP: g.Address.AsSlice(), Flags: netlink.NTF_USE,
	})
}

// Probe has the kernel check a resolved gateway at once, however lately it answered. A static entry stays as it is.
func (s *Stack) Probe(g Gateway) error {
	entries, err := dump("neighbors", func() ([]netlink.Neigh, error) { return s.netlink.NeighList(g.Ifindex, unix.AF_INET6) })
	for _, e := range entries {
		if e.IP.Equal(g.Address.AsSlice()) && e.State&(netlink.NUD_REACHABLE|netlink.NUD_STALE|netlink.NUD_DELAY) != 0 {
			e.State = netlink.NUD_PROBE
			return s.netlink.NeighSet(&e)
		}
	}
	return err
}
