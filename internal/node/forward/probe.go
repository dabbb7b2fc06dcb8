//go:build linux

package forward

import (
	"encoding/binary"
	"slices"
	"sync"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

// A probe is a packet whose MRH has No Next Header, and whose payload is the
// 64-bit number of its run. No host could take it for a datagram.
const (
	probeLen  = 8
	maxProbes = 64
)

// A Probe is what a node saw of one run of probes.
type Probe struct {
	ID                  uint64
	Received, Delivered uint64
}

// probeLog holds the most recent runs, oldest first.
type probeLog struct {
	arrivals chan struct{}

	mu   sync.Mutex
	runs []Probe
}

// record notes a probe, and reports whether the payload was one.
func (l *probeLog) record(payload []byte, delivered bool) bool {
	if len(payload) != probeLen {
		return false
	}
	id := binary.BigEndian.Uint64(payload)
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.IndexFunc(l.runs, func(p Probe) bool { return p.ID == id })
	if i < 0 {
		if len(l.runs) == maxProbes {
			l.runs = slices.Delete(l.runs, 0, 1)
		}
		i, l.runs = len(l.runs), append(l.runs, Probe{ID: id})
	}
	select {
	case l.arrivals <- struct{}{}:
	default:
	}
	l.runs[i].Received++
	if delivered {
		l.runs[i].Delivered++
	}
	return true
}

// Probes returns the most recent runs that passed this node.
func (e *Engine) Probes() []Probe {
	e.probes.mu.Lock()
	defer e.probes.mu.Unlock()
	return slices.Clone(e.probes.runs)
}

// NewProbes yields when Probes has changed.
func (e *Engine) NewProbes() <-chan struct{} { return e.probes.arrivals }

// SendProbe sends one probe down a tree, with the tree's own headers and the flow's label.
func (e *Engine) SendProbe(t *fib.Tree, flow fib.Flow, id uint64) {
	e.exclusively(func(w *worker) { w.sendProbe(t, flow, id) })
}

func (w *worker) sendProbe(t *fib.Tree, flow fib.Flow, id uint64) {
	parts := packetParts{
		outer:      packet.Outer{Prefix: 6<<28 | packet.FlowLabel(flow.Source, flow.Group), HopLimit: packet.InitialHopLimit, Source: w.view.address},
		nextHeader: packet.ProtoNone,
		payload:    payload{bytes: binary.BigEndian.AppendUint64(nil, id)},
	}
	w.e.probes.record(parts.payload.bytes, false)
	for _, c := range t.Copies {
		if len(c.Header) > 0 {
			w.send(c, &parts)
		}
	}
}
