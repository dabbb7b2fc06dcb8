package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Our filter always has this place, so it replaces one that a killed node left.
const (
	hookPriority = 5
	hookHandle   = 0x6d7268
	hookName     = "mrh-nos"
)

// A Hook is the node's tc ingress filter on one device.
type Hook struct {
	ifindex  int
	lock     net.PacketConn
	ownQdisc bool
}

// NewHook reserves a device's hook for this process. Guard or Kernel.Attach fills it.
func NewHook(ifindex int) (*Hook, error) {
	// An abstract socket belongs to the network namespace, and dies with the process.
	lock, err := net.ListenPacket("unixgram", fmt.Sprintf("@mrh-nos/device/%d", ifindex))
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, errors.New("another mrh-nos node is using it")
	} else if err != nil {
		return nil, err
	}
	h := &Hook{ifindex: ifindex, lock: lock}
	err = netlink.QdiscAdd(h.qdisc())
	h.ownQdisc = err == nil
	switch {
	case err == nil, errors.Is(err, unix.EEXIST):
		return h, nil
	case errors.Is(err, unix.EPERM):
		err = fmt.Errorf("adding a tc hook needs root or CAP_NET_ADMIN: %w", err)
	default:
		err = fmt.Errorf("add a clsact qdisc: %w", err)
	}
	_ = lock.Close()
	return nil, err
}

func (h *Hook) qdisc() netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: h.ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

// Guard makes the hook discard claimed packets, after a tap has seen them.
func (h *Hook) Guard(c Claim, customer bool) error {
	code, err := assemble(guardFilter(c, customer))
	if err != nil {
		return err
	}
	ops, err := binary.Append(nil, binary.NativeEndian, code)
	if err != nil {
		return err
	}
	return h.replace(
		nl.NewRtAttr(nl.TCA_BPF_OPS_LEN, nl.Uint16Attr(uint16(len(code)))),
		nl.NewRtAttr(nl.TCA_BPF_OPS, ops))
}

func (h *Hook) run(programFD int) error {
	return h.replace(
		nl.NewRtAttr(nl.TCA_BPF_FD, nl.Uint32Attr(uint32(programFD))),
		nl.NewRtAttr(nl.TCA_BPF_NAME, nl.ZeroTerminated(hookName)))
}

// replace builds its own request, as package netlink has none for classic BPF.
func (h *Hook) replace(code ...*nl.RtAttr) error {
	options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	for _, attr := range code {
		options.AddChild(attr)
	}
	options.AddRtAttr(nl.TCA_BPF_FLAGS, nl.Uint32Attr(nl.TCA_BPF_FLAG_ACT_DIRECT))
	req := h.request(unix.RTM_NEWTFILTER, unix.NLM_F_CREATE|unix.NLM_F_REPLACE)
	req.AddData(options)
	if _, err := req.Execute(unix.NETLINK_ROUTE, 0); err != nil {
		return fmt.Errorf("set the tc filter at priority %d: %w", hookPriority, err)
	}
	return nil
}

func (h *Hook) request(kind, flags int) *nl.NetlinkRequest {
	req := nl.NewNetlinkRequest(kind, flags|unix.NLM_F_ACK)
	req.AddData(&nl.TcMsg{
		Ifindex: int32(h.ifindex), Handle: hookHandle, Parent: netlink.HANDLE_MIN_INGRESS,
		Info: netlink.MakeHandle(hookPriority, networkOrder(unix.ETH_P_ALL)),
	})
	req.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("bpf")))
	return req
}

// Close removes the filter, and the qdisc if NewHook added it and nobody else
// uses it. It reports nothing, because the usual failure is a device that is gone.
func (h *Hook) Close() {
	_, _ = h.request(unix.RTM_DELTFILTER, 0).Execute(unix.NETLINK_ROUTE, 0)
	if h.ownQdisc && len(filters(h.ifindex, netlink.HANDLE_MIN_INGRESS))+len(filters(h.ifindex, netlink.HANDLE_MIN_EGRESS)) == 0 {
		_ = netlink.QdiscDel(h.qdisc())
	}
	_ = h.lock.Close()
}

func filters(ifindex int, parent uint32) []netlink.Filter {
	list, _ := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, parent)
	return list
}

// RemoveStaleHook removes a device's hook if no living node holds it, and
// reports whether it did.
func RemoveStaleHook(ifindex int) bool {
	ours := func(f netlink.Filter) bool {
		return f.Attrs().Priority == hookPriority && f.Attrs().Handle == hookHandle
	}
	if !slices.ContainsFunc(filters(ifindex, netlink.HANDLE_MIN_INGRESS), ours) {
		return false
	}
	h, err := NewHook(ifindex)
	if err != nil {
		return false
	}
	h.Close()
	return true
}
