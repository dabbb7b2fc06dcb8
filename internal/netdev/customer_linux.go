package netdev

import (
	"encoding/binary"
	"fmt"
	"time"
)

const (
	// MaxPolicedSenders is how many senders a datapath holds to their rates at once.
	MaxPolicedSenders = int(bpfLimitMAX_POLICED_SENDERS)
	// SenderBurst is how far a sender may get ahead of its rate.
	SenderBurst = time.Duration(bpfLimitSENDER_BURST_NS)
)

// SetCustomer describes a customer device that a hook runs the datapath on. If it has filters of
// the operator's, the datapath takes only the multicast that they let through. senderRate is in bits per second, or zero.
func (k *Kernel) SetCustomer(h *Hook, d Device, senderRate uint64) error {
	// Without the filter, the datapath leaves this device's multicast to user space, which is only slower.
	if d.HasFilters {
		_ = h.setLastFilter(k.objects.FromCustomer)
	}
	err := k.editCustomer(d.Index, func(c *bpfCustomer) {
		c.Mac.Words, c.HasFilters, c.SenderRate = macWords(d.MAC), uint8(bit(d.HasFilters)), senderRate
	})
	if !d.HasFilters {
		h.removeLastFilter()
	}
	return err
}

// DeleteCustomer undoes SetCustomer and SetSpeaker.
func (k *Kernel) DeleteCustomer(ifindex int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	_ = k.objects.Customers.Delete(uint32(ifindex)) // it may be absent
	delete(k.customers, ifindex)
}

// SetSpeaker says that the node sends hellos on a device, from a MAC address. The
// datapath handles that device's hellos while the heartbeat is late.
func (k *Kernel) SetSpeaker(ifindex int, mac MAC) error {
	return k.editCustomer(ifindex, func(c *bpfCustomer) { c.Mac.Words, c.SendsHellos = macWords(mac), 1 })
}

// DeleteSpeaker undoes SetSpeaker.
func (k *Kernel) DeleteSpeaker(ifindex int) {
	_ = k.editCustomer(ifindex, func(c *bpfCustomer) { c.SendsHellos = 0 }) // replacing an element needs no room
}

func (k *Kernel) editCustomer(ifindex int, edit func(*bpfCustomer)) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	c := k.customers[ifindex]
	if edit(&c); c == k.customers[ifindex] {
		return nil
	}
	if err := k.objects.Customers.Put(uint32(ifindex), c); err != nil {
		return fmt.Errorf("store device %d in the kernel: %w", ifindex, err)
	}
	k.customers[ifindex] = c
	return nil
}

func macWords(mac MAC) (words [3]uint16) {
	for i := range words {
		words[i] = binary.NativeEndian.Uint16(mac[2*i:])
	}
	return words
}
