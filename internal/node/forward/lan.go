//go:build linux

package forward

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/shares"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

// A LAN enforces the elections of one customer interface, on both datapaths. It
// implements lan.Datapath, and takes effect once it is installed with its Interface.
type LAN struct {
	e       *Engine
	ifindex int
	// peers is nil while there are no elections.
	peers   atomic.Pointer[[]netdev.MAC]
	hasNews chan struct{}
	reach   func(fib.Flow) lan.Reach

	mu    sync.Mutex
	flows map[lan.Key]*lanFlow
	room  *shares.Pool[flowSender, lan.Key]
	news  []lan.Key
	// deferred are the flows that Flush is to start forwarding, because they have datagrams waiting.
	deferred map[lan.Key]bool
	// These two are what was last written to the kernel.
	mac      netdev.MAC
	egresses map[lan.Key]uint64
}

type lanFlow struct {
	sender  flowSender
	verdict lan.Verdict
	packets uint64
	waits   bool // some of its datagrams are in the waitQueue

	peerPackets uint64
}

// NewLAN returns a LAN that holds back every flow until it gets a verdict.
func (e *Engine) NewLAN(ifindex int, reach func(fib.Flow) lan.Reach) *LAN {
	l := &LAN{
		e: e, ifindex: ifindex, reach: reach, hasNews: make(chan struct{}, 1),
		flows: map[lan.Key]*lanFlow{}, room: newLANRoom(), deferred: map[lan.Key]bool{}, egresses: map[lan.Key]uint64{},
	}
	l.SetPeers(nil, true)
	return l
}

// newLANRoom limits a LAN's flows. Each sender is a group of the pool, so it gets at most three quarters of them.
func newLANRoom() *shares.Pool[flowSender, lan.Key] {
	return shares.NewPool[flowSender, lan.Key](lan.MaxFlows)
}

// Close forwards what is held, if the interface is still installed, and ends the elections.
func (l *LAN) Close() {
	if l.e.kernel != nil {
		l.e.kernel.DeleteSpeaker(l.ifindex)
	}
	l.SetPeers(nil, false)
}

// fromPeer reports whether a frame was sent by another router of the LAN. l may be nil.
func (l *LAN) fromPeer(sender netdev.MAC) bool {
	if l == nil {
		return false
	}
	peers := l.peers.Load()
	return peers != nil && slices.Contains(*peers, sender)
}

// admits reports whether a datagram may be forwarded now. If not, it holds a copy or counts a drop.
func (l *LAN) admits(direction lan.Direction, d packet.Datagram, sender netdev.MAC) bool {
	if l == nil || l.peers.Load() == nil {
		return true
	}
	key := lan.Key{Flow: d.Flow(), Direction: direction}
	l.mu.Lock()
	defer l.mu.Unlock()
	f := l.flows[key]
	switch {
	case l.peers.Load() == nil || f != nil && f.verdict == lan.Forward:
		if f != nil {
			f.packets++
		}
		return true
	case f != nil && f.verdict == lan.Drop:
		f.packets++
		l.e.counters.drops[fib.DropLANStandby].Add(1)
	case direction == lan.In && l.fromPeer(sender): // the peer was discovered after fromHost checked the frame
		l.e.counters.drops[fib.DropFromLANPeer].Add(1)
	case !l.hold(key, f, d, sender):
		l.e.counters.drops[fib.DropLANElectionFull].Add(1)
	}
	return false
}

// hold has a datagram wait for its flow's election, and reports whether there was room. f is nil for a new flow.
func (l *LAN) hold(key lan.Key, f *lanFlow, d packet.Datagram, from netdev.MAC) bool {
	if f == nil {
		f = &lanFlow{sender: l.waitKey(key).sender(from)}
		if !l.room.Take(f.sender, key, 1) {
			return false
		}
		l.flows[key], l.news = f, append(l.news, key)
		select {
		case l.hasNews <- struct{}{}:
		default:
		}
	}
	f.waits = true
	return l.e.waiting.add(l.waitKey(key), d, from, false)
}

func (l *LAN) waitKey(key lan.Key) waitKey { return waitKey{key, l.ifindex} }

func (l *LAN) remove(key lan.Key) {
	if f := l.flows[key]; f != nil && f.sender != (flowSender{}) {
		l.room.Give(f.sender, key, 1)
	}
	delete(l.flows, key)
	delete(l.deferred, key)
}

// HasNewFlows implements lan.Datapath.
func (l *LAN) HasNewFlows() <-chan struct{} { return l.hasNews }

// NewFlows implements lan.Datapath.
func (l *LAN) NewFlows() (keys []lan.Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	keys, l.news = l.news, nil
	return keys
}

// SetPeers implements lan.Datapath.
func (l *LAN) SetPeers(peers []netdev.MAC, elections bool) {
	if elections {
		l.peers.Store(&peers)
		l.dropHeldFromPeers()
	} else {
		l.endElections()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.writePeers()
}

// dropHeldFromPeers drops the held datagrams whose sender has turned out to be a peer, and forgets the new flows
// that had no others. Otherwise this router would claim to be their ingress.
func (l *LAN) dropHeldFromPeers() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.news = slices.DeleteFunc(l.news, func(key lan.Key) bool {
		f := l.flows[key]
		if f == nil || key.Direction != lan.In || f.verdict != lan.Hold {
			return false
		}
		dropped, left := l.e.waiting.take(l.waitKey(key), l.fromPeer)
		if l.e.counters.drops[fib.DropFromLANPeer].Add(uint64(len(dropped))); left == 0 {
			l.remove(key)
		}
		return left == 0
	})
}

func (l *LAN) endElections() {
	l.e.exclusively(func(w *worker) {
		l.mu.Lock()
		keys := slices.Collect(maps.Keys(l.flows))
		l.flows, l.room, l.news = map[lan.Key]*lanFlow{}, newLANRoom(), nil
		clear(l.deferred)
		l.peers.Store(nil)
		l.mu.Unlock()
		l.release(w, keys)
	})
}

// SetVerdict implements lan.Datapath.
func (l *LAN) SetVerdict(key lan.Key, verdict lan.Verdict) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f := l.flows[key]
	switch {
	case f == nil:
		f = new(lanFlow) // an idle flow has returned, and counts toward no sender's limit
		l.flows[key] = f
	case f.waits && verdict == lan.Forward:
		l.deferred[key] = true
		return
	case f.waits:
		l.e.discard(l.waitKey(key), fib.DropLANStandby)
		delete(l.deferred, key)
	}
	if f.verdict, f.waits = verdict, false; verdict == lan.Hold {
		l.remove(key)
	}
	l.writeFlow(key)
}

// Flush implements lan.Datapath.
func (l *LAN) Flush() {
	l.mu.Lock()
	keys := slices.Collect(maps.Keys(l.deferred))
	l.mu.Unlock()
	// A few at a time, since no other packet is forwarded meanwhile.
	for some := range slices.Chunk(keys, 64) {
		l.e.exclusively(func(w *worker) {
			l.mu.Lock()
			for _, key := range some {
				f := l.flows[key]
				f.verdict, f.waits = lan.Forward, false
				delete(l.deferred, key)
			}
			l.mu.Unlock()
			l.release(w, some)
		})
	}
}

// release sends what has waited, and only then lets the kernel forward these flows.
func (l *LAN) release(w *worker, keys []lan.Key) {
	for _, key := range keys {
		w.release(l.waitKey(key))
	}
	w.out.flush(true)
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, key := range keys {
		l.writeFlow(key)
	}
}

// Packets implements lan.Datapath.
func (l *LAN) Packets(key lan.Key) (packets uint64) {
	if l.e.kernel != nil {
		packets = l.e.kernel.LANFlowPackets(l.kernelFlow(key))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if f := l.flows[key]; f != nil {
		packets += f.packets
	}
	return packets
}

// Follows reports whether a flow has lately come from the LAN. It is always false without peers, as no flows are
// tracked then.
func (l *LAN) Follows(flow fib.Flow) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.flows[lan.Key{Flow: flow, Direction: lan.In}] != nil
}
