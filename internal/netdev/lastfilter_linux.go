package netdev

import (
	"math"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Linux runs a tcx program before all tc filters. So on a customer device that has filters of the operator's,
// the datapath is also attached as the last filter. customer.h says how the two programs work together.

const lastPriority = math.MaxUint16

func isLastFilter(f *netlink.FilterAttrs) bool {
	return f.Priority == lastPriority && f.Handle == guardHandle
}

func hasLastFilter(ifindex int) bool {
	return slices.ContainsFunc(filters(ifindex, netlink.HANDLE_MIN_INGRESS), func(f netlink.Filter) bool { return isLastFilter(f.Attrs()) })
}

// setLastFilter looks at the device each time, since the operator may have made its qdisc anew.
func (h *Hook) setLastFilter(program *ebpf.Program) error {
	if h.lastFilter == program && hasLastFilter(h.ifindex) {
		return nil
	}
	err := netlink.FilterReplace(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: h.ifindex, Parent: netlink.HANDLE_MIN_INGRESS, Priority: lastPriority, Handle: guardHandle, Protocol: unix.ETH_P_ALL,
		},
		Fd: program.FD(), Name: "mrh-nos", DirectAction: true,
	})
	if err == nil {
		h.lastFilter, h.hasLastFilter = program, true
	}
	return err
}

func (h *Hook) removeLastFilter() {
	if h.hasLastFilter {
		_, _ = h.request(lastPriority, guardHandle, unix.RTM_DELTFILTER, 0).Execute(unix.NETLINK_ROUTE, 0) // it may have gone with its qdisc
	}
	h.lastFilter, h.hasLastFilter = nil, false
}

// filteredDevices returns those whose tc ingress has filters that are not a node's.
func (s *Stack) filteredDevices() (map[int]bool, error) {
	qdiscs, err := dump("qdiscs", func() ([]netlink.Qdisc, error) { return s.netlink.QdiscList(nil) })
	filtered := map[int]bool{}
	for _, q := range qdiscs {
		a := q.Attrs()
		if a.Parent != netlink.HANDLE_INGRESS {
			continue
		}
		list, _ := s.netlink.FilterList(deviceOf(a.LinkIndex), netlink.HANDLE_MIN_INGRESS) // the device may have just gone
		filtered[a.LinkIndex] = a.IngressBlock != nil || slices.ContainsFunc(list, func(f netlink.Filter) bool {
			return !isGuard(f.Attrs()) && !isMarker(f.Attrs()) && !isLastFilter(f.Attrs())
		})
	}
	return filtered, err
}
