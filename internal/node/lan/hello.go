//go:build linux

package lan

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// etherType is IEEE 802's first for local experiments. Not being IP, a hello needs
// no address, passes snooping switches, and cannot be routed in from elsewhere.
const etherType = 0x88b5

var (
	// Hellos are broadcast, because some switches flood no unknown multicast.
	broadcast = netdev.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	// allRouters is a locally administered group address, the only one that release 2fa2cb6 listens to.
	allRouters = netdev.MAC{0x03, 'm', 'r', 'h', 0, 0}
	magic      = [4]byte{'M', 'R', 'H', 1}
)

// claimBytesPerHello keeps a hello within an MTU of 1,280.
const claimBytesPerHello = 1280 - 36

// The claims are followed by one byte for each claim, with its number of egressSet blocks and this flag. The
// blocks follow those bytes.
const detailDisjoint = 0x80

type helloFlags uint8

const (
	// flagJoining asks the peers for their claims.
	flagJoining helloFlags = 1 << iota
	// flagLeaving withdraws the sender and all its claims.
	flagLeaving
	// flagAcknowledge asks the peers to acknowledge the sequence number.
	flagAcknowledge
	// flagAway renews all the sender's claims. It comes from a router that forwards, but is too busy
	// to hold elections, or is a kernel datapath without its daemon.
	flagAway
	// flagHearsBroadcast says that the sender needs no hello to allRouters.
	flagHearsBroadcast
)

type claimState uint8

const (
	claimReleased claimState = iota
	claimCandidate
	claimActive
)

// A claim says that a router forwards a flow, wants to, or has stopped.
type claim struct {
	Key
	state claimState
	// The other fields apply only to an inbound flow. Release 2fa2cb6 knows only reach.
	reach    Reach
	egresses egressSet
	// disjoint says that this claim competes with no peer's. A datapath without its daemon compares only
	// Reach.Egresses, and might otherwise give up its flow.
	disjoint bool
}

// claimsThatFit returns how many of the first claims go into one hello.
func claimsThatFit(claims []claim) int {
	room := claimBytesPerHello
	for i, c := range claims {
		if room -= binary.Size(wireClaim{}) + 1 + len(c.egresses); room < 0 {
			return i
		}
	}
	return len(claims)
}

// A hello is the protocol's only message.
type hello struct {
	from     netdev.MAC
	address  netip.Addr
	flags    helloFlags
	sequence uint32
	// ackedSequence acknowledges the claims of ackedPeer up to that number.
	ackedPeer     netdev.MAC
	ackedSequence uint32
	claims        []claim
}

// wireHello and wireClaim are the frame, field by field, in network byte order.
type wireHello struct {
	To, From      netdev.MAC
	EtherType     uint16
	Magic         [4]byte
	Flags         helloFlags
	Claims        uint8
	AckedPeer     netdev.MAC
	AckedSequence uint32
	Sequence      uint32
	Address       [16]byte
}

type wireClaim struct {
	Source, Group [16]byte
	Direction     Direction
	State         claimState
	Rank          uint16
	Egresses      uint64
}

func (h *hello) marshal(to netdev.MAC) []byte {
	frame, _ := binary.Append(nil, binary.BigEndian, wireHello{ // a fixed size cannot fail
		to, h.from, etherType, magic, h.flags, uint8(len(h.claims)), h.ackedPeer, h.ackedSequence, h.sequence, h.address.As16(),
	})
	for _, c := range h.claims {
		frame, _ = binary.Append(frame, binary.BigEndian, wireClaim{c.Source.As16(), c.Group.As16(), c.Direction, c.state, c.reach.Rank, c.reach.Egresses})
	}
	if !slices.ContainsFunc(h.claims, func(c claim) bool { return c.egresses != "" }) {
		return frame
	}
	for _, c := range h.claims {
		detail := byte(len(c.egresses) / blockLen)
		if c.disjoint {
			detail |= detailDisjoint
		}
		frame = append(frame, detail)
	}
	for _, c := range h.claims {
		frame = append(frame, c.egresses...)
	}
	return frame
}

// parseEgresses reads what follows the claims, as far as it is whole.
func (h *hello) parseEgresses(rest []byte) {
	if len(rest) < len(h.claims) {
		return
	}
	blocks := rest[len(h.claims):]
	for i := range h.claims {
		size := int(rest[i]&^detailDisjoint) * blockLen
		if size > min(len(blocks), maxBlocks*blockLen) {
			return
		}
		h.claims[i].egresses, blocks = egressSet(blocks[:size]), blocks[size:]
	}
}

// errForeign is for another protocol on the same EtherType, which is no fault.
var errForeign = errors.New("not a hello")

// parseHello ignores what follows the egresses, and flags that it does not know, so that a later release can add some.
func parseHello(frame []byte) (*hello, error) {
	if len(frame) < packet.EthernetLen+len(magic) || [4]byte(frame[packet.EthernetLen:]) != magic {
		return nil, errForeign
	}
	var w wireHello
	n, err := binary.Decode(frame, binary.BigEndian, &w)
	claims := make([]wireClaim, w.Claims)
	if err == nil {
		_, err = binary.Decode(frame[n:], binary.BigEndian, claims)
	}
	if err != nil {
		return nil, errors.New("a hello is cut short")
	}
	if w.From[0]&1 != 0 {
		return nil, errors.New("a hello comes from a group address")
	}
	h := &hello{from: w.From, flags: w.Flags, sequence: w.Sequence, ackedPeer: w.AckedPeer, ackedSequence: w.AckedSequence}
	if address := netip.AddrFrom16(w.Address); !address.IsUnspecified() {
		h.address = address
	}
	for _, c := range claims {
		flow := fib.Flow{Source: netip.AddrFrom16(c.Source).Unmap(), Group: netip.AddrFrom16(c.Group).Unmap()}
		if c.Direction > Out || c.State > claimActive || !flow.Group.IsMulticast() {
			return nil, fmt.Errorf("a hello has a malformed claim to %s", flow)
		}
		h.claims = append(h.claims, claim{Key: Key{flow, c.Direction}, state: c.State, reach: Reach{Egresses: c.Egresses, Rank: c.Rank}})
	}
	h.parseEgresses(frame[n+binary.Size(claims):])
	return h, nil
}
