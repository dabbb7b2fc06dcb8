//go:build linux

package forward

import (
	"net/netip"

	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

// One sender gets only this much of a LAN's flows and held bytes, so that others have room.
const maxFlowsOfSender, maxHeldBytesOfSender = lan.MaxFlows * 3 / 4, maxHeldBytes * 3 / 4

// A lanSender is a host of the LAN, by its MAC address, or else a source elsewhere.
type lanSender struct {
	mac    netdev.MAC
	source netip.Addr
}

func senderOf(key lan.Key, mac netdev.MAC) lanSender {
	if key.Direction == lan.In {
		return lanSender{mac: mac}
	}
	return lanSender{source: key.Source}
}

type lanShare struct {
	sender           lanSender
	flows, heldBytes int
}

// The callers of these methods hold LAN.mu.

// hasRoom is for one more datagram of a sender, whose share is nil if it has no flow yet.
func (l *LAN) hasRoom(share *lanShare, isNewFlow bool, bytes int) bool {
	if share != nil && (share.heldBytes+bytes > maxHeldBytesOfSender || isNewFlow && share.flows >= maxFlowsOfSender) {
		return false
	}
	return l.heldBytes+bytes <= maxHeldBytes && (!isNewFlow || len(l.flows) < lan.MaxFlows)
}

func (l *LAN) addFlow(key lan.Key, sender lanSender) *lanFlow {
	if l.shares[sender] == nil {
		l.shares[sender] = &lanShare{sender: sender}
	}
	f := &lanFlow{share: l.shares[sender]}
	f.share.flows++
	l.flows[key] = f
	return f
}

func (l *LAN) removeFlow(key lan.Key) {
	share := l.flows[key].share
	if share.flows--; share.flows == 0 {
		delete(l.shares, share.sender)
	}
	delete(l.flows, key)
}

func (l *LAN) countHeld(f *lanFlow, bytes int) {
	l.heldBytes += bytes
	f.share.heldBytes += bytes
}
