package local

import (
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A receiver that connects its socket to the sender, as iperf does, needs some route to it. So the
// device has a default route, in a table that routing daemons ignore. The last rule leads there,
// and only for the machine's own UDP to unprivileged ports. Other traffic with no route thus still
// fails at once, and the rp_filter of other devices lets no more through.
const fallbackTable, fallbackPriority = 0x6d7268, 40000

var anywhere = map[int]*net.IPNet{
	netlink.FAMILY_V4: {IP: net.IPv4zero, Mask: net.CIDRMask(0, 32)},
	netlink.FAMILY_V6: {IP: net.IPv6zero, Mask: net.CIDRMask(0, 128)},
}

func fallbackRule(family int) *netlink.Rule {
	r := netlink.NewRule()
	r.Family, r.Table, r.Priority = family, fallbackTable, fallbackPriority
	r.IifName, r.IPProto, r.Dport = "lo", unix.IPPROTO_UDP, netlink.NewRulePortRange(1024, 65534)
	return r
}

func addFallbackRoutes(end netlink.Link) error {
	index := end.Attrs().Index
	for family, all := range anywhere {
		err := netlink.RuleAdd(fallbackRule(family))
		if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EAFNOSUPPORT) {
			continue // without policy routing, the kernel would put the route in the main table
		}
		if err == nil || errors.Is(err, unix.EEXIST) {
			err = netlink.RouteAdd(&netlink.Route{Dst: all, LinkIndex: index, Table: fallbackTable, Priority: index})
		}
		if err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("add a route toward senders: %w", err)
		}
	}
	return nil
}

// removeFallbackRules follows the removal of a device, and spares the rules while another has routes.
// It reports nothing, since a rule that leads to an empty table has no effect.
func removeFallbackRules() {
	for family := range anywhere {
		if routes, _ := netlink.RouteListFiltered(family, &netlink.Route{Table: fallbackTable}, netlink.RT_FILTER_TABLE); len(routes) == 0 {
			_ = netlink.RuleDel(fallbackRule(family))
		}
	}
}

// preferForIPv6Groups makes the device the choice of a socket that names none. The kernel would
// take whichever came up first, and iperf 2.1 cannot name one for IPv6.
func preferForIPv6Groups(end netlink.Link) error {
	const kernelMetric = 256
	groups := &net.IPNet{IP: net.ParseIP("ff00::"), Mask: net.CIDRMask(8, 128)}
	err := netlink.RouteAdd(&netlink.Route{
		Dst: groups, LinkIndex: end.Attrs().Index, Table: unix.RT_TABLE_LOCAL, Type: unix.RTN_MULTICAST, Priority: kernelMetric - 1,
	})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add a route for IPv6 groups: %w", err)
	}
	return nil
}
