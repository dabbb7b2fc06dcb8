package fib

// A Drop is the reason that a packet, or one copy of it, went no further. The
// manual's page on troubleshooting describes each.
type Drop uint8

// The reasons. The zero value means that nothing was dropped.
const (
	NoDrop Drop = iota
	DropMalformedPacket
	DropMalformedHeader
	DropMRHFromCustomer
	DropSchemeDisabled
	DropHopLimitExceeded
	DropTTLExceeded
	DropNotRoutable
	DropNoTree
	DropNoReceiver
	DropNoNIFTEntry
	DropLinkDown
	DropNeighborUnresolved
	DropTooBig
	DropPluginUnavailable
	DropBadPluginAnswer
	DropMissQueueFull
	DropReceiveOverflow
	DropSendFailed
	DropFromLANPeer
	DropLANStandby
	DropLANElectionFull
	DropCongestion
	DropBadFragment
	DropReassemblyIncomplete
	DropBoundary
	DropTooManyFlows
	DropFlowQueueFull
	DropLooped
	DropSenderRate
)

var dropNames = [...]string{
	NoDrop:                   "none",
	DropMalformedPacket:      "malformed-packet",
	DropMalformedHeader:      "malformed-header",
	DropMRHFromCustomer:      "mrh-from-customer",
	DropSchemeDisabled:       "scheme-disabled",
	DropHopLimitExceeded:     "hop-limit-exceeded",
	DropTTLExceeded:          "ttl-exceeded",
	DropNotRoutable:          "not-routable",
	DropNoTree:               "no-tree",
	DropNoReceiver:           "no-receiver",
	DropNoNIFTEntry:          "no-nift-entry",
	DropLinkDown:             "link-down",
	DropNeighborUnresolved:   "neighbor-unresolved",
	DropTooBig:               "too-big",
	DropPluginUnavailable:    "plugin-unavailable",
	DropBadPluginAnswer:      "bad-plugin-answer",
	DropMissQueueFull:        "miss-queue-full",
	DropReceiveOverflow:      "receive-overflow",
	DropSendFailed:           "send-failed",
	DropFromLANPeer:          "from-lan-peer",
	DropLANStandby:           "lan-standby",
	DropLANElectionFull:      "lan-election-full",
	DropCongestion:           "congestion",
	DropBadFragment:          "bad-fragment",
	DropReassemblyIncomplete: "reassembly-incomplete",
	DropBoundary:             "boundary",
	DropTooManyFlows:         "too-many-flows",
	DropFlowQueueFull:        "flow-queue-full",
	DropLooped:               "looped",
	DropSenderRate:           "sender-rate",
}

// Drops returns every reason.
func Drops() []Drop {
	all := make([]Drop, len(dropNames)-1)
	for i := range all {
		all[i] = Drop(i + 1)
	}
	return all
}

// String returns the reason's name in the YANG model.
func (d Drop) String() string {
	if int(d) >= len(dropNames) {
		return "unknown"
	}
	return dropNames[d]
}
