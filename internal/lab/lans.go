//go:build linux

package lab

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

const (
	bridgeDevice = "br0"
	// firstLANHost is the host part of the first host's addresses. Those of the routers count from 1.
	firstLANHost = 11
)

// A LAN is a snooping bridge, in a namespace of its own, between routers and hosts.
type LAN struct {
	Name      string          `json:"name"`
	Routers   []string        `json:"routers"`
	Namespace netns.Namespace `json:"namespace"`
	// Cables each lead from a router or a host to a port of the bridge.
	Cables []Link `json:"cables"`
}

// lanAddresses is customerAddresses for the LAN of a number, which counts from 1.
func lanAddresses(number, hostPart int) []netip.Prefix {
	return []netip.Prefix{
		netip.PrefixFrom(netip.AddrFrom4([4]byte{172, byte(16 + number>>8), byte(number), byte(hostPart)}), 24),
		netip.MustParsePrefix(fmt.Sprintf("fd00:6d72:100:%x::%d/64", number, hostPart)),
		netip.MustParsePrefix(fmt.Sprintf("fe80::%d/64", hostPart)),
	}
}

func (r *Running) buildLAN(l topology.LAN, number int) error {
	for _, name := range append([]string{l.Name}, l.Hosts...) {
		if _, err := r.Namespace(name); err == nil {
			return fmt.Errorf("%q is also the name of a node's own host", name)
		}
	}
	ns, err := r.namespaces.New()
	if err != nil {
		return err
	}
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(true)}
	bridge.Name = bridgeDevice
	if err := ns.Do(func() error { return netlink.LinkAdd(bridge) }); err != nil {
		return fmt.Errorf("make a bridge, which needs the kernel module bridge: %w", err)
	}
	if err := ns.Up(bridgeDevice); err != nil {
		return err
	}
	lan := LAN{Name: l.Name, Namespace: ns}
	for i, a := range l.Routers {
		lan.Routers = append(lan.Routers, a.Node)
		end := End{End: netns.End{Namespace: r.Node(a.Node).Namespace, Device: deviceFor(a.Interface)}, Node: a.Node, Addresses: lanAddresses(number, i+1)}
		if err := lan.connect(end, bridge); err != nil {
			return err
		}
	}
	for i, name := range l.Hosts {
		end, err := r.addHost(Host{Name: name, Node: lan.Routers[0], LAN: l.Name}, lanAddresses(number, firstLANHost+i), lanAddresses(number, 1))
		if err != nil {
			return err
		}
		if err := lan.connect(end, bridge); err != nil {
			return err
		}
	}
	r.LANs = append(r.LANs, lan)
	return nil
}

// connect cables a device to a new port of the bridge.
func (l *LAN) connect(end End, bridge *netlink.Bridge) error {
	port := End{End: netns.End{Namespace: l.Namespace, Device: fmt.Sprint("port", len(l.Cables)+1)}, Node: l.Name}
	if err := netns.Connect(end.End, port.End, hostMTU); err != nil {
		return err
	}
	l.Cables = append(l.Cables, Link{end, port})
	err := l.Namespace.Device(port.Device, func(link netlink.Link) error { return netlink.LinkSetMaster(link, bridge) })
	return errors.Join(err, port.up(), end.up())
}
