package peers

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"unsafe"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// Flows are spread over these source ports. They are few, as each may take an entry in a firewall's table.
	// Not every kernel lets a device have just one, so the filter sets the port where a path needs that.
	firstSpreadPort, lastSpreadPort = 49152, 49215
	// minDeviceMTU is IPv6's minimum, below which Linux turns it off. The node sends no more than the tunnel's MTU.
	minDeviceMTU = 1280
	// sessionMSS lets the session's TCP pass the narrowest tunnel, whatever the device's MTU.
	sessionMSS = 1140
	// aliasFormat stores a device's tunnel in the device itself, for the next process. Later releases must read it.
	aliasFormat = "peer %s from %s port %d ids %x %x vnis %d %d path-mtu %d spreads %t name %x"
)

// A device is a tunnel in the kernel.
type device struct {
	Tunnel
	name  string
	index int
	// owner and port are the ID and the UDP port of its node. It listens on dataPort.
	owner          uint64
	port, dataPort uint16
}

func (d *device) link() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: d.name, Index: d.index}}
}

// listDevices returns the devices of all nodes. One that was left half made has no port.
func listDevices() (all []*device, err error) {
	links, err := netlink.LinkList()
	for tries := 1; errors.Is(err, netlink.ErrDumpInterrupted) && tries < 10; tries++ {
		links, err = netlink.LinkList()
	}
	if err != nil {
		return nil, fmt.Errorf("list devices: %w", err)
	}
	for _, l := range links {
		vxlan, ok := l.(*netlink.Vxlan)
		if !ok || !IsDevice(vxlan.Name) {
			continue
		}
		d := &device{name: vxlan.Name, index: vxlan.Index, dataPort: uint16(vxlan.Port)}
		var remote, local string
		_, err := fmt.Sscanf(vxlan.Alias, aliasFormat, &remote, &local, &d.port, &d.owner, &d.peer, &d.vni, &d.farVNI, &d.PathMTU, &d.Spreads, &d.namedAs)
		if errors.Join(err, d.Remote.UnmarshalText([]byte(remote)), d.Local.UnmarshalText([]byte(local))) != nil {
			d.port = 0
		}
		all = append(all, d)
	}
	return all, nil
}

// canBecome is false where Linux cannot change a device that much.
func (d *device) canBecome(t Tunnel) bool {
	return d.vni == t.vni && d.Local.Is4() == t.Local.Is4()
}

func be16(values ...uint16) (b []byte) {
	for _, v := range values {
		b = binary.BigEndian.AppendUint16(b, v)
	}
	return b
}

// vxlanRequest makes or changes the device. Package netlink lacks the flag "don't fragment", and cannot change a
// VXLAN device.
func (d *device) vxlanRequest(flags int, local netip.Addr) (req *nl.NetlinkRequest, settings *nl.RtAttr) {
	req = nl.NewNetlinkRequest(unix.RTM_NEWLINK, flags|unix.NLM_F_ACK)
	header, info := nl.NewIfInfomsg(unix.AF_UNSPEC), nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	header.Index = int32(d.index)
	info.AddRtAttr(nl.IFLA_INFO_KIND, nl.NonZeroTerminated("vxlan"))
	settings = info.AddRtAttr(nl.IFLA_INFO_DATA, nil)
	if local.Is4() {
		settings.AddRtAttr(unix.IFLA_VXLAN_LOCAL, local.AsSlice())
	} else {
		settings.AddRtAttr(unix.IFLA_VXLAN_LOCAL6, local.AsSlice())
	}
	req.AddData(header)
	req.AddData(info)
	return req, settings
}

// create leaves nothing behind after an error.
func (d *device) create(t Tunnel) error {
	const inheritTOS, setDF, locallyAdministered = 1, 1, 2
	// A device that is made again for the same link has the same addresses, so the peer's neighbor entry holds.
	unique := binary.BigEndian.AppendUint64(nil, d.owner^uint64(t.vni))
	req, settings := d.vxlanRequest(unix.NLM_F_CREATE|unix.NLM_F_EXCL, t.Local)
	req.AddData(nl.NewRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(d.name)))
	req.AddData(nl.NewRtAttr(unix.IFLA_ADDRESS, append([]byte{locallyAdministered}, unique[3:]...)))
	settings.AddRtAttr(unix.IFLA_VXLAN_ID, nl.Uint32Attr(t.vni))
	settings.AddRtAttr(unix.IFLA_VXLAN_PORT, be16(d.dataPort))
	settings.AddRtAttr(unix.IFLA_VXLAN_PORT_RANGE, be16(firstSpreadPort, lastSpreadPort))
	settings.AddRtAttr(unix.IFLA_VXLAN_LEARNING, nl.Uint8Attr(0))
	settings.AddRtAttr(unix.IFLA_VXLAN_TOS, nl.Uint8Attr(inheritTOS))
	settings.AddRtAttr(unix.IFLA_VXLAN_DF, nl.Uint8Attr(setDF))
	if _, err := req.Execute(unix.NETLINK_ROUTE, 0); err != nil {
		return fmt.Errorf("create a VXLAN device: %w", err)
	}
	made, err := netlink.LinkByName(d.name)
	if err != nil {
		return err
	}
	d.index, d.Local = made.Attrs().Index, t.Local
	// A container may not write these. If IPv6 then stays off, setting the address fails.
	for _, key := range []string{"accept_ra", "disable_ipv6"} {
		_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+d.name+"/"+key, []byte("0"), 0)
	}
	const generateNoAddress = 1
	if err = errors.Join(d.stopChecksumOffload(), netlink.LinkSetIP6AddrGenMode(made, generateNoAddress), netlink.LinkSetUp(made)); err == nil {
		err = d.change(t)
	}
	if err == nil {
		err = d.setAddress()
	}
	if err != nil {
		return errors.Join(fmt.Errorf("set up %s: %w", d.name, err), d.delete())
	}
	return nil
}

// stopChecksumOffload has inner checksums finished before the tunnel. Linux would otherwise finish the outer one
// early, in a way that nftables does not notice, and so does not correct when it changes the source port.
func (d *device) stopChecksumOffload() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	request := struct {
		name  [unix.IFNAMSIZ]byte
		value *[2]uint32
		_     [24]byte
	}{value: &[2]uint32{unix.ETHTOOL_STXCSUM, 0}}
	copy(request.name[:], d.name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return fmt.Errorf("turn checksum offload off: %w", errno)
	}
	return nil
}

// setAddress gives the device what sessions need. The route comes last, since isIntact looks for that.
func (d *device) setAddress() error {
	prefix := &net.IPNet{IP: net.ParseIP("fe80::"), Mask: net.CIDRMask(64, 128)}
	address := &net.IPNet{IP: binary.BigEndian.AppendUint64(slices.Clone(prefix.IP[:8]), d.owner^uint64(d.vni)), Mask: prefix.Mask}
	if err := netlink.AddrReplace(d.link(), &netlink.Addr{IPNet: address, Flags: unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE}); err != nil {
		return fmt.Errorf("add an IPv6 address: %w", err)
	}
	return netlink.RouteAppend(&netlink.Route{LinkIndex: d.index, Dst: prefix, AdvMSS: sessionMSS})
}

// change can be called again after an error.
func (d *device) change(t Tunnel) error {
	if t.Local != d.Local {
		req, _ := d.vxlanRequest(0, t.Local)
		if _, err := req.Execute(unix.NETLINK_ROUTE, 0); err != nil {
			return fmt.Errorf("set the local address: %w", err)
		}
	}
	if t.Path != d.Path || t.farVNI != d.farVNI {
		if err := d.setRemote(t); err != nil {
			return fmt.Errorf("set the remote address: %w", err)
		}
	}
	if err := netlink.LinkSetMTU(d.link(), max(t.MTU(), minDeviceMTU)); err != nil {
		return fmt.Errorf("set the MTU: %w", err)
	}
	alias := fmt.Sprintf(aliasFormat, t.Remote, t.Local, d.port, d.owner, t.peer, t.vni, t.farVNI, t.PathMTU, t.Spreads, t.namedAs)
	if err := netlink.LinkSetAlias(d.link(), alias); err != nil {
		return fmt.Errorf("set the alias: %w", err)
	}
	d.Tunnel = t
	return nil
}

// setRemote writes the forwarding entry of the zero MAC address, which all frames take. Linux cannot replace that one.
func (d *device) setRemote(t Tunnel) error {
	entry := func(operation, flags int, attributes ...*nl.RtAttr) error {
		req := nl.NewNetlinkRequest(operation, flags|unix.NLM_F_ACK)
		req.AddData(&netlink.Ndmsg{Family: unix.AF_BRIDGE, Index: uint32(d.index), State: unix.NUD_PERMANENT, Flags: unix.NTF_SELF})
		for _, a := range append(attributes, nl.NewRtAttr(unix.NDA_LLADDR, make([]byte, 6))) {
			req.AddData(a)
		}
		_, err := req.Execute(unix.NETLINK_ROUTE, 0)
		return err
	}
	if err := entry(unix.RTM_DELNEIGH, 0); err != nil && !errors.Is(err, unix.ENOENT) {
		return err
	}
	return entry(unix.RTM_NEWNEIGH, unix.NLM_F_CREATE, nl.NewRtAttr(unix.NDA_DST, t.Remote.Addr().AsSlice()),
		nl.NewRtAttr(unix.NDA_PORT, be16(t.Remote.Port())), nl.NewRtAttr(unix.NDA_VNI, nl.Uint32Attr(t.farVNI)))
}

// isIntact is false if somebody has removed or renamed the device, or set it down, which takes its route away.
func (d *device) isIntact() bool {
	l, err := netlink.LinkByIndex(d.index)
	if _, absent := errors.AsType[netlink.LinkNotFoundError](err); err != nil {
		return !absent
	}
	_, err = netlink.RouteGetWithOptions(net.ParseIP("fe80::1"), &netlink.RouteGetOptions{OifIndex: d.index})
	return l.Attrs().Name == d.name && l.Attrs().Flags&net.FlagUp != 0 && !errors.Is(err, unix.ENETUNREACH)
}

func (d *device) delete() error {
	if err := netlink.LinkDel(d.link()); err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("remove %s: %w", d.name, err)
	}
	return nil
}
