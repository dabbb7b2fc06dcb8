package netdev

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync/atomic"
)

// CustomerRules are the settings of one customer device. The zero value lets every flow cross.
type CustomerRules struct {
	// Send limits what comes from the hosts, and Join what goes to them.
	Send, Join Limit
	// AcceptTTL1 forwards datagrams with a TTL of 1, and leaves that as it is.
	AcceptTTL1 bool
}

// A Limit says which flows may cross a device in one direction. An empty list stands for any address.
type Limit struct {
	Denied          bool // nothing may cross
	Groups, Sources []netip.Prefix
}

// A rule is a key of the rules map. Without a prefix, it is for every address.
type rule struct {
	ifindex int
	subject bpfSubject
	prefix  netip.Prefix
}

// key returns a struct rule.
func (r rule) key() []byte {
	const subjectBits, familyBits = 32 + 16, 16
	bits, address := subjectBits, r.prefix.Addr().As16()
	if r.prefix.IsValid() {
		bits += familyBits + 128 - r.prefix.Addr().BitLen() + r.prefix.Bits()
	}
	b := binary.NativeEndian.AppendUint32(nil, uint32(bits))
	b = binary.NativeEndian.AppendUint32(b, uint32(r.ifindex))
	b = binary.NativeEndian.AppendUint16(b, uint16(r.subject))
	b = binary.NativeEndian.AppendUint16(b, uint16(bit(r.prefix.Addr().Is4())))
	return append(b, address[:]...)
}

type rulings map[rule]bpfRuling

func (all rulings) addLimit(ifindex int, groups, sources bpfSubject, l Limit) {
	if l.Denied {
		all[rule{ifindex: ifindex, subject: groups}] = bpfRulingRULE_DENIES
		return
	}
	for subject, prefixes := range map[bpfSubject][]netip.Prefix{groups: l.Groups, sources: l.Sources} {
		for _, p := range prefixes {
			all[rule{ifindex: ifindex, subject: subject}] = bpfRulingRULE_DENIES
			all[rule{ifindex, subject, p}] = bpfRulingRULE_ALLOWS
		}
	}
}

// SetCustomerRules replaces the rules of all customer devices, which it takes by index.
// A flow that may cross both before and after is not disturbed.
func (k *Kernel) SetCustomerRules(byDevice map[int]CustomerRules) error {
	wanted := rulings{}
	for ifindex, r := range byDevice {
		wanted.addLimit(ifindex, bpfSubjectSENT_GROUP, bpfSubjectSENT_SOURCE, r.Send)
		wanted.addLimit(ifindex, bpfSubjectJOINED_GROUP, bpfSubjectJOINED_SOURCE, r.Join)
		if r.AcceptTTL1 {
			wanted[rule{ifindex: ifindex, subject: bpfSubjectTTL_1}] = bpfRulingRULE_ALLOWS
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, ruling := range []bpfRuling{bpfRulingRULE_ALLOWS, bpfRulingRULE_DENIES} {
		for r, is := range wanted {
			if is != ruling || k.rules[r] == is {
				continue
			}
			if err := k.objects.Rules.Put(r.key(), uint8(is)); err != nil {
				return fmt.Errorf("store the boundary of device %d: %w", r.ifindex, err)
			}
			k.rules[r] = is
		}
	}
	var denials uint32
	for _, ruling := range []bpfRuling{bpfRulingRULE_DENIES, bpfRulingRULE_ALLOWS} {
		for r, is := range k.rules {
			if is == ruling && wanted[r] != is {
				_ = k.objects.Rules.Delete(r.key()) // it is there, and deleting allocates nothing
				delete(k.rules, r)
			} else if is == ruling && is == bpfRulingRULE_DENIES {
				denials++
			}
		}
	}
	atomic.StoreUint32(&k.shared.Denials, denials)
	return nil
}
