package netdev

import (
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Linux announces a lost carrier at once only for a device that is linked to another, such as a
// veth or a VLAN, and for bonds and their ports (linkwatch_urgent_event). For others it runs at
// most one batch a second, shared by all network namespaces. Asking for the device tells at once.

// slowCarrier returns Device.SlowCarrier.
func slowCarrier(link netlink.Link, byIndex map[int]netlink.Link) int {
	a := link.Attrs()
	switch lower := byIndex[a.ParentIndex]; {
	case link.Type() == "bond":
		return 0
	case a.ParentIndex == 0 || a.ParentIndex == a.Index:
		return a.Index
	case link.Type() == "veth" || a.NetNsID >= 0 || lower == nil:
		return 0
	default:
		return slowCarrier(lower, byIndex)
	}
}

// HasLostCarrier asks the kernel about one device. It returns false after an error, as when the device is gone.
func (s *Stack) HasLostCarrier(ifindex int) bool {
	const skipStatistics = 1 << 3 // RTEXT_FILTER_SKIP_STATS
	req := &nl.NetlinkRequest{NlMsghdr: unix.NlMsghdr{Type: unix.RTM_GETLINK, Flags: unix.NLM_F_REQUEST}, Sockets: s.carrierSocket}
	msg := nl.NewIfInfomsg(unix.AF_UNSPEC)
	msg.Index = int32(ifindex)
	req.AddData(msg)
	req.AddData(nl.NewRtAttr(unix.IFLA_EXT_MASK, nl.Uint32Attr(skipStatistics)))
	answers, err := req.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	return err == nil && len(answers) == 1 && nl.DeserializeIfInfomsg(answers[0]).Flags&unix.IFF_LOWER_UP == 0
}
