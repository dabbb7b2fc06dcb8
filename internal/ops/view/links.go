package view

import (
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
)

// A linkStatus is the worst that either end says of a link.
type linkStatus string

const (
	linkUp linkStatus = "up"
	// linkAvoided works, but is drained, disabled, or not yet back in the paths.
	linkAvoided linkStatus = "avoided"
	// linkLossy is up, and has lately lost packets.
	linkLossy   linkStatus = "lossy"
	linkDown    linkStatus = "down"
	linkUnknown linkStatus = "unknown"
)

// A linkSummary is what the map shows of a link.
type linkSummary struct {
	Status linkStatus `json:"status"`
	// BitsPerSecond is that of the busier direction.
	BitsPerSecond float64 `json:"bitsPerSecond"`
	// LossPPM is the share that is lost of what each end sends.
	LossPPM [2]uint32 `json:"lossPPM"`
}

// An endDetail is one end of a link, and what it sends there. Zero stands for unknown.
type endDetail struct {
	linkEnd
	Status    linkStatus `json:"status"`
	Interface string     `json:"interface"`
	Cost      uint32     `json:"cost"`
	Drained   bool       `json:"drained"`
	BFD       string     `json:"bfd"`
	Backup    []string   `json:"backup"`
	// Packets is nil if the node is only heard of.
	Packets *uint64 `json:"packets"`
	rate
	// The far end counts the loss. LostPackets is nil if it does not.
	LossPPM     uint32  `json:"lossPPM"`
	LostPackets *uint64 `json:"lostPackets"`
}

// linkState returns the zero linkState and false if the node does not report the link now.
func (s snapshot) linkState(e linkEnd) (linkState, bool) {
	state, reported := s.routers[e.Node].links[e.Number]
	return state, reported
}

func (s snapshot) endDetail(near, far linkEnd, now time.Time) endDetail {
	tables := s.routers[near.Node].tables
	state, reported := s.linkState(near)
	farState, _ := s.linkState(far)
	inDomain := tables.domainLink(near.Number)
	d := endDetail{
		linkEnd: near, Status: linkUp, Interface: tables.link(near.Number).Interface, Cost: inDomain.Cost,
		Drained: state.GetState().GetDrained(), Backup: state.GetState().GetBackup().GetPath(),
		rate: state.sent.rateAt(now), LossPPM: farState.GetState().GetLossPpm(),
	}
	if counters := state.GetState().GetCounters(); counters != nil {
		d.Packets = counters.Packets
	}
	if counters := farState.GetState().GetCounters(); counters != nil {
		d.LostPackets = counters.LostPackets
	}
	if session := state.GetBfd().GetState().GetSessionState(); session != gen.Mrh_BfdState_UNSET {
		d.BFD = session.String()
	}
	switch {
	case state.isDown():
		d.Status, d.rate = linkDown, rate{}
	case d.LossPPM > 0:
		d.Status = linkLossy
	case !reported:
		d.Status = linkUnknown
	case d.Drained || inDomain.Disabled:
		d.Status = linkAvoided
	}
	return d
}

func (s snapshot) ends(l graphLink, now time.Time) []endDetail {
	return []endDetail{s.endDetail(l[0], l[1], now), s.endDetail(l[1], l[0], now)}
}

func (s snapshot) linkSummaries(g *graph, now time.Time) []linkSummary {
	summaries := make([]linkSummary, len(g.Links))
	for i, l := range g.Links {
		ends := s.ends(l, now)
		a, b := ends[0], ends[1]
		summaries[i] = linkSummary{BitsPerSecond: max(a.BitsPerSecond, b.BitsPerSecond), LossPPM: [2]uint32{a.LossPPM, b.LossPPM}}
		for _, worse := range []linkStatus{linkUnknown, linkUp, linkAvoided, linkLossy, linkDown} {
			if a.Status == worse || b.Status == worse {
				summaries[i].Status = worse
			}
		}
	}
	return summaries
}

// chosenLink returns both ends of a link, or nil if the graph has no such link.
func (s snapshot) chosenLink(g *graph, e linkEnd, now time.Time) []endDetail {
	if i, ok := g.linkAt[e]; ok {
		return s.ends(g.Links[i], now)
	}
	return nil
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
