//go:build linux

package forward

import (
	"cmp"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// An attacher connects an Engine to its devices. Unit tests have one that does nothing.
type attacher interface {
	// reserve takes a device for this node, without touching its traffic.
	reserve(ifindex int) error
	// attach sends the interfaces' packets to the datapath, and says by name which it could not.
	attach(interfaces []Interface, claim netdev.Claim, claimChanged bool) (failed map[string]error, err error)
	// release detaches from every device but those of the view.
	release(keep *view)
	// leave gives up every device, and leaves a kept datapath on them.
	leave()
}

// tcHooks is the attacher of real devices.
type tcHooks struct {
	kernel   *netdev.Kernel // nil on the socket datapath
	readers  []*netdev.Receiver
	byDevice map[int]*hook
	keeps    bool // the datapath outlives the process
}

// A hook is a device's tc filter, and the role that it was last set up for.
type hook struct {
	*netdev.Hook
	ready, customer bool
}

func (t *tcHooks) reserve(ifindex int) error {
	if t.byDevice[ifindex] != nil {
		return nil
	}
	h, err := netdev.NewHook(ifindex)
	if err != nil {
		return err
	}
	if t.keeps {
		h.Keep()
	}
	t.byDevice[ifindex] = &hook{Hook: h}
	return nil
}

func (t *tcHooks) attach(interfaces []Interface, claim netdev.Claim, claimChanged bool) (failed map[string]error, err error) {
	var core, customer []int
	failed = map[string]error{}
	// Core devices go first. An earlier node's datapath delivers from them by its own LAN state,
	// which only its programs on the customer devices keep up to date.
	for _, customers := range []bool{false, true} {
		for _, in := range interfaces {
			if in.Customer != customers {
				continue
			}
			if err := t.attachTo(in, claim, claimChanged); err != nil {
				failed[in.Name] = err
			} else if in.Customer {
				customer = append(customer, in.Index)
			} else {
				core = append(core, in.Index)
			}
		}
	}
	for _, r := range t.readers {
		if failure := r.Watch(core, customer); !errors.Is(failure, unix.ENODEV) { // that a device has gone is an event of its own
			err = errors.Join(err, failure)
		}
	}
	// This comes after Watch, so that the readers already receive every group when an earlier node's
	// allmulticast flag is cleared.
	for _, in := range interfaces {
		if h := t.byDevice[in.Index]; h != nil && h.ready {
			if err := h.KeepAllMulticast(t.keeps && in.Customer); err != nil {
				failed[in.Name] = err
			}
		}
	}
	return failed, err
}

func (t *tcHooks) attachTo(in Interface, claim netdev.Claim, claimChanged bool) error {
	err := t.reserve(in.Index)
	if err != nil {
		return err
	}
	h := t.byDevice[in.Index]
	current := h.ready && h.customer == in.Customer
	switch {
	case t.kernel != nil:
		if err = t.kernel.SetLayer3(in.Index, in.Layer3); err != nil {
			break
		}
		if in.Customer {
			err = t.kernel.SetCustomer(h.Hook, in.Device, in.SenderRate)
		}
		err = cmp.Or(err, t.kernel.Attach(h.Hook, in.Customer))
	case t.kernel == nil && (!current || claimChanged):
		err = h.Guard(claim, in.Customer)
	}
	h.ready, h.customer = err == nil, in.Customer
	return err
}

func (t *tcHooks) release(keep *view) {
	for ifindex, h := range t.byDevice {
		if keep.interfaces[ifindex] == nil {
			if h.Close(); t.kernel != nil {
				t.kernel.DeleteCustomer(ifindex)
				_ = t.kernel.SetLayer3(ifindex, false) // only adding can fail
			}
			delete(t.byDevice, ifindex)
		}
	}
}

func (t *tcHooks) leave() {
	for _, h := range t.byDevice {
		h.Leave()
	}
	clear(t.byDevice)
}

// Reserve makes sure, ahead of an Install, that no other node is using a device.
func (e *Engine) Reserve(ifindex int) error {
	return e.hooks.reserve(ifindex)
}

// Unreserve lets go of the devices that the installed state does not name.
func (e *Engine) Unreserve() {
	e.hooks.release(e.view)
}
