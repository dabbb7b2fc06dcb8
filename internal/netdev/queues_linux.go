package netdev

import (
	"github.com/vishvananda/netlink"
)

// Queued returns how many packets wait in the qdisc of each device, by its index.
func (s *Stack) Queued() (map[int]uint64, error) {
	qdiscs, err := dump("qdiscs", func() ([]netlink.Qdisc, error) { return s.netlink.QdiscList(nil) })
	if err != nil {
		return nil, err
	}
	queued := map[int]uint64{}
	for _, q := range qdiscs {
		if a := q.Attrs(); a.Parent == netlink.HANDLE_ROOT && a.Statistics != nil && a.Statistics.Queue != nil {
			queued[a.LinkIndex] = uint64(a.Statistics.Queue.Qlen)
		}
	}
	return queued, nil
}
