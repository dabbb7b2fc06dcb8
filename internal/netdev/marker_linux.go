package netdev

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// markerChain is a tc chain that nothing jumps to, so its filters never run.
const markerChain = 0x6d7268

// A marker records on a device what a node has left there, for the next node to find. It is
// a tc filter, which needs no file, ends with the device, and can be read with CAP_NET_ADMIN.
// Later releases must be able to read the markers of this one.
type marker struct {
	priority uint16
	handle   uint32
}

const (
	// programPriority is for markers whose handle is the id of a kept program.
	programPriority = 1
	changePriority  = 2
)

// These say that a node, and not the operator, has made a change.
var (
	addedQdisc      = marker{changePriority, 1}
	setAllMulticast = marker{changePriority, 2}
)

func readMarkers(ifindex int) (markers []marker) {
	for _, f := range filters(ifindex, netlink.HANDLE_MIN_INGRESS) {
		if a := f.Attrs(); a.Chain != nil && *a.Chain == markerChain {
			markers = append(markers, marker{a.Priority, a.Handle})
		}
	}
	return markers
}

func (h *Hook) markerRequest(m marker, kind, flags int) *nl.NetlinkRequest {
	req := h.request(m.priority, m.handle, kind, flags)
	req.AddData(nl.NewRtAttr(nl.TCA_CHAIN, nl.Uint32Attr(markerChain)))
	return req
}

// mark needs the qdisc.
func (h *Hook) mark(m marker) error {
	if slices.Contains(h.markers, m) {
		return nil
	}
	if err := sendFilter(h.markerRequest(m, unix.RTM_NEWTFILTER, unix.NLM_F_CREATE|unix.NLM_F_REPLACE), program{tcLeaveAlone}); err != nil {
		return fmt.Errorf("add a tc filter to chain %d: %w", markerChain, err)
	}
	h.markers = append(h.markers, m)
	return nil
}

func (h *Hook) unmark(m marker) error {
	// EINVAL says that somebody has removed the chain or the qdisc.
	_, err := h.markerRequest(m, unix.RTM_DELTFILTER, 0).Execute(unix.NETLINK_ROUTE, 0)
	if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("remove a tc filter from chain %d: %w", markerChain, err)
	}
	h.markers = slices.DeleteFunc(h.markers, func(other marker) bool { return other == m })
	return nil
}
