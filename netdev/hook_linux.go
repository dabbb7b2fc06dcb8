package netdev

import "github.com/mrh-nos/mrh-nos/internal/netdev"

// A Hook is a place at one device's tc ingress. It holds either the kernel datapath, which ends
// with this process unless it is kept, or a guard, which does not. Filling it replaces whatever
// an earlier process left there.
type Hook struct{ inner *netdev.Hook }

// NewHook reserves a device for this process. Guard or Kernel.Attach fills the hook.
func NewHook(ifindex int) (*Hook, error) {
	inner, err := netdev.NewHook(ifindex)
	if err != nil {
		return nil, err
	}
	return &Hook{inner}, nil
}

// Guard makes the hook discard claimed packets, after a tap has seen them.
func (h *Hook) Guard(c Claim, customer bool) error { return h.inner.Guard(netdev.Claim(c), customer) }

// Keep makes the datapath outlive this process, unless the hook is closed. Call it before Attach.
func (h *Hook) Keep() { h.inner.Keep() }

// KeepAllMulticast sets the device's allmulticast flag for a kept datapath, or undoes that.
func (h *Hook) KeepAllMulticast(on bool) error { return h.inner.KeepAllMulticast(on) }

// Leave gives up the device, and leaves a kept datapath running on it.
func (h *Hook) Leave() { h.inner.Leave() }

// Close empties the hook, but leaves an earlier process's kept datapath if nothing has replaced that.
func (h *Hook) Close() { h.inner.Close() }

// HasKeptDatapath reports whether a device has a datapath that outlives its process.
func HasKeptDatapath(ifindex int) bool { return netdev.HasKeptDatapath(ifindex) }

// ClearDevice removes the guard or the kept datapath that a process left on a device, and reports
// whether it did. It fails if a living process holds them.
func ClearDevice(ifindex int) (removed bool, err error) { return netdev.ClearDevice(ifindex) }

// RemoveStaleHook is ClearDevice for callers that need no reason.
func RemoveStaleHook(ifindex int) bool {
	removed, _ := ClearDevice(ifindex)
	return removed
}
