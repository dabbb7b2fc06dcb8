package view

import (
	"fmt"
	"slices"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A drawing is the chosen tree on the links as they are now. Nodes and links are positions in the graph.
type drawing struct {
	Scheme   string     `json:"scheme"`
	IsRange  bool       `json:"isRange"`
	Hops     []drawnHop `json:"hops"`
	Egresses int        `json:"egresses"`
	// Reached, Unknown and Missed divide the egresses by their verdict. Lossy are those of Reached that miss some packets.
	Reached  []int    `json:"reached"`
	Unknown  []int    `json:"unknown"`
	Missed   []int    `json:"missed"`
	Lossy    []int    `json:"lossy"`
	Problems problems `json:"problems"`
}

type drawnHop struct {
	From int `json:"from"`
	To   int `json:"to"`
	// Link is -1 toward a routed next hop.
	Link  int `json:"link"`
	Bytes int `json:"bytes"`
	// Backup is set on a backup path, which stands in for a hop whose link is down.
	Backup bool `json:"backup"`
	// Unknown is set if the copy may not get across.
	Unknown bool `json:"unknown"`

	traced int // the position in the trace of the hop that it shows
}

// A verdict says whether copies get to some place. That of a path is the highest of its links'.
type verdict int

const (
	reached verdict = iota
	reachedWithLoss
	unknown
	missed
)

// heavyLoss, in parts per million, may be all of the packets: a node gives a link's loss only roughly.
const heavyLoss = 500_000

func newDrawing(p ...string) *drawing {
	return &drawing{Hops: []drawnHop{}, Reached: []int{}, Unknown: []int{}, Missed: []int{}, Lossy: []int{}, Problems: append(problems{}, p...)}
}

// A drawer makes one drawing.
type drawer struct {
	*drawing
	now   snapshot
	graph *graph
}

// draw follows the copies as far as they may get. An egress is reached only if every router and link on its way says so.
func (t *trace) draw(now snapshot, g *graph) *drawing {
	d := drawer{newDrawing(t.problems...), now, g}
	d.Scheme, d.IsRange = t.tree.Scheme, t.isRange
	verdicts, delivered := make([]verdict, len(t.hops)), map[string]verdict{t.ingress: reached}
	// An egress that the trace never came to may lie behind a router where it could not go on.
	start, untraced := reached, missed
	if t.isDoubtful {
		start, untraced = unknown, unknown
	}
	for i, h := range t.hops {
		v := start
		if h.parent >= 0 {
			v = verdicts[h.parent]
		}
		if v != missed {
			v = d.addHop(h, i, v)
		}
		if other, twice := delivered[h.to]; h.delivers && (!twice || v < other) {
			delivered[h.to] = v
		}
		if verdicts[i] = v; h.isUnread && v != missed {
			untraced = unknown
		}
	}
	for _, name := range t.unreached {
		delivered[name] = missed
	}
	// The ingress also calls a node unreached whose hosts have joined, and that it cannot make an egress.
	for _, name := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(t.tree.Egresses, t.unreached)))) {
		v, traced := delivered[name]
		if !traced {
			v = untraced
		}
		d.addEgress(name, v)
	}
	if t.reason != "" {
		d.Problems = slices.Insert(d.Problems, 0, t.reason)
	}
	return d.drawing
}

func (d drawer) addEgress(name string, v verdict) {
	d.Egresses++
	switch i, onMap := d.graph.nodeAt[name]; {
	case !onMap:
	case v == missed:
		d.Missed = append(d.Missed, i)
	case v == unknown:
		d.Unknown = append(d.Unknown, i)
	case v == reachedWithLoss:
		d.Reached, d.Lossy = append(d.Reached, i), append(d.Lossy, i)
	default:
		d.Reached = append(d.Reached, i)
	}
}

// addHop draws a hop, or the backup path that carries it. It takes the verdict at the hop's start, and returns that at its end.
func (d drawer) addHop(h hop, position int, v verdict) verdict {
	state, _ := d.now.linkState(h.from)
	backup, from, path := state.GetState().GetBackup(), h.from, []string{h.to}
	if backup.GetActive() {
		from.Number, path = sdk.LinkNumber(backup.GetLink()), backup.GetPath()
	}
	for i, to := range path {
		if i > 0 {
			from = d.cheapestLink(path[i-1], to)
		}
		if backup.GetActive() && d.graph.farEnd(from).Node != to {
			d.Problems.add("the backup path of %s takes a link from %s to %s that is not on the map", h.from.Node, from.Node, to)
			return unknown
		}
		if v = max(v, d.judge(from, to)); v == missed {
			break
		}
		d.Hops = append(d.Hops, drawnHop{
			From: d.graph.nodeAt[from.Node], To: d.graph.nodeAt[to], Link: d.graph.position(from),
			Bytes: len(h.header), Backup: backup.GetActive(), Unknown: v == unknown, traced: position,
		})
	}
	return v
}

// cheapestLink returns the link that a backup path takes between two nodes, since only its first link is reported.
func (d drawer) cheapestLink(from, to string) linkEnd {
	var best linkEnd
	tables := d.now.routers[from].tables
	for _, l := range d.graph.Links {
		for side, e := range l {
			if e.Node != from || l[1-side].Node != to {
				continue
			}
			this, other := tables.domainLink(e.Number), tables.domainLink(best.Number)
			if best.Node == "" || other.Disabled && !this.Disabled || other.Disabled == this.Disabled && this.Cost < other.Cost {
				best = e
			}
		}
	}
	return linkEnd{from, best.Number}
}

// judge says whether a copy that is sent on a link gets through the router at its far end, and notes why not.
func (d drawer) judge(from linkEnd, to string) verdict {
	near, reported := d.now.linkState(from)
	far, _ := d.now.linkState(d.graph.farEnd(from))
	switch loss := far.GetState().GetLossPpm(); {
	case near.isDown() && !stillSends(near.GetState()):
		d.Problems.add("the link from %s to %s is down", from.Node, to)
		return missed
	case d.now.routers[to].err != nil:
		d.Problems.add("%s does not answer", to)
	case near.isDown() || far.isDown():
		d.Problems.add("the link from %s to %s is down, but copies are still sent and may arrive", from.Node, to)
	case !reported && from.Number != 0:
		if d.now.routers[from.Node].err == nil { // or else that has been said
			d.Problems.add("%s does not report its link to %s", from.Node, to)
		}
	case loss >= heavyLoss:
		d.Problems.add("the link from %s to %s loses most of its packets, or all", from.Node, to)
	case loss > 0:
		return reachedWithLoss
	default:
		return reached
	}
	return unknown
}

// stillSends tells whether copies leave for a link that is down: by a detour, as a last resort, or during a hold-down.
func stillSends(state *gen.Mrh_Mrh_Links_Link_State) bool { return state.GetNextHopMac() != "" }

// problems are the first few things that are wrong with a tree, each once.
type problems []string

func (p *problems) add(format string, args ...any) {
	const most = 8
	if text := fmt.Sprintf(format, args...); len(*p) < most && !slices.Contains(*p, text) {
		*p = append(*p, text)
	}
}
