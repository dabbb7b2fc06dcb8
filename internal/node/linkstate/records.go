package linkstate

import (
	"bytes"
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const (
	// A node answers this many newer records of its own address at once, since earlier processes may have left
	// several. Any more must come from a live node with the same address, and are answered only once in each
	// answerEvery.
	freeAnswers = 3
	answerEvery = 5 * time.Second
	// wrapAfter is how long a record with the highest possible version stays in force. Its origin waits twice as
	// long, and then starts again with a low version.
	wrapAfter = 10 * time.Second
)

// A conflict counts the records of this node's address that have outranked its own.
type conflict struct {
	count            int
	version          uint64 // the highest that is still to be answered
	answerAt, endsAt time.Time
}

func (e *entry) stamp() stamp {
	if e.retired {
		return stamp{}
	}
	return stamp{e.Version, e.instance}
}

// SetRecord sets this node's own record, and fills in its version. Nothing is sent before the first
// call. A record without a unicast IPv6 address is ignored.
func (d *Database) SetRecord(now time.Time, r Record) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.setTime(now)
	if !isNodeAddress(r.Address) {
		return
	}
	// Neighbors would end their sessions over a record that breaks a limit.
	r.Schemes = r.Schemes[:min(len(r.Schemes), maxSchemes)]
	r.CustomerInterfaces = r.CustomerInterfaces[:min(len(r.CustomerInterfaces), maxCustomers)]
	r.Upstreams = r.Upstreams[:min(len(r.Upstreams), maxUpstreams)]
	r.Links = slices.SortedStableFunc(slices.Values(r.Links), func(a, b Link) int { return cmp.Compare(a.Number, b.Number) })
	r.Links = slices.CompactFunc(r.Links, func(a, b Link) bool { return a.Number == b.Number })
	r.Links = r.Links[:min(len(r.Links), maxLinks)]

	kept, above := d.keepsJoins(), uint64(0)
	if d.self == nil || d.self.Address != r.Address {
		d.flushJoins()
		isOwn := func(e *entry) bool { return e == d.self || e.Address == r.Address }
		for _, e := range d.entries {
			if isOwn(e) {
				above = max(above, e.Version)
			}
		}
		d.remove(isOwn)
		d.self, d.earlier, d.conflict = d.add(r.Address), nil, conflict{}
		d.wakeAll()
	}
	d.publish(r, above)
	if kept != d.keepsJoins() {
		for _, e := range d.entries {
			d.followInstance(e, false)
		}
	}
}

// SetFailureDelay has this node's record wait that long before it is sent, whenever it has a newly failed link.
func (d *Database) SetFailureDelay(delay time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failureDelay = delay
}

// SetProbes lists the latest probe runs in this node's record, so that their ingress learns how far they got.
func (d *Database) SetProbes(now time.Time, runs []Probe) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.setTime(now)
	d.probes = runs[max(len(runs)-maxProbes, 0):]
	d.republish()
}

// publish floods this node's record if it has changed, or if above is not zero. The new version is then higher
// than above.
func (d *Database) publish(r Record, above uint64) {
	e := d.self
	r.Probes = d.probes
	w := &wireRecord{Record: r, instance: d.instance, hasJoins: d.own.used}
	for _, l := range r.Links {
		if l.Adjacent && l.Neighbor.IsValid() && d.peerTo(l.Neighbor) == nil {
			w.silent = append(w.silent, l.Neighbor)
		}
	}
	slices.SortFunc(w.silent, netip.Addr.Compare)
	w.silent = slices.Compact(w.silent)
	if w.Version = e.Version; above == 0 && bytes.Equal(w.encode(), e.bytes) {
		return
	}
	w.Version = min(max(e.stamp().version, above), math.MaxUint64-1) + 1
	w.bytes = w.encode()
	d.store(e, w, nil)
}

func (d *Database) republish() {
	if d.self != nil {
		d.publish(d.self.Record, 0)
	}
}

func (d *Database) add(address netip.Addr) *entry {
	e := &entry{wireRecord: &wireRecord{Record: Record{Address: address}}}
	d.entries, d.byAddress[address] = append(d.entries, e), e
	return e
}

// store replaces a record, and passes it on to all peers but the one that it came from.
func (d *Database) store(e *entry, r *wireRecord, from *Peer) {
	if e == d.self && d.failureDelay > 0 && d.tellAt.IsZero() && hasNewFailure(e.Links, r.Links) {
		d.tellAt = d.timer(d.failureDelay)
	}
	d.recordBytes += len(r.bytes) - len(e.bytes)
	e.wireRecord, e.retired, d.linksStale = r, false, true
	switch {
	case r.Version < math.MaxUint64:
		e.wraps = time.Time{}
	case e != d.self:
		e.wraps = d.timer(wrapAfter)
	case e.wraps.IsZero():
		e.wraps = d.timer(2 * wrapAfter)
	}
	if e != d.self || d.tellAt.IsZero() {
		d.passOn(e, from)
	}
	d.nodesChanged()
}

func (d *Database) passOn(e *entry, from *Peer) {
	for _, p := range d.peers {
		if p != from {
			p.offer(e)
		}
	}
}

// hasNewFailure reports whether a link that was up is down. Both lists ascend by number.
func hasNewFailure(was, is []Link) bool {
	return slices.ContainsFunc(is, func(l Link) bool {
		i, existed := slices.BinarySearchFunc(was, l.Number, func(l Link, n sdk.LinkNumber) int { return cmp.Compare(l.Number, n) })
		return existed && was[i].Up && !l.Up
	})
}

func (d *Database) wrap(e *entry) {
	e.wraps, e.retired = time.Time{}, true
	if e == d.self {
		d.conflict = conflict{}
		d.publish(e.Record, 1)
	}
}

func (p *Peer) receiveRecord(b []byte) error {
	r, err := decodeRecord(b)
	if err != nil {
		return err
	}
	d, theirs := p.d, stamp{r.Version, r.instance}
	e := d.byAddress[r.Address]
	if e != nil && e == d.self && r.instance != d.instance && d.earlier == nil {
		d.earlier = &r.Record
		d.nodesChanged()
	}
	switch {
	case e == nil:
		if len(d.entries) >= maxNodes || d.recordBytes+len(b) > maxRecordBytes {
			return nil
		}
		e = d.add(r.Address)
	case e.stamp().after(theirs):
		// A restarted origin learns its last version this way.
		p.offer(e)
		return nil
	case e.stamp() == theirs:
		p.records.cancel(r.Address)
		p.offerNumber(e)
		return nil
	case e == d.self:
		d.outranked(r.Version)
		return nil
	case len(b) > len(e.bytes) && d.recordBytes+len(b)-len(e.bytes) > maxRecordBytes:
		return nil
	}
	old := e.wireRecord
	if r.instance != old.instance {
		e.number = 0
	}
	d.store(e, r, p)
	p.offerNumber(e)
	switch isSameProcess := old.bytes != nil && r.instance == old.instance; {
	case isSameProcess && r.hasJoins == old.hasJoins:
	case isSameProcess && r.hasJoins && e.number == 0 && d.keepsJoins():
		// Its first change is yet to come, so there is nothing to fetch.
		e.kept = &keptJoins{joins: map[netip.Addr]Join{}, had: true}
	default:
		d.followInstance(e, old.bytes != nil)
	}
	return nil
}

// outranked handles a record of this node's address that would win against its own.
func (d *Database) outranked(version uint64) {
	c := &d.conflict
	if d.self.Version == math.MaxUint64 {
		return // nothing is higher, until the version wraps
	}
	c.count++
	c.endsAt = d.timer(3 * answerEvery)
	if c.count <= freeAnswers {
		d.publish(d.self.Record, version)
		return
	}
	c.version = max(c.version, version)
	if c.answerAt.IsZero() {
		c.answerAt = d.timer(answerEvery)
		d.nodesChanged()
	}
}

func (d *Database) advanceConflict() {
	c := &d.conflict
	if d.passed(c.answerAt) {
		d.publish(d.self.Record, c.version)
		c.version, c.answerAt = 0, time.Time{}
	}
	if d.passed(c.endsAt) {
		if c.count > freeAnswers {
			d.nodesChanged()
		}
		*c = conflict{}
	}
}
