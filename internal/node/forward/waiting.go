//go:build linux

package forward

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/shares"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

const (
	maxWaitingBytes = 16 << 20
	// waitTimeout is the longest that datagrams wait, for example for a tree whose plugin is down.
	waitTimeout = 5 * time.Second
)

// A waitQueue holds a flow's datagrams until it has a tree, and until its LAN has elected a
// forwarder. They are released while no other packet is being forwarded, so none overtakes them.
type waitQueue struct {
	mu    sync.Mutex
	flows map[waitKey]*waitingFlow
	bytes *shares.Pool[int, flowSender]
}

// A waitKey is a flow in one direction of a customer device.
type waitKey struct {
	lan.Key
	ifindex int
}

type waitingFlow struct {
	datagrams []waitingDatagram
	since     time.Time
	forTree   bool
}

type waitingDatagram struct {
	packet.Datagram
	from netdev.MAC // of an inbound one
}

// A flowSender is a host on a device, or for an outbound flow its source.
type flowSender struct {
	ifindex int
	mac     netdev.MAC
	source  netip.Addr
}

func (k waitKey) sender(mac netdev.MAC) flowSender {
	if k.Direction == lan.In {
		return flowSender{ifindex: k.ifindex, mac: mac}
	}
	return flowSender{ifindex: k.ifindex, source: k.Source}
}

func newWaitQueue() *waitQueue {
	return &waitQueue{flows: map[waitKey]*waitingFlow{}, bytes: shares.NewPool[int, flowSender](maxWaitingBytes)}
}

// add keeps a copy of a datagram, and reports whether there was room.
func (q *waitQueue) add(key waitKey, d packet.Datagram, from netdev.MAC, forTree bool) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.bytes.Take(key.ifindex, key.sender(from), len(d)) {
		return false
	}
	f := q.flows[key]
	if f == nil {
		f = &waitingFlow{since: time.Now()}
		q.flows[key] = f
	}
	f.datagrams, f.forTree = append(f.datagrams, waitingDatagram{slices.Clone(d), from}), forTree
	return true
}

// take removes and returns, in order, a flow's datagrams whose sender matches. A nil matches takes all.
func (q *waitQueue) take(key waitKey, matches func(from netdev.MAC) bool) (taken []waitingDatagram, left int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	f := q.flows[key]
	if f == nil {
		return nil, 0
	}
	f.datagrams = slices.DeleteFunc(f.datagrams, func(d waitingDatagram) bool {
		if matches != nil && !matches(d.from) {
			return false
		}
		taken = append(taken, d)
		q.bytes.Give(key.ifindex, key.sender(d.from), len(d.Datagram))
		return true
	})
	if len(f.datagrams) == 0 {
		delete(q.flows, key)
	}
	return taken, len(f.datagrams)
}

func (q *waitQueue) keys(matches func(*waitingFlow) bool) (keys []waitKey) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for key, f := range q.flows {
		if matches(f) {
			keys = append(keys, key)
		}
	}
	return keys
}

func (q *waitQueue) forTrees() []waitKey {
	return q.keys(func(f *waitingFlow) bool { return f.forTree })
}

// discard drops a flow's waiting datagrams.
func (e *Engine) discard(key waitKey, reason fib.Drop) {
	dropped, _ := e.waiting.take(key, nil)
	e.counters.drops[reason].Add(uint64(len(dropped)))
}

// ExpireWaiting drops the datagrams that have waited too long. Call it about once a second.
func (e *Engine) ExpireWaiting(now time.Time) {
	for forTree, reason := range map[bool]fib.Drop{true: fib.DropPluginUnavailable, false: fib.DropLANElectionFull} {
		for _, key := range e.waiting.keys(func(f *waitingFlow) bool { return f.forTree == forTree && now.Sub(f.since) >= waitTimeout }) {
			e.discard(key, reason)
		}
	}
}

// release handles a flow's waiting datagrams as if they came now. They may have to wait again.
func (w *worker) release(key waitKey) {
	datagrams, _ := w.e.waiting.take(key, nil)
	in := w.view.interfaces[key.ifindex]
	for _, d := range datagrams {
		if in == nil || !in.Customer {
			w.drop(fib.DropLinkDown)
		} else if key.Direction == lan.Out {
			w.deliverOn(in.port, &packetParts{payload: payload{bytes: d.Datagram}})
		} else if t := w.admit(d.Datagram, in); t != nil {
			w.enter(d.Datagram, origin{in, d.from, t})
		}
	}
}
