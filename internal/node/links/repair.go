//go:build linux

package links

import (
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
)

// switchToBackups repairs the links that have failed or are held down, if their backup path starts on
// a link that works. It returns the repairs. The caller holds mu.
func (m *Manager) switchToBackups(now time.Time) forward.Repairs {
	repairs := forward.Repairs{}
	for port, b := range m.backups {
		h, first := m.health[port], m.health[b.Port]
		if b.Reason == "" && h != nil && (h.failed || now.Before(h.heldUntil)) && first != nil && !first.failed {
			repairs[port] = b.Copy
		}
	}
	if len(repairs) > 0 || m.repairing {
		if err := m.Datapath.SetRepairs(repairs); err != nil {
			m.Logger.Error("cannot switch to a backup path", "error", err)
		}
	}
	m.repairing = len(repairs) > 0
	return repairs
}

// DeviceDown repairs the links of a device that has lost its carrier, without reading the kernel's
// tables. If a Resolve that read them just before calls such a link up, the hold-down keeps the
// repair in place until the next one.
func (m *Manager) DeviceDown(ifindex int) {
	m.repairFailed(func(_ fib.Port, h *health) bool { return h.ifindex == ifindex })
}

// FollowBFD does the same for the links that BFD calls down, and asks for a Resolve.
func (m *Manager) FollowBFD() {
	reports := m.BFD()
	m.repairFailed(func(port fib.Port, _ *health) bool { return reports[m.table.Ports[port].BFD.Neighbor].Failed })
	m.Changed()
}

func (m *Manager) repairFailed(failed func(fib.Port, *health) bool) {
	now := time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	for port, h := range m.health {
		if failed(port, h) {
			h.observe(false, now)
		}
	}
	m.switchToBackups(now)
}
