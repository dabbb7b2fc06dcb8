package view

import (
	"math"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
)

// A linkStatus is the worst that either end says of a link.
type linkStatus string

const (
	linkUp linkStatus = "up"
	// linkAvoided works, but is drained, disabled, or not yet back in the paths.
	linkAvoided linkStatus = "avoided"
	linkDown    linkStatus = "down"
	linkUnknown linkStatus = "unknown"
)

// A linkSummary is what the map shows of a link.
type linkSummary struct {
	Status linkStatus `json:"status"`
	// BitsPerSecond is that of the busier direction.
	BitsPerSecond float64 `json:"bitsPerSecond"`
}

// An endDetail is what one end says of the chosen link, and of what it sends there. Zero stands for unknown.
type endDetail struct {
	linkEnd
	Status           linkStatus `json:"status"`
	Interface        string     `json:"interface"`
	Cost             uint32     `json:"cost"`
	Drained          bool       `json:"drained"`
	BFD              string     `json:"bfd"`
	Backup           []string   `json:"backup"`
	Packets          uint64     `json:"packets"`
	PacketsPerSecond float64    `json:"packetsPerSecond"`
	BitsPerSecond    float64    `json:"bitsPerSecond"`
}

func (s snapshot) endDetail(e linkEnd, now time.Time) endDetail {
	r := s.routers[e.Node]
	state, reported := r.links[e.Number]
	inDomain := r.tables.domainLink(e.Number)
	d := endDetail{
		linkEnd: e, Status: linkUp, Interface: r.tables.link(e.Number).Interface, Cost: inDomain.Cost,
		Drained: state.GetState().GetDrained(), Backup: state.GetState().GetBackup().GetPath(), Packets: state.packets.count,
		PacketsPerSecond: math.Round(state.packets.rate(now)), BitsPerSecond: math.Round(8 * state.octets.rate(now)),
	}
	if session := state.GetBfd().GetState().GetSessionState(); session != gen.Mrh_BfdState_UNSET {
		d.BFD = session.String()
	}
	switch {
	case !reported:
		d.Status = linkUnknown
	case state.isDown():
		d.Status, d.PacketsPerSecond, d.BitsPerSecond = linkDown, 0, 0
	case d.Drained || inDomain.Disabled:
		d.Status = linkAvoided
	}
	return d
}

func (s snapshot) linkSummaries(g *graph, now time.Time) []linkSummary {
	summaries := make([]linkSummary, len(g.Links))
	for i, l := range g.Links {
		a, b := s.endDetail(l[0], now), s.endDetail(l[1], now)
		summaries[i].BitsPerSecond = max(a.BitsPerSecond, b.BitsPerSecond)
		for _, worse := range []linkStatus{linkUnknown, linkUp, linkAvoided, linkDown} {
			if a.Status == worse || b.Status == worse {
				summaries[i].Status = worse
			}
		}
	}
	return summaries
}

// chosenLink returns both ends of a link, or nil if the graph has no such link.
func (s snapshot) chosenLink(g *graph, e linkEnd, now time.Time) []endDetail {
	i, ok := g.linkAt[e]
	if !ok {
		return nil
	}
	return []endDetail{s.endDetail(g.Links[i][0], now), s.endDetail(g.Links[i][1], now)}
}

// silentRouters returns why each router that does not report does not, by position.
func (s snapshot) silentRouters(g *graph) map[int]string {
	causes := map[int]string{}
	for name, r := range s.routers {
		if r.err != nil {
			causes[g.nodeAt[name]] = r.err.Error()
		}
	}
	return causes
}
