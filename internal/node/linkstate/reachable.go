package linkstate

import (
	"net/netip"
	"slices"
	"time"
)

// remove forgets the nodes that match.
func (d *Database) remove(match func(*entry) bool) {
	before := len(d.entries)
	d.entries = slices.DeleteFunc(d.entries, func(e *entry) bool {
		if !match(e) {
			return false
		}
		d.dropJoins(e)
		d.recordBytes -= len(e.bytes)
		delete(d.byAddress, e.Address)
		return true
	})
	if len(d.entries) == before {
		return
	}
	known := func(a netip.Addr) bool { return d.byAddress[a] != nil }
	for _, p := range d.peers {
		p.records.retain(known)
		p.numbers.retain(known)
	}
	// Ask again for what is missing, which may have been ignored for lack of room.
	d.missing, d.linksStale = nil, true
	d.nodesChanged()
}

// updateReachable follows the Adjacent links from this node, if a record has changed. It starts and stops the
// nodes' expiry timers, and asks for the records and joins that have come within reach.
func (d *Database) updateReachable() {
	if !d.linksStale {
		return
	}
	d.linksStale = false
	missing := d.walk()
	for _, p := range d.peers {
		p.wanted.retain(func(a netip.Addr) bool { return contains(missing, a) })
		for _, a := range missing {
			if !contains(d.missing, a) {
				p.wanted.add(a)
				p.wake()
			}
		}
	}
	d.missing = missing
	for _, e := range d.entries {
		if e.reachable {
			e.expires = time.Time{}
		} else if e.expires.IsZero() {
			e.expires = d.timer(expireAfter)
		}
		if f := e.fetching(); f != nil && f.retryAt.IsZero() {
			d.requestPage(e)
		}
	}
}

// walk sets reachable and via, breadth first, and returns the reachable addresses without a record.
func (d *Database) walk() (missing []netip.Addr) {
	for _, e := range d.entries {
		e.reachable, e.via = false, nil
	}
	if d.self == nil {
		return nil
	}
	d.self.reachable = true
	reached := append(make([]*entry, 0, len(d.entries)), d.self)
	anySilent := false
	for _, openOnly := range []bool{true, false} {
		for i := 0; i < len(reached) && (openOnly || anySilent); i++ {
			e := reached[i]
			for _, l := range e.Links {
				if !l.Adjacent {
					continue
				}
				switch far := d.byAddress[l.Neighbor]; {
				case far == nil:
					if isNodeAddress(l.Neighbor) && len(missing) < maxNodes {
						missing = append(missing, l.Neighbor)
					}
				case far.reachable:
				case openOnly && contains(e.silent, l.Neighbor):
					anySilent = true
				default:
					far.reachable, reached = true, append(reached, far)
					if openOnly {
						far.via = e
					}
				}
			}
		}
	}
	slices.SortFunc(missing, netip.Addr.Compare)
	return slices.Compact(missing)
}

func contains(ascending []netip.Addr, a netip.Addr) bool {
	_, found := slices.BinarySearchFunc(ascending, a, netip.Addr.Compare)
	return found
}
