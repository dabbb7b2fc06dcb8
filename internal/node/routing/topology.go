// Package routing works out a node's paths from the domain and from what the nodes say of their
// links. It does no I/O and reads no clock.
package routing

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// An End is one direction of a link: a node of the domain, and its number for the link.
type End struct {
	Node   string
	Number sdk.LinkNumber
}

// A Topology is a domain less the links that are down or drained. It is immutable.
type Topology struct {
	*spf.Domain
	// Nodes is the domain as it was given.
	Nodes []*config.DomainNode
	// Avoided has both directions of each link that is down or drained.
	Avoided map[End]bool
	// Digest is the same on all nodes that route by the same links and costs.
	Digest uint64

	reported map[End]condition
	failed   map[End]bool
	mtus     mtus
	records  Records // only their MTUs are current
}

// A condition is what is wrong with one end of a link. reverse is the far end's number, if there is one.
type condition struct {
	down, drained bool
	reverse       sdk.LinkNumber
}

// Records are the nodes' records, by their names in a domain.
type Records map[string]*linkstate.Record

// Match finds each node's record by its address or, if the domain gives none, by its index. Names
// do not count, so that a node can be renamed while its streams run. heard ascends by address.
func Match(domain []*config.DomainNode, heard []linkstate.Node) Records {
	records := make(Records, len(heard))
	for _, n := range domain {
		if r := linkstate.Find(heard, n.Address).Record; r != nil {
			records[n.Name] = r
		} else if !n.Address.IsValid() {
			for _, h := range heard {
				if h.Index == n.Index && (h.Reachable || records[n.Name] == nil) {
					records[n.Name] = h.Record
				}
			}
		}
	}
	return records
}

// Next returns the topology of a domain, which is t itself if nothing has changed. Only the domain can be
// the cause of an error. t may be nil.
func (t *Topology) Next(domain []*config.DomainNode, records Records) (*Topology, error) {
	next := &Topology{Nodes: domain, reported: conditions(domain, records), failed: map[End]bool{}, mtus: readMTUs(records), records: records}
	isAlike := t != nil && slices.Equal(t.Nodes, domain) && t.mtus == next.mtus
	if isAlike && maps.Equal(t.reported, next.reported) {
		return t, nil
	}
	next.findAvoided()
	if isAlike && maps.Equal(t.Avoided, next.Avoided) {
		return t, nil
	}
	nodes := slices.Clone(domain)
	for i, n := range domain {
		for j, l := range n.Links {
			if l.Disabled || next.Avoided[End{n.Name, l.Number}] {
				if nodes[i] == n {
					nodes[i] = new(*n)
					nodes[i].Links = slices.Clone(n.Links)
				}
				nodes[i].Links[j].Disabled = true
			} else {
				next.Digest += scramble(uint64(n.Index)<<48 | uint64(l.Number)<<32 | uint64(l.Cost))
			}
		}
	}
	var err error
	next.Domain, err = spf.New(nodes)
	return next, err
}

// scramble hashes one link. The sum of such hashes identifies a set of links, whatever their order.
func scramble(word uint64) uint64 {
	sum := sha256.Sum256(binary.BigEndian.AppendUint64(nil, word))
	return binary.BigEndian.Uint64(sum[:])
}

// conditions returns the ends that their nodes call down or drained.
func conditions(domain []*config.DomainNode, records Records) map[End]condition {
	found := map[End]condition{}
	for _, n := range domain {
		if r := records[n.Name]; r != nil {
			for _, l := range r.Links {
				if !l.Up || l.Drained {
					found[End{n.Name, l.Number}] = condition{!l.Up, l.Drained, reverseOf(n, l, domain, records)}
				}
			}
		}
	}
	return found
}

// reverseOf returns the far end's number for a link. Parallel links pair by their devices if a
// session has shown those, and else in ascending order.
func reverseOf(from *config.DomainNode, l linkstate.Link, domain []*config.DomainNode, records Records) sdk.LinkNumber {
	i := slices.IndexFunc(from.Links, func(dl config.DomainLink) bool { return dl.Number == l.Number })
	if i < 0 {
		return 0
	}
	j := slices.IndexFunc(domain, func(n *config.DomainNode) bool { return n.Name == from.Links[i].Neighbor })
	if j < 0 {
		return 0
	}
	to := domain[j]
	there, back := numbersToward(from, to.Name), numbersToward(to, from.Name)
	if r := records[to.Name]; r != nil && len(back) > 1 {
		for _, other := range r.Links {
			sameCable := l.RemoteIfindex != 0 && l.RemoteIfindex == other.Ifindex || other.RemoteIfindex != 0 && other.RemoteIfindex == l.Ifindex
			if sameCable && slices.Contains(back, other.Number) {
				return other.Number
			}
		}
	}
	if position := slices.Index(there, l.Number); position < len(back) {
		return back[position]
	}
	return 0
}

func numbersToward(from *config.DomainNode, to string) (numbers []sdk.LinkNumber) {
	for _, l := range from.Links {
		if l.Neighbor == to {
			numbers = append(numbers, l.Number)
		}
	}
	slices.Sort(numbers)
	return numbers
}

// findAvoided takes a link for down if either end says so. It avoids a drained link only if the
// two ends stay connected without it.
func (t *Topology) findAvoided() {
	drained := map[End]End{}
	for _, n := range t.Nodes {
		for _, l := range n.Links {
			here := End{n.Name, l.Number}
			c := t.reported[here]
			if there := (End{l.Neighbor, c.reverse}); c.down {
				t.failed[here], t.failed[there] = true, true
			} else if c.drained {
				drained[here], drained[there] = there, here
			}
		}
	}
	t.Avoided = maps.Clone(t.failed)
	if len(drained) == 0 {
		return
	}
	parts, needed := partition{}, map[End]bool{}
	for _, secondRound := range []bool{false, true} {
		for _, n := range t.Nodes {
			for _, l := range n.Links {
				here := End{n.Name, l.Number}
				there, isDrained := drained[here]
				switch {
				case l.Disabled || t.failed[here] || isDrained != secondRound || needed[here]:
				case parts.join(n.Name, l.Neighbor):
					needed[there] = true
				case isDrained:
					t.Avoided[here] = true
				}
			}
		}
	}
}

// A partition is a union-find structure: each node points toward the root of its part.
type partition map[string]string

func (p partition) root(node string) string {
	if p[node] == "" {
		return node
	}
	p[node] = p.root(p[node])
	return p[node]
}

// join reports whether the two were in different parts.
func (p partition) join(a, b string) bool {
	if a, b = p.root(a), p.root(b); a != b {
		p[a] = b
	}
	return a != b
}
