//go:build linux

package links

import (
	"cmp"
	"math"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/deadline"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
)

// A link that returns is held down. The hold doubles with each failure, until the link has been
// in use for stableAfter.
const (
	minHoldDown = 500 * time.Millisecond
	maxHoldDown = 16 * time.Second
	stableAfter = 10 * time.Second
	// sessionPatience is how long a neighbor that is known to be cut off has to start a session.
	sessionPatience = 4 * time.Second
)

// health is one link's state machine. A link is working, failed, or held down after a failure.
type health struct {
	ifindex int // of the device that it leaves by while it works
	failed  bool
	everUp  bool
	// hold is the hold-down after the latest failure, and zero before the first.
	hold time.Duration
	// heldUntil is when that hold-down ends, once the link is back.
	heldUntil time.Time
	// givesUpAt is when the link fails for lack of a session. It is set while the neighbor has never had a
	// session here, and either the other nodes have lost it too, or another node is heard in its place.
	givesUpAt time.Time
	// After the neighbor has crashed, BFD's Up counts only from trustsBFDAt on, since BFD takes a while to notice.
	trustsBFDAt time.Time
}

// evidence is all that is known of a link.
type evidence struct {
	// kernel is why the kernel's tables give no way over the link, and fault why the node cannot use its interface.
	kernel, fault string
	bfd           bfd.Report
	Neighbor
}

// weigh returns why the link has failed, or nothing.
func (h *health) weigh(e evidence, now time.Time) (reason string) {
	switch {
	case e.Session != session.None || e.Reachable && e.Instead == "":
		h.givesUpAt = time.Time{}
	case e.HasRecord && h.givesUpAt.IsZero():
		h.givesUpAt = now.Add(sessionPatience)
	}
	if !e.Crashed {
		h.trustsBFDAt = time.Time{}
	} else if h.trustsBFDAt.IsZero() {
		h.trustsBFDAt = now.Add(sessionPatience)
	}
	switch {
	case e.kernel != "" || e.fault != "":
		reason = cmp.Or(e.fault, e.kernel)
	case e.bfd.Failed:
		reason = "BFD has found a failure"
	case e.bfd.State == bfd.Up && !now.Before(h.trustsBFDAt): // a datapath may forward while its process is away
	case e.Session == session.Down || deadline.Passed(h.givesUpAt, now):
		reason = "the neighbor has stopped, or is not heard"
	}
	if h.observe(reason == "", now); reason != "" && e.fault == "" {
		return cmp.Or(e.Instead, reason)
	}
	return reason
}

func (h *health) observe(works bool, now time.Time) {
	switch {
	case works && h.failed:
		h.heldUntil = now.Add(h.hold)
	case !works && !h.failed && h.everUp:
		if now.Sub(h.heldUntil) >= stableAfter {
			h.hold = 0
		}
		h.hold = min(max(2*h.hold, minHoldDown), maxHoldDown)
	}
	h.failed, h.everUp = !works, h.everUp || works
}

// judge steps each link's state machine, switches links to and from their backup paths, and notes
// the outcome in the table. A link that is held down reads down, so that no node follows its flaps.
func (m *Manager) judge(table *Table, in Input, reports map[bfd.Neighbor]bfd.Report, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	all := make(map[fib.Port]*health, len(table.Ports))
	for port, l := range table.Ports {
		h, configured := cmp.Or(m.health[port], new(health)), in.Ports[port]
		e := evidence{kernel: l.Reason, fault: in.Faults[configured.Interface], bfd: reports[l.BFD.Neighbor], Neighbor: in.Neighbor(configured)}
		if l.Reason = h.weigh(e, now); l.Reason == "" {
			h.ifindex = l.Ifindex
		} else if l.IsUp() {
			l.Status, l.lastResort = gen.Mrh_OperStatus_down, l.Device == configured.Interface
		}
		table.Ports[port], all[port] = l, h
	}
	m.table, m.health, m.backups = table, all, in.Backups

	repairs, wait := m.switchToBackups(now), time.Duration(math.MaxInt64)
	for port, l := range table.Ports {
		h := all[port]
		if _, l.Repaired = repairs[port]; l.Repaired && !h.failed {
			l.Status, l.Reason, wait = gen.Mrh_OperStatus_down, "it is held down after a failure", min(wait, h.heldUntil.Sub(now))
		}
		for _, due := range []time.Time{h.givesUpAt, h.trustsBFDAt} {
			if due.After(now) {
				wait = min(wait, due.Sub(now))
			}
		}
		table.Ports[port] = l
	}
	if m.timer != nil {
		m.timer.Stop()
	}
	if wait < math.MaxInt64 {
		m.timer = time.AfterFunc(wait, m.Changed)
	}
}
