package netdev

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A marker records on a device what a node has left there, for the next node to find. It is an
// alternative name of the device, which needs no file and no qdisc, and ends with the device.
// Later releases must be able to read the markers of this one.
type marker struct {
	kind  uint16
	value uint32
}

const (
	// keptProgram is for markers whose value is the id of a kept program.
	keptProgram = 1
	madeChange  = 2
)

// These say that a node, and not the operator, has made a change.
var (
	addedQdisc      = marker{madeChange, 1}
	setAllMulticast = marker{madeChange, 2}
)

// markerFormat starts with the device's index, because names must be unique.
const markerFormat = "mrh-nos.%d.%d.%d"

// markerChain is a tc chain that nothing jumps to. Release 2fa2cb6 left its markers there, as
// filters whose priority is the kind and whose handle is the value.
const markerChain = 0x6d7268

func isMarker(f *netlink.FilterAttrs) bool { return f.Chain != nil && *f.Chain == markerChain }

func readMarkers(ifindex int) (markers []marker) {
	if device, err := netlink.LinkByIndex(ifindex); err == nil {
		for _, name := range device.Attrs().AltNames {
			var m marker
			var owner int
			if _, err := fmt.Sscanf(name, markerFormat, &owner, &m.kind, &m.value); err == nil && owner == ifindex {
				markers = append(markers, m)
			}
		}
	}
	for _, f := range filters(ifindex, netlink.HANDLE_MIN_INGRESS) {
		if a := f.Attrs(); isMarker(a) {
			markers = append(markers, marker{a.Priority, a.Handle})
		}
	}
	return markers
}

func (h *Hook) mark(m marker) error {
	if slices.Contains(h.markers, m) {
		return nil
	}
	if err := netlink.LinkAddAltName(deviceOf(h.ifindex), fmt.Sprintf(markerFormat, h.ifindex, m.kind, m.value)); err != nil {
		return fmt.Errorf("give the device an alternative name: %w", err)
	}
	h.markers = append(h.markers, m)
	return nil
}

// unmark reports no error: a marker is in only one of its two places, and one that stays is harmless.
func (h *Hook) unmark(m marker) {
	if netlink.LinkDelAltName(deviceOf(h.ifindex), fmt.Sprintf(markerFormat, h.ifindex, m.kind, m.value)) != nil {
		req := h.request(m.kind, m.value, unix.RTM_DELTFILTER, 0)
		req.AddData(nl.NewRtAttr(nl.TCA_CHAIN, nl.Uint32Attr(markerChain)))
		_, _ = req.Execute(unix.NETLINK_ROUTE, 0)
	}
	h.markers = slices.DeleteFunc(h.markers, func(other marker) bool { return other == m })
}
