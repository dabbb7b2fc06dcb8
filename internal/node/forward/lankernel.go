//go:build linux

package forward

import (
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

// These methods copy a LAN's present state to the kernel datapath, if there is one. The callers of
// the unexported ones hold LAN.mu.

func (l *LAN) kernelFlow(key lan.Key) netdev.LANFlow {
	return netdev.LANFlow{Ifindex: l.ifindex, Flow: key.Flow, Outbound: key.Direction == lan.Out}
}

// Update tells a kept datapath what it needs to handle hellos: the device's MAC address, and
// the egresses that its inbound flows have now.
func (l *LAN) Update(mac netdev.MAC) {
	if l.e.stopHeartbeat == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if mac != l.mac {
		if err := l.e.kernel.SetSpeaker(l.ifindex, mac); err != nil {
			l.e.log.Error("the kernel will not handle a LAN's hellos during a restart", "error", err)
		}
		l.mac = mac
	}
	for key, written := range l.egresses {
		if written != l.egressesOf(key) {
			l.writeFlow(key)
		}
	}
}

func (l *LAN) egressesOf(key lan.Key) uint64 {
	if key.Direction == lan.Out {
		return 0
	}
	return l.reach(key.Flow).Egresses
}

func (l *LAN) writePeers() {
	if k, peers := l.e.kernel, l.peers.Load(); k == nil {
		return
	} else if peers == nil {
		k.DeleteLAN(l.ifindex)
	} else if err := k.SetLAN(l.ifindex, *peers); err != nil {
		l.e.log.Error("cannot tell the kernel of a LAN's routers", "error", err)
	}
}

func (l *LAN) writeFlow(key lan.Key) {
	k := l.e.kernel
	if k == nil {
		return
	}
	if f := l.flows[key]; f == nil || f.verdict == lan.Hold {
		delete(l.egresses, key)
		k.DeleteLANFlow(l.kernelFlow(key))
	} else {
		l.egresses[key] = l.egressesOf(key)
		k.SetLANFlow(l.kernelFlow(key), f.verdict == lan.Forward, l.egresses[key])
	}
}

// Restore undoes what the datapath has changed while the node was stalled.
func (l *LAN) Restore() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.writePeers()
	for key := range l.egresses {
		l.writeFlow(key)
	}
}
