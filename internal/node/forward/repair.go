//go:build linux

package forward

import (
	"bytes"
	"errors"
	"sync/atomic"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// Repairs holds, for each failed link, the port and the header of its backup path.
type Repairs map[fib.Port]fib.Copy

// activeRepairs is apart from the view, so that a switch never waits for an Install.
type activeRepairs struct {
	now     atomic.Pointer[Repairs] // nil if there are none
	packets [sdk.MaxLinkNumber + 1]atomic.Uint64
}

// SetRepairs names all the links whose copies take a backup path. The caller must not change next afterwards.
// Calls must not overlap.
func (e *Engine) SetRepairs(next Repairs) (err error) {
	var old Repairs
	if was := e.repairs.now.Load(); was != nil {
		old = *was
	}
	if len(next) == 0 {
		e.repairs.now.Store(nil)
	} else {
		e.repairs.now.Store(&next)
	}
	if e.kernel == nil {
		return nil
	}
	for link, c := range next {
		if was := old[link]; was.Port != c.Port || !bytes.Equal(was.Header, c.Header) {
			err = errors.Join(err, e.kernel.SetRepair(link, c))
		}
	}
	for link := range old {
		if _, stays := next[link]; !stays {
			err = errors.Join(err, e.kernel.SetRepair(link, fib.Copy{}))
		}
	}
	return err
}

// Repaired counts the copies for a link that took its backup path.
func (e *Engine) Repaired(link fib.Port) uint64 {
	packets := e.repairs.packets[link].Load()
	if e.kernel != nil {
		packets += e.kernel.Repaired(link)
	}
	return packets
}

// backupFor returns the backup path that a copy takes, if any. A copy that is on a backup path already, or that
// has no MRH, takes none.
func (w *worker) backupFor(c fib.Copy, parts *packetParts) (backup fib.Copy, ok bool) {
	if repairs := w.e.repairs.now.Load(); repairs != nil && len(c.Header) > 0 && parts.nextHeader != packet.ProtoRouting {
		backup, ok = (*repairs)[c.Port]
	}
	return backup, ok
}

// isPath reports whether a decision fits a backup path, which never branches. Otherwise a forged
// packet could have a tree's worth of nodes each unwrap a whole tree.
func isPath(d fib.Decision) bool {
	return len(d.Copies) == 0 || len(d.Copies) == 1 && !d.Deliver
}

// unwrap ends a backup path. The packet without its first MRH waits for forwardUnwrapped, since
// this may run in the middle of a burst.
func (w *worker) unwrap(m *packet.MRH) {
	if len(m.Payload) < sdk.HeaderUnit || m.Payload[0] == packet.ProtoRouting || !w.view.isMRH[m.Payload[2]] {
		w.drop(fib.DropMalformedPacket)
		return
	}
	const head = packet.EthernetLen + packet.IPv6Len
	frame := make([]byte, head+len(m.Payload))
	packet.PutEthernet(frame, netdev.MAC{}, netdev.MAC{}, packet.EtherTypeIPv6)
	m.Outer.Put(frame[packet.EthernetLen:], packet.ProtoRouting, w.view.address)
	copy(frame[head:], m.Payload)
	w.unwrapped = append(w.unwrapped, frame)
}

// forwardUnwrapped handles the batch's unwrapped packets as if they had arrived so.
func (w *worker) forwardUnwrapped() {
	for _, frame := range w.unwrapped {
		w.fromCore(&netdev.Frame{Data: frame})
	}
	w.endRun()
	w.unwrapped = nil
}
