//go:build linux

package forward

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
)

// A meter counts each flow at the two ends of its tree. User space counts its packets here,
// and each sweep copies the kernel's counts in.
type meter struct {
	unlisted atomic.Uint64

	mu        sync.Mutex
	flows     map[netdev.FlowEnd]*meteredFlow
	ofSource  map[netip.Addr]int
	lastSweep time.Time
}

type meteredFlow struct {
	own, kernel netdev.Traffic
	// These are as of the last sweep.
	swept, perSecond netdev.Traffic
	active           time.Time
	lastCut          cutting
}

// A cutting is when a datagram had to be fragmented, and the largest size that would have fitted.
type cutting struct {
	above int
	at    time.Time
}

// cutShownFor is how long a flow counts as being fragmented.
const cutShownFor = 3 * time.Second

// A FlowTraffic is what a flow has carried, and its rate between the last two sweeps.
type FlowTraffic struct {
	Total, PerSecond netdev.Traffic
	// FragmentedAbove is set while the ingress fragments its datagrams: the largest size that fits.
	FragmentedAbove int
}

func (m *meter) count(end netdev.FlowEnd, octets int, cut cutting) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.flows[end]
	if f == nil && (len(m.flows) >= netdev.MaxCountedFlows || m.ofSource[end.Source] >= netdev.MaxCountedFlowsOfSource) {
		m.unlisted.Add(1)
		return
	}
	if f == nil {
		f = m.add(end)
	}
	f.own = f.own.Plus(netdev.Traffic{Packets: 1, Octets: uint64(octets)})
	if cut.above != 0 {
		f.lastCut = cut
	}
}

func (m *meter) add(end netdev.FlowEnd) *meteredFlow {
	if m.flows == nil {
		m.flows, m.ofSource = map[netdev.FlowEnd]*meteredFlow{}, map[netip.Addr]int{}
	}
	f := new(meteredFlow)
	m.flows[end] = f
	m.ofSource[end.Source]++
	return f
}

// readKernel copies in the kernel's counts, which it has bounded itself.
func (m *meter) readKernel(k *netdev.Kernel) error {
	if k == nil {
		return nil
	}
	return k.FlowCounts(func(end netdev.FlowEnd, counted netdev.Traffic) {
		m.mu.Lock()
		defer m.mu.Unlock()
		f := m.flows[end]
		if f == nil {
			f = m.add(end)
		}
		f.kernel = counted
	})
}

// sweep works out the rates, and removes the flows that have been silent for too long.
func (m *meter) sweep(now time.Time) (started, ended []netdev.FlowEnd) {
	m.mu.Lock()
	defer m.mu.Unlock()
	seconds := min(max(now.Sub(m.lastSweep), time.Millisecond), flows.IdleTimeout).Seconds()
	perSecond := func(total, before uint64) uint64 { return uint64(float64(total-before)/seconds + 0.5) }
	m.lastSweep = now
	for end, f := range m.flows {
		total := f.own.Plus(f.kernel)
		if f.active.IsZero() {
			started, f.active = append(started, end), now
		}
		f.perSecond = netdev.Traffic{Packets: perSecond(total.Packets, f.swept.Packets), Octets: perSecond(total.Octets, f.swept.Octets)}
		if total != f.swept {
			f.swept, f.active = total, now
		} else if now.Sub(f.active) >= flows.IdleTimeout {
			ended = append(ended, end)
			delete(m.flows, end)
			if m.ofSource[end.Source]--; m.ofSource[end.Source] == 0 {
				delete(m.ofSource, end.Source)
			}
		}
	}
	return started, ended
}

// SweepFlows brings the rates of Flows up to date, and returns the flows that have started or
// ended since its last call, and how many there are. Calls must not overlap.
func (e *Engine) SweepFlows(now time.Time) (changed []netdev.FlowEnd, count int, err error) {
	if err := e.meter.readKernel(e.kernel); err != nil {
		return nil, 0, err
	}
	started, ended := e.meter.sweep(now)
	if e.kernel != nil {
		for _, end := range ended {
			e.kernel.ForgetFlow(end)
		}
	}
	e.meter.mu.Lock()
	defer e.meter.mu.Unlock()
	return append(started, ended...), len(e.meter.flows), nil
}

// Flows returns the flows that have lately entered or left a tree here.
func (e *Engine) Flows() (map[netdev.FlowEnd]FlowTraffic, error) {
	all := map[netdev.FlowEnd]FlowTraffic{}
	if e.kernel != nil { // not stored in the meter, where they could revive a flow that a sweep has just ended
		if err := e.kernel.FlowCounts(func(end netdev.FlowEnd, counted netdev.Traffic) { all[end] = FlowTraffic{Total: counted} }); err != nil {
			return nil, err
		}
	}
	m := &e.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	for end, f := range m.flows {
		traffic := FlowTraffic{Total: f.own.Plus(all[end].Total), PerSecond: f.perSecond}
		if f.lastCut.above != 0 && time.Since(f.lastCut.at) < cutShownFor {
			traffic.FragmentedAbove = f.lastCut.above
		}
		all[end] = traffic
	}
	return all, nil
}
