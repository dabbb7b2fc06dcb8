//go:build linux

package forward

import (
	"github.com/mrh-nos/mrh-nos/fib"
)

// An outlet is where one worker's copies go: straight to their devices, or into the backlog.
type outlet struct {
	sender *sender
	// backlog is nil while the worker sends for itself.
	backlog *backlog
	// packed are the parcels not yet handed in, and open the last of them for each port.
	packed []*parcel
	open   []*parcel
}

// next returns room for a frame, which the caller fills in before it calls again.
func (o *outlet) next(port fib.Port, ifindex, n int) []byte {
	if o.backlog == nil {
		return o.sender.Next(port, ifindex, n)
	}
	if o.open == nil {
		o.open = make([]*parcel, icmpPort+1)
	}
	p := o.open[port]
	if p == nil || p.ifindex != ifindex || len(p.frames.bytes)+n > parcelLen {
		for p = o.backlog.spare(); p == nil; p = o.backlog.spare() {
			o.handIn()
			o.backlog.makeRoom(o.sender)
		}
		p.port, p.ifindex = port, ifindex
		o.open[port], o.packed = p, append(o.packed, p)
	}
	return p.frames.extend(n)
}

func (o *outlet) handIn() {
	for _, p := range o.packed {
		o.open[p.port] = nil
	}
	o.backlog.handIn(o.packed)
	o.packed = o.packed[:0]
}

// flush ends a batch. A worker with time to spare also does its share of the backlog.
func (o *outlet) flush(hasTime bool) {
	if o.backlog == nil {
		o.sender.Flush()
		return
	}
	share := len(o.packed)
	if o.handIn(); hasTime {
		o.backlog.lendAHand(o.sender, share)
	}
}
