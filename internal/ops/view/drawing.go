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
	Hops     []drawnHop `json:"hops"`
	Egresses int        `json:"egresses"`
	// Reached and Missed are the egresses that the packets get to, and the others.
	Reached  []int    `json:"reached"`
	Missed   []int    `json:"missed"`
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
}

func failedDrawing(err error) *drawing {
	return &drawing{Hops: []drawnHop{}, Reached: []int{}, Missed: []int{}, Problems: []string{err.Error()}}
}

// draw leaves out what lies beyond a link that is down, unless its backup path carries the copies.
func (t *trace) draw(now snapshot, g *graph) *drawing {
	d := &drawing{Scheme: t.tree.Scheme, Hops: []drawnHop{}, Reached: []int{}, Missed: []int{}, Problems: append(problems{}, t.problems...)}
	arrives, reached := make([]bool, len(t.hops)), map[string]bool{t.ingress: true}
	for i, h := range t.hops {
		if h.parent >= 0 && !arrives[h.parent] {
			continue
		}
		switch state := now.routers[h.from.Node].links[h.from.Number]; {
		case state.GetState().GetBackup().GetActive():
			d.addBackup(g, h.from.Node, state.GetState().GetBackup())
		case state.isDown():
			d.Problems.add("the link from %s to %s is down", h.from.Node, h.to)
			continue
		default:
			d.Hops = append(d.Hops, drawnHop{From: g.nodeAt[h.from.Node], To: g.nodeAt[h.to], Link: g.position(h.from), Bytes: len(h.header)})
		}
		if now.routers[h.to].err != nil {
			d.Problems.add("%s does not answer, so the drawing goes by its last tables", h.to)
		}
		arrives[i], reached[h.to] = true, reached[h.to] || h.delivers
	}
	for _, name := range t.tree.Egresses {
		if i, ok := g.nodeAt[name]; ok && reached[name] {
			d.Reached = append(d.Reached, i)
		} else if ok {
			d.Missed = append(d.Missed, i)
		}
	}
	if d.Egresses = len(t.tree.Egresses); t.reason != "" {
		d.Problems.add("%s", t.reason)
	}
	return d
}

// problems are the first few things that are wrong with a tree, each once.
type problems []string

func (p *problems) add(format string, args ...any) {
	const most = 8
	if text := fmt.Sprintf(format, args...); len(*p) < most && !slices.Contains(*p, text) {
		*p = append(*p, text)
	}
}

// addBackup adds a backup path. The node names only its first link, so the others are the first between their nodes.
func (d *drawing) addBackup(g *graph, from string, backup *gen.Mrh_Mrh_Links_Link_State_Backup) {
	for i, to := range backup.GetPath() {
		link := g.position(linkEnd{from, sdk.LinkNumber(backup.GetLink())})
		if i > 0 {
			link = slices.IndexFunc(g.Links, func(l graphLink) bool {
				return l[0].Node == from && l[1].Node == to || l[0].Node == to && l[1].Node == from
			})
		}
		if _, known := g.nodeAt[to]; !known {
			return
		}
		d.Hops, from = append(d.Hops, drawnHop{From: g.nodeAt[from], To: g.nodeAt[to], Link: link, Backup: true}), to
	}
}
