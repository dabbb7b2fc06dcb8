package view

import (
	"context"

	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// maxHeaders bounds those explained for one link. A tree that is split over packets may have thousands.
const maxHeaders = 16

// A header is that of one copy on the chosen link.
type header struct {
	From string      `json:"from"`
	To   string      `json:"to"`
	Hex  offline.Hex `json:"hex"`
	// Wrapped is set if the chosen link is on the backup path from From to To, where a second header encloses this one.
	Wrapped bool `json:"wrapped"`
	offline.Explanation
}

// hopsOn returns the first hops that are drawn on a link.
func (d *drawing) hopsOn(link int) (hops []drawnHop) {
	for _, h := range d.Hops {
		if link >= 0 && h.Link == link && len(hops) < maxHeaders {
			hops = append(hops, h)
		}
	}
	return hops
}

// explain decodes the headers of some of a trace's hops, each as its receiver reads it.
func (t *tracer) explain(ctx context.Context, of *trace, hops []drawnHop, now snapshot, g *graph) (headers []header) {
	if len(hops) == 0 {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	s, nodes := t.schemes[of.scheme.Name], nodeViews(now, g) // the trace has opened it
	for _, drawn := range hops {
		h := of.hops[drawn.traced]
		explained := header{From: h.from.Node, To: h.to, Hex: h.header, Wrapped: drawn.Backup}
		if len(h.header) > 0 {
			fields, err := s.Decode(ctx, h.header, sdk.View{At: g.Nodes[g.nodeAt[h.to]].Index, Nodes: nodes})
			for _, f := range fields {
				explained.Fields = append(explained.Fields, offline.Field(f))
			}
			if err != nil {
				explained.Error = err.Error()
			}
		}
		headers = append(headers, explained)
	}
	return headers
}

// nodeViews returns the names and link tables, with which a decoder says where each field leads.
func nodeViews(now snapshot, g *graph) map[sdk.NodeIndex]sdk.NodeView {
	views := map[sdk.NodeIndex]sdk.NodeView{}
	for index, name := range g.names {
		node := sdk.NodeView{Name: name, Tables: sdk.Tables{Self: index}}
		if tables, err := now.tablesOf(name); err == nil {
			node.Tables = tables.ForScheme(sdk.Info{NeedsLinks: true})
		}
		views[index] = node
	}
	return views
}
