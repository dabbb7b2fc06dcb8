package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
)

// A guard is the socket datapath's tc filters, which keep MRH packets from the host stack. They
// always have this priority, and handles that count up from this one, so that a node can find
// those that a killed node left.
const (
	guardPriority   = 5
	guardHandle     = 0x6d7268
	maxGuardFilters = MaxClaimedAddresses / addressesPerFilter
)

// A Hook is the node's place at one device's tc ingress. It holds either the kernel
// datapath, which ends with this process unless it is kept, or a guard, which does not.
// Filling it replaces whatever an earlier node left there.
type Hook struct {
	ifindex int
	lock    net.PacketConn
	// filled is set once the hook holds something of this process.
	filled  bool
	running *ebpf.Program
	// The datapath is attached by a tcx link or, if it is kept, without one.
	datapath link.Link
	keeps    bool
	kept     *ebpf.Program
	keptID   ebpf.ProgramID

	markers      []marker
	guardFilters int
	ownQdisc     bool
	// lastFilter is the program that this process has put behind the operator's filters.
	lastFilter *ebpf.Program
	// hasLastFilter is also set for one that an earlier node has left.
	hasLastFilter bool
}

// NewHook reserves a device for this process. Guard or Kernel.Attach fills the hook.
func NewHook(ifindex int) (*Hook, error) {
	// An abstract socket belongs to the network namespace, and dies with the process.
	lock, err := net.ListenPacket("unixgram", fmt.Sprintf("@mrh-nos/device/%d", ifindex))
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, errors.New("another mrh-nos node is using it")
	} else if err != nil {
		return nil, err
	}
	return &Hook{
		ifindex: ifindex, lock: lock, guardFilters: countGuardFilters(ifindex), markers: readMarkers(ifindex), hasLastFilter: hasLastFilter(ifindex),
	}, nil
}

// run puts the program ahead of an earlier node's before it removes that, so each frame
// is forwarded by just one of them.
func (h *Hook) run(program *ebpf.Program) (err error) {
	switch {
	case h.running == program:
	case h.keeps:
		err = h.attachKept(program)
	case h.datapath != nil:
		err = h.datapath.Update(program)
	default:
		h.datapath, err = link.AttachTCX(link.TCXOptions{Interface: h.ifindex, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: link.Head()})
	}
	if err != nil {
		return fmt.Errorf("attach the kernel datapath: %w", err)
	}
	h.running, h.filled = program, true
	h.removeGuard()
	return h.detachKept(h.keptID)
}

func (h *Hook) qdisc() netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: h.ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

// addQdisc reports whether the device had none.
func (h *Hook) addQdisc() (added bool, err error) {
	switch err := netlink.QdiscAdd(h.qdisc()); {
	case err == nil || errors.Is(err, unix.EEXIST):
		return err == nil, nil
	case errors.Is(err, unix.EPERM):
		return false, fmt.Errorf("adding a tc hook needs root or CAP_NET_ADMIN: %w", err)
	default:
		return false, fmt.Errorf("add a clsact qdisc: %w", err)
	}
}

// Guard makes the hook discard claimed packets, after a tap has seen them.
func (h *Hook) Guard(c Claim, customer bool) error {
	added, err := h.addQdisc()
	if err != nil {
		return err
	}
	h.ownQdisc, h.filled = h.ownQdisc || added, true
	h.removeLastFilter()
	programs := guardFilters(c, customer)
	for i, p := range programs {
		if err := h.setFilter(i, p); err != nil {
			return err
		}
	}
	return errors.Join(h.removeFiltersFrom(len(programs)), h.detachKept(0))
}

func (h *Hook) setFilter(i int, p program) error {
	h.guardFilters = max(h.guardFilters, i+1)
	if err := sendFilter(h.request(guardPriority, guardHandle+uint32(i), unix.RTM_NEWTFILTER, unix.NLM_F_CREATE|unix.NLM_F_REPLACE), p); err != nil {
		return fmt.Errorf("set the tc filter at priority %d, which a shared tc block or a filter of another kind there forbids: %w", guardPriority, err)
	}
	return nil
}

// sendFilter completes a request for a new filter with its program, and sends it.
func sendFilter(req *nl.NetlinkRequest, p program) error {
	code, err := afpacket.Assemble(p)
	if err != nil {
		return err
	}
	ops, err := binary.Append(nil, binary.NativeEndian, code)
	if err != nil {
		return err
	}
	// Package netlink has no request for classic BPF.
	options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	options.AddRtAttr(nl.TCA_BPF_OPS_LEN, nl.Uint16Attr(uint16(len(code))))
	options.AddRtAttr(nl.TCA_BPF_OPS, ops)
	options.AddRtAttr(nl.TCA_BPF_FLAGS, nl.Uint32Attr(nl.TCA_BPF_FLAG_ACT_DIRECT))
	req.AddData(options)
	_, err = req.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

func (h *Hook) removeFiltersFrom(first int) error {
	for ; h.guardFilters > first; h.guardFilters-- {
		_, err := h.request(guardPriority, guardHandle+uint32(h.guardFilters-1), unix.RTM_DELTFILTER, 0).Execute(unix.NETLINK_ROUTE, 0)
		if err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("remove a tc filter at priority %d: %w", guardPriority, err)
		}
	}
	return nil
}

func (h *Hook) request(priority uint16, handle uint32, kind, flags int) *nl.NetlinkRequest {
	req := nl.NewNetlinkRequest(kind, flags|unix.NLM_F_ACK)
	req.AddData(&nl.TcMsg{
		Ifindex: int32(h.ifindex), Handle: handle, Parent: netlink.HANDLE_MIN_INGRESS,
		Info: netlink.MakeHandle(priority, afpacket.NetworkOrder(unix.ETH_P_ALL)),
	})
	req.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("bpf")))
	return req
}

// Close empties the hook, but leaves an earlier node's kept datapath if nothing has replaced
// that. It reports nothing, because the usual failure is a device that is gone.
func (h *Hook) Close() {
	if h.filled || !HasKeptDatapath(h.ifindex) {
		h.removeLastFilter()
		_ = h.removeKept()
	}
	h.removeGuard()
	h.Leave()
}

// removeGuard also removes the qdisc, if a node added it and nobody else uses it.
func (h *Hook) removeGuard() {
	_ = h.removeFiltersFrom(0)
	if h.ownQdisc && len(filters(h.ifindex, netlink.HANDLE_MIN_INGRESS))+len(filters(h.ifindex, netlink.HANDLE_MIN_EGRESS)) == 0 {
		_ = netlink.QdiscDel(h.qdisc())
	}
	h.guardFilters, h.ownQdisc = 0, false
}

func isGuard(f *netlink.FilterAttrs) bool {
	return f.Priority == guardPriority && f.Handle-guardHandle < maxGuardFilters
}

func countGuardFilters(ifindex int) (n int) {
	for _, f := range filters(ifindex, netlink.HANDLE_MIN_INGRESS) {
		if isGuard(f.Attrs()) {
			n = max(n, int(f.Attrs().Handle-guardHandle)+1)
		}
	}
	return n
}

func deviceOf(ifindex int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}
}

func filters(ifindex int, parent uint32) []netlink.Filter {
	list, _ := netlink.FilterList(deviceOf(ifindex), parent)
	return list
}

// ClearDevice removes the guard or the kept datapath that a node left on a device, and reports
// whether it did. It fails if a living node holds them.
func ClearDevice(ifindex int) (removed bool, err error) {
	if countGuardFilters(ifindex) == 0 && len(readMarkers(ifindex)) == 0 && !hasLastFilter(ifindex) {
		return false, nil
	}
	h, err := NewHook(ifindex)
	if err != nil {
		return false, err
	}
	defer h.Close()
	err = errors.Join(h.removeKept(), h.removeFiltersFrom(0))
	return err == nil, err
}
