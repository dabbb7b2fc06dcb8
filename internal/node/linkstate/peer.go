package linkstate

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	pb "github.com/mrh-nos/mrh-nos/internal/node/linkstate/linkstatev1"
)

// A Peer is the Database's end of one session.
type Peer struct {
	d        *Database
	neighbor netip.Addr
	wake     func()
	closed   bool

	// The first exchange: each side sends a summary, and answers the other's with records.
	summary                        []*pb.Stamp          // still to be sent
	listed                         map[netip.Addr]stamp // the neighbor's summary so far
	sentSummaryEnd, sentRecordsEnd bool
	gotSummaryEnd, gotRecordsEnd   bool

	// What is still to be sent: records, requests for records, and the numbers of last join changes.
	records, wanted, numbers dirtySet
	joinChanges, fetches     queue
	sentProgress             *pb.Progress

	progress      *Progress
	progressCount uint64
}

// Open starts a session with a neighbor. One neighbor may have several. wake says that Next may have a message.
func (d *Database) Open(neighbor netip.Addr, wake func()) *Peer {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := &Peer{d: d, neighbor: neighbor, wake: wake, listed: map[netip.Addr]stamp{}}
	for _, a := range d.missing {
		p.wanted.add(a)
	}
	d.peers = append(d.peers, p)
	d.republish()
	d.nodesChanged()
	return p
}

// Close ends the session. What was learned over it stays.
func (p *Peer) Close() {
	d := p.d
	d.mu.Lock()
	defer d.mu.Unlock()
	p.closed = true
	d.peers = slices.DeleteFunc(d.peers, func(q *Peer) bool { return q == p })
	d.changes.Progress = d.changes.Progress || p.progress != nil
	d.republish()
	d.nodesChanged()
}

// peerTo returns the newest session with a neighbor, which is the least likely to have failed unnoticed.
func (d *Database) peerTo(neighbor netip.Addr) *Peer {
	for _, p := range slices.Backward(d.peers) {
		if p.neighbor == neighbor {
			return p
		}
	}
	return nil
}

// offer queues a record for the neighbor. It does nothing until the neighbor's summary is complete, since the
// answer to the summary covers the record.
func (p *Peer) offer(e *entry) {
	if p.gotSummaryEnd {
		p.records.add(e.Address)
		p.offerNumber(e)
		p.wake()
	}
}

// offerNumber queues the number of a node's last join change. From that, an edge node can tell whether it has
// missed a change.
func (p *Peer) offerNumber(e *entry) {
	if p.gotSummaryEnd && p.d.lastNumber(e) > 0 {
		p.numbers.add(e.Address)
		p.wake()
	}
}

// Receive takes the neighbor's next message. After an error the session must be closed.
func (p *Peer) Receive(now time.Time, message []byte) error {
	var m pb.Message
	if err := unmarshal(message, maxMessage, &m); err != nil {
		return fmt.Errorf("bad message: %w", err)
	}
	// The lock is taken for each part, so that a long message does not hold up the other sessions.
	locked := func(what string, handle func() error) error {
		p.d.mu.Lock()
		defer p.d.mu.Unlock()
		if p.closed {
			return errors.New("the session is closed")
		}
		p.d.setTime(now)
		if err := handle(); err != nil {
			return fmt.Errorf("bad %s: %w", what, err)
		}
		return nil
	}
	each := func(what string, parts [][]byte, handle func([]byte) error) error {
		for _, b := range parts {
			if err := locked(what, func() error { return handle(b) }); err != nil {
				return err
			}
		}
		return nil
	}
	if err := locked("summary", func() error { return p.receiveSummary(&m) }); err != nil {
		return err
	}
	if err := each("request", m.Wanted, p.receiveWanted); err != nil {
		return err
	}
	if err := each("record", m.Records, p.receiveRecord); err != nil {
		return err
	}
	if err := each("join change", m.JoinChanges, p.receiveJoinChange); err != nil {
		return err
	}
	if err := each("fetch", m.Fetches, p.receiveFetch); err != nil {
		return err
	}
	return locked("progress", func() error { return p.receiveProgress(&m) })
}

func (p *Peer) receiveSummary(m *pb.Message) error {
	if len(m.Summary) == 0 && !m.SummaryEnd {
		return nil
	}
	var c decoder
	c.require(!p.gotSummaryEnd, "it has ended already")
	c.require(len(p.listed)+len(m.Summary) <= maxNodes+1, "too many nodes") // a node's own record always has room
	if c.err != nil {
		return c.err
	}
	for _, s := range m.Summary {
		p.listed[c.node(s.Address)] = stamp{s.Version, s.Instance}
	}
	if c.err != nil || !m.SummaryEnd {
		return c.err
	}
	p.d.updateReachable()
	p.gotSummaryEnd = true
	for _, e := range p.d.entries {
		// An unreachable node is not offered to a neighbor that lacks it. Otherwise nodes that expire it at
		// different times could hand it back and forth for ever. A record that is older than the neighbor's is
		// offered too: it may have come after this node's summary, and the neighbor answers it with the newer
		// one.
		if theirs, listed := p.listed[e.Address]; e.stamp() != theirs && (listed || e.reachable) {
			p.offer(e)
		} else if listed {
			p.offerNumber(e)
		}
	}
	p.listed = nil
	p.wake()
	return nil
}

func (p *Peer) receiveWanted(b []byte) error {
	var c decoder
	if e := p.d.byAddress[c.node(b)]; e != nil {
		p.offer(e)
	}
	return c.err
}

// receiveProgress handles the end of the neighbor's answer to the summary, and its progress with its NIFT.
func (p *Peer) receiveProgress(m *pb.Message) error {
	d := p.d
	if m.RecordsEnd && !p.gotRecordsEnd {
		p.gotRecordsEnd = true
		d.nodesChanged()
	}
	if m.Progress == nil {
		return nil
	}
	progress, err := decodeProgress(m.Progress)
	if err != nil {
		return err
	}
	d.progressCount++
	p.progress, p.progressCount, d.changes.Progress = progress, d.progressCount, true
	d.changed()
	return nil
}

// Next returns the next message for the neighbor, or nil.
func (p *Peer) Next() []byte {
	if b := marshal(p.next()); len(b) > 0 {
		return b
	}
	return nil
}

func (p *Peer) next() *pb.Message {
	d, m := p.d, &pb.Message{}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.self == nil || p.closed {
		return m
	}
	if !p.sentSummaryEnd {
		if p.summary == nil {
			for _, e := range d.entries {
				p.summary = append(p.summary, &pb.Stamp{Address: e.Address.AsSlice(), Version: e.stamp().version, Instance: e.stamp().instance})
			}
		}
		n := min(len(p.summary), batchAddresses)
		if m.Summary, p.summary = p.summary[:n], p.summary[n:]; len(p.summary) == 0 {
			m.SummaryEnd, p.sentSummaryEnd, p.summary = true, true, nil
		}
		return m
	}
	if !p.gotSummaryEnd {
		return m
	}
	for a := range p.wanted.drain {
		if m.Wanted = append(m.Wanted, a.AsSlice()); len(m.Wanted) == batchAddresses {
			break
		}
	}
	size := 0
	for a := range p.records.drain {
		if e := d.byAddress[a]; !e.retired {
			m.Records, size = append(m.Records, e.bytes), size+len(e.bytes)
		}
		if size >= batchBytes {
			return m // joins wait, since they mean nothing without their origin's record
		}
	}
	m.RecordsEnd, p.sentRecordsEnd = !p.sentRecordsEnd, true
	d.flushJoins()
	m.JoinChanges, m.Fetches = p.joinChanges.take(), p.fetches.take()
	// Numbers follow the changes. One that overtook them would look like a gap.
	n := 0
	for a := range p.numbers.drain {
		e := d.byAddress[a]
		m.JoinChanges = append(m.JoinChanges, marshal(&pb.JoinChange{Origin: a.AsSlice(), Instance: e.instance, Number: d.lastNumber(e)}))
		if n++; n == batchAddresses {
			break
		}
	}
	if p.sentProgress != d.progress {
		m.Progress, p.sentProgress = d.progress, d.progress
	}
	return m
}
