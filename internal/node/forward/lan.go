//go:build linux

package forward

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

const (
	// maxHeldBytes bounds the datagrams that wait for elections on one LAN.
	maxHeldBytes = 4 << 20
	// maxReleaseRounds is how often a release empties the held packets before it lets new ones overtake.
	maxReleaseRounds = 8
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

	// writing is held while the kernel's copy of the LAN is written, and guards these two.
	writing  sync.Mutex
	mac      netdev.MAC
	egresses map[lan.Key]uint64 // of each flow that the kernel has

	mu        sync.Mutex
	flows     map[lan.Key]*lanFlow
	news      []lan.Key
	heldBytes int
	shares    map[lanSender]*lanShare
}

type lanFlow struct {
	share   *lanShare
	verdict lan.Verdict
	packets uint64
	held    []heldDatagram

	peerPackets uint64
}

type heldDatagram struct {
	packet.Datagram
	sender netdev.MAC // of an inbound one
}

// NewLAN returns a LAN that holds every flow.
func (e *Engine) NewLAN(ifindex int, reach func(fib.Flow) lan.Reach) *LAN {
	l := &LAN{
		e: e, ifindex: ifindex, reach: reach, hasNews: make(chan struct{}, 1),
		flows: map[lan.Key]*lanFlow{}, shares: map[lanSender]*lanShare{}, egresses: map[lan.Key]uint64{},
	}
	l.SetPeers(nil, true)
	return l
}

// Close forwards what is held, if the interface is still installed, and ends the elections.
func (l *LAN) Close() {
	if l.e.kernel != nil {
		l.e.kernel.DeleteSpeaker(l.ifindex)
	}
	l.SetPeers(nil, false)
}

// fromPeer reports whether a frame was sent by another router of the LAN, which may be nil.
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
	case direction == lan.In && l.fromPeer(sender): // found since the frame was first checked
		l.e.counters.drops[fib.DropFromLANPeer].Add(1)
	case !l.hasRoom(l.shares[senderOf(key, sender)], f == nil, len(d)):
		l.e.counters.drops[fib.DropLANElectionFull].Add(1)
	default:
		l.hold(key, heldDatagram{slices.Clone(d), sender})
	}
	return false
}

func (l *LAN) hold(key lan.Key, d heldDatagram) {
	f := l.flows[key]
	if f == nil {
		f, l.news = l.addFlow(key, senderOf(key, d.sender)), append(l.news, key)
		select {
		case l.hasNews <- struct{}{}:
		default:
		}
	}
	f.held = append(f.held, d)
	l.countHeld(f, len(d.Datagram))
}

// takeHeld removes and returns those of a flow's held datagrams that match. The caller holds mu.
func (l *LAN) takeHeld(f *lanFlow, matches func(heldDatagram) bool) (taken []heldDatagram) {
	f.held = slices.DeleteFunc(f.held, func(d heldDatagram) bool {
		if !matches(d) {
			return false
		}
		taken = append(taken, d)
		l.countHeld(f, -len(d.Datagram))
		return true
	})
	return taken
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
	l.writePeers()
}

// dropHeldFromPeers undoes what a new peer's frames began, or this router would claim to be their ingress.
func (l *LAN) dropHeldFromPeers() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.news = slices.DeleteFunc(l.news, func(key lan.Key) bool {
		f := l.flows[key]
		if f == nil || key.Direction != lan.In || f.verdict != lan.Hold {
			return false
		}
		dropped := l.takeHeld(f, func(d heldDatagram) bool { return l.fromPeer(d.sender) })
		l.e.counters.drops[fib.DropFromLANPeer].Add(uint64(len(dropped)))
		if len(f.held) == 0 {
			l.removeFlow(key)
		}
		return len(f.held) == 0
	})
}

func (l *LAN) endElections() {
	l.mu.Lock()
	flows := l.flows
	l.flows, l.news, l.heldBytes = map[lan.Key]*lanFlow{}, nil, 0
	clear(l.shares)
	l.peers.Store(nil)
	l.mu.Unlock()
	for key, f := range flows {
		l.release(key, f.held)
		l.writeFlow(key)
	}
}

// SetVerdict implements lan.Datapath.
func (l *LAN) SetVerdict(key lan.Key, verdict lan.Verdict) {
	// The verdict changes only once nothing is held, so that the flow stays in order.
	for round, done := 1, false; !done; round++ {
		var held []heldDatagram
		held, done = l.trySetVerdict(key, verdict, round == maxReleaseRounds)
		if verdict == lan.Forward {
			l.release(key, held)
		} else {
			l.e.counters.drops[fib.DropLANStandby].Add(uint64(len(held)))
		}
	}
	l.writeFlow(key)
}

// trySetVerdict takes a flow's held datagrams, and sets the verdict if there were none or if forced to.
func (l *LAN) trySetVerdict(key lan.Key, verdict lan.Verdict, force bool) (held []heldDatagram, done bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f := l.flows[key]
	if f == nil {
		f = l.addFlow(key, lanSender{})
	}
	held = l.takeHeld(f, func(heldDatagram) bool { return true })
	if len(held) > 0 && verdict == lan.Forward && !force {
		return held, false
	}
	if f.verdict, f.held = verdict, nil; verdict == lan.Hold {
		l.removeFlow(key)
	}
	return held, true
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

// Follows reports whether a flow has lately come from the LAN, which needs peers.
func (l *LAN) Follows(flow fib.Flow) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.flows[lan.Key{Flow: flow, Direction: lan.In}] != nil
}

// release forwards datagrams that were held.
func (l *LAN) release(key lan.Key, held []heldDatagram) {
	if len(held) == 0 {
		return
	}
	l.e.inject(func(w *worker) {
		in := w.view.interfaces[l.ifindex]
		for _, d := range held {
			switch {
			case in == nil || !in.Customer:
				w.drop(fib.DropLinkDown)
			case key.Direction == lan.Out:
				w.send(fib.Copy{Port: in.port}, &packetParts{payload: payload{bytes: d.Datagram}})
			default:
				if t := w.admit(d.Datagram, in); t != nil {
					w.enterTree(d.Datagram, origin{in, d.sender, t})
				}
			}
		}
	})
}
