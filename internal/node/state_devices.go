//go:build linux

package node

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
)

// deviceCounters asks the kernel for the statistics of each interface whose counters were selected.
func (r *report) deviceCounters() error {
	wanted := r.wanted.Child("interfaces", "interface")
	for _, in := range r.config.Interfaces {
		device, exists := r.devices[in.Name]
		if !exists || !wanted.Entry(in.Name).Wants("state", "counters") {
			continue
		}
		link, err := netlink.LinkByIndex(device.Index)
		if _, gone := errors.AsType[netlink.LinkNotFoundError](err); gone || errors.Is(err, unix.ENODEV) {
			continue
		} else if err != nil {
			return fmt.Errorf("read the counters of %q: %w", in.Name, err)
		}
		if s := link.Attrs().Statistics; s != nil {
			r.out.GetOrCreateInterfaces().GetOrCreateInterface(in.Name).GetOrCreateState().Counters = &gen.Mrh_Mrh_Interfaces_Interface_State_Counters{
				InPackets: &s.RxPackets, InOctets: &s.RxBytes, OutPackets: &s.TxPackets, OutOctets: &s.TxBytes,
			}
		}
	}
	return nil
}
