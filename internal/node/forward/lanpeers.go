//go:build linux

package forward

import (
	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

// countPeerPacket notes a frame that another router has put on the LAN.
func (l *LAN) countPeerPacket(flow fib.Flow) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if f := l.flows[lan.Key{Flow: flow, Direction: lan.Out}]; f != nil {
		f.peerPackets++
	}
}

// PeerPackets implements lan.Datapath.
func (l *LAN) PeerPackets(key lan.Key) (packets uint64) {
	if l.e.kernel != nil {
		packets = l.e.kernel.LANFlowPeerPackets(l.kernelFlow(key))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if f := l.flows[key]; f != nil {
		packets += f.peerPackets
	}
	return packets
}
