package fib

import (
	"errors"
	"fmt"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// MaxTreePackets bounds the packets that an ingress sends for one datagram.
const MaxTreePackets = 4096

// A Copy is one packet to send.
type Copy struct {
	Port Port
	// OwnSource replaces the outer source address with this node's.
	OwnSource bool
	// Header is empty on a link that carries no MRH.
	Header []byte
}

// A Decision is a plugin's answer after the core has checked it.
type Decision struct {
	// Drop, if set, refuses the header, and the other fields are zero.
	Drop    Drop
	Deliver bool
	// Unreachable counts the egresses that the NIFT lacks.
	Unreachable uint16
	Copies      []Copy
}

// CheckDecision accepts a forwarder's answer if it does something, and sends
// well-formed headers of the right type, at most one on each port.
func (t *Tables) CheckDecision(d sdk.Decision, routingType uint8) (Decision, error) {
	if d.Unreachable < 0 || d.Unreachable > int(sdk.MaxNodeIndex) {
		return Decision{}, fmt.Errorf("%d unreachable egresses", d.Unreachable)
	}
	if len(d.Copies) == 0 && !d.Deliver && d.Unreachable == 0 {
		return Decision{}, errors.New("neither a copy, a delivery nor a refusal")
	}
	if len(d.Copies) > len(t.ports) {
		return Decision{}, fmt.Errorf("%d copies for %d links and next hops", len(d.Copies), len(t.ports))
	}
	copies, err := t.checkCopies(d.Copies, routingType, sdk.MaxHeaderLen)
	if err != nil {
		return Decision{}, err
	}
	var used [MaxPorts / 64]uint64
	for _, c := range copies {
		word, bit := &used[c.Port/64], uint64(1)<<(c.Port%64)
		if *word&bit != 0 {
			return Decision{}, fmt.Errorf("two copies toward %s", t.ports[c.Port].NeighborAddress)
		}
		*word |= bit
	}
	return Decision{Deliver: d.Deliver, Unreachable: uint16(d.Unreachable), Copies: copies}, nil
}

// CheckEncoding accepts an encoder's answer if its headers are well formed and
// within the budget. Unlike a forwarder, an encoder may use a port repeatedly.
func (t *Tables) CheckEncoding(copies []sdk.Copy, s sdk.Settings) ([]Copy, error) {
	if len(copies) > MaxTreePackets {
		return nil, fmt.Errorf("%d packets for one datagram; the limit is %d", len(copies), MaxTreePackets)
	}
	return t.checkCopies(copies, s.RoutingType, s.HeaderBudget)
}

func (t *Tables) checkCopies(copies []sdk.Copy, routingType uint8, budget int) ([]Copy, error) {
	out := make([]Copy, len(copies))
	for i := range copies {
		c := &copies[i]
		port, err := t.portOf(c.Link, c.NextHop)
		if err != nil {
			return nil, err
		}
		if t.uses[port] != withMRH {
			out[i].Port, out[i].OwnSource = port, true
			continue
		}
		if err := sdk.CheckHeader(c.Header); err != nil {
			return nil, err
		}
		if c.Header[2] != routingType {
			return nil, fmt.Errorf("a copy has routing type %d, not %d", c.Header[2], routingType)
		}
		if len(c.Header) > budget {
			return nil, fmt.Errorf("a header of %d bytes exceeds the budget of %d", len(c.Header), budget)
		}
		out[i].Port, out[i].OwnSource, out[i].Header = port, c.OwnSource, c.Header
	}
	return out, nil
}

// A portUse is all that checking a copy needs to know of its port.
type portUse uint8

const (
	unusable portUse = iota
	withMRH
	withoutMRH
)

// indexPorts fills in the look-up tables of portOf, which runs for every copy of every new header.
func (t *Tables) indexPorts() {
	for port, link := range t.ports {
		switch {
		case !link.Carries():
		case link.Encapsulation == EncapMRH:
			t.uses[port] = withMRH
		default:
			t.uses[port] = withoutMRH
		}
	}
	t.hopPorts = make(map[int]Port, len(t.nextHops))
	for index, hop := range t.nextHops {
		t.hopPorts[int(index)] = hop.port
	}
}

func (t *Tables) portOf(link sdk.LinkNumber, nextHop sdk.NodeIndex) (Port, error) {
	if (link == 0) == (nextHop == 0) {
		return 0, errors.New("a copy must name either a link or a next hop")
	}
	if nextHop != 0 {
		port, ok := t.hopPorts[int(nextHop)]
		if !ok {
			return 0, fmt.Errorf("node %d is no next hop in the NIFT", nextHop)
		}
		return port, nil
	}
	if link > sdk.MaxLinkNumber || t.uses[link] == unusable {
		return 0, fmt.Errorf("link %d is not in the link table, or leads nowhere", link)
	}
	return Port(link), nil
}
