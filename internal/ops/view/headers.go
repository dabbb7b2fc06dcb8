package view

import (
	"context"
	"slices"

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
	offline.Explanation
}

// explain decodes the trace's headers on a link, each as its receiver reads it.
func (s *scheme) explain(ctx context.Context, t *trace, now snapshot, g *graph, link linkEnd) (headers []header) {
	chosen, ok := g.linkAt[link]
	if !ok {
		return nil
	}
	nodes := nodeViews(now, g)
	for _, h := range t.hops {
		if !slices.Contains(g.Links[chosen][:], h.from) || len(headers) == maxHeaders {
			continue
		}
		explained := header{From: h.from.Node, To: h.to, Hex: h.header}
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
