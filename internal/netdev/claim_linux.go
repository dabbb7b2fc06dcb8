package netdev

import (
	"fmt"
	"net/netip"
)

// counted returns the addresses that the datapaths have room for.
func (c Claim) counted() []netip.Addr {
	return c.Addresses[:min(len(c.Addresses), MaxClaimedAddresses)]
}

// SetClaim says which packets are the node's. After an error, calling it again writes what is missing.
func (k *Kernel) SetClaim(c Claim) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.shared == nil {
		return errClosed
	}
	var claimed [256]bool
	for _, t := range c.RoutingTypes {
		claimed[t] = true
	}
	for t, want := range claimed {
		if want != (k.seed(uint8(t)) != 0) {
			k.reseed(uint8(t), want)
		}
	}

	k.storeOwnAddress(c.Addresses)
	if err := k.setAddresses(c.counted()); err != nil {
		return fmt.Errorf("store the local addresses: %w", err)
	}
	return nil
}

// setAddresses deletes before it adds, to make room. k.addresses follows only the writes that succeed.
func (k *Kernel) setAddresses(addresses []netip.Addr) error {
	wanted := make(map[[16]byte]bool, len(addresses))
	for _, a := range addresses {
		wanted[a.As16()] = true
	}
	if k.addresses == nil {
		k.addresses = map[[16]byte]bool{}
	}
	for a := range k.addresses {
		if wanted[a] {
			continue
		}
		if err := k.objects.LocalAddresses.Delete(a); err != nil {
			return err
		}
		delete(k.addresses, a)
	}
	for a := range wanted {
		if k.addresses[a] {
			continue
		}
		if err := k.objects.LocalAddresses.Put(a, uint8(1)); err != nil {
			return err
		}
		k.addresses[a] = true
	}
	return nil
}
