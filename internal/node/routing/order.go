package routing

import (
	"cmp"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// orderTimeout bounds how long an entry waits for the nodes further along its path.
const orderTimeout = 2 * time.Second

// An Order moves a node's NIFT to a new topology. After a failure every entry changes at once. While
// the old paths still work, as when a link is drained or returns, an entry waits until the rest of
// its new path is in place, so that no packet loops (compare RFC 6976). The zero Order is ready.
type Order struct {
	topology        *Topology
	self            config.Node
	target, entries []fib.NIFTEntry
	waitsUntil      time.Time
	isOrdered       bool
}

// IsOrdered reports whether the last change was one for which nodes wait for each other.
func (o *Order) IsOrdered() bool { return o.isOrdered }

// Step returns the entries to use now, what to tell the neighbors once they are in use, and when to call it
// again at the latest. progress returns the last Progress of an entry's next hop, or false if that has sent
// none.
func (o *Order) Step(now time.Time, c *config.Config, t *Topology, progress func(fib.NIFTEntry) (linkstate.Progress, bool)) (
	entries []fib.NIFTEntry, own linkstate.Progress, again time.Time,
) {
	if t != o.topology || c.Node != o.self {
		if o.waitsUntil, o.isOrdered = now, c.Node.Index == o.self.Index && t.keepsPathsOf(o.topology); o.isOrdered {
			o.waitsUntil = now.Add(orderTimeout)
		}
		o.topology, o.self, o.target = t, c.Node, ShortestNIFT(c, t)
	}
	own.Topology = t.Digest
	if !now.Before(o.waitsUntil) {
		o.entries = o.target
		return o.entries, own, time.Time{}
	}
	links := map[sdk.NodeIndex]sdk.LinkNumber{} // to each next hop
	for _, e := range o.target {
		if !isPathInPlace(e, t.Digest, progress) {
			own.Pending = append(own.Pending, e.Index)
			if i, had := slices.BinarySearchFunc(o.entries, e.Index, byIndex); had && o.entries[i].NextHopIndex != e.NextHopIndex {
				entries = append(entries, o.entries[i])
				continue
			}
		}
		entries, links[e.NextHopIndex] = append(entries, e), e.Link
	}
	for i, e := range entries { // moving to a parallel link makes no loop
		entries[i].Link = cmp.Or(links[e.NextHopIndex], e.Link)
	}
	if o.entries = entries; len(own.Pending) == 0 {
		o.waitsUntil = time.Time{}
	}
	return entries, own, o.waitsUntil
}

func byIndex(e fib.NIFTEntry, index sdk.NodeIndex) int { return cmp.Compare(e.Index, index) }

func isPathInPlace(e fib.NIFTEntry, digest uint64, progress func(fib.NIFTEntry) (linkstate.Progress, bool)) bool {
	if e.NextHopIndex == 0 || e.NextHopIndex == e.Index {
		return true
	}
	p, tells := progress(e)
	_, pending := slices.BinarySearch(p.Pending, e.Index)
	return !tells || p.Topology == digest && !pending
}

// keepsPathsOf reports whether every link that an earlier topology used still carries packets.
func (t *Topology) keepsPathsOf(old *Topology) bool {
	if old == nil {
		return false
	}
	for _, was := range old.Nodes {
		n := t.NodeAt(was.Index)
		for _, l := range was.Links {
			if l.Disabled || old.Avoided[End{was.Name, l.Number}] {
				continue
			}
			sameLink := func(is config.DomainLink) bool {
				return is.Number == l.Number && is.Neighbor == l.Neighbor && (!is.Disabled || t.Avoided[End{n.Name, l.Number}])
			}
			if n == nil || n.Address != was.Address || t.failed[End{n.Name, l.Number}] || !slices.ContainsFunc(n.Links, sameLink) {
				return false
			}
		}
	}
	return true
}
