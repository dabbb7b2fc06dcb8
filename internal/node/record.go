//go:build linux

package node

import (
	"cmp"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// failureDelay is how long a node without local repair waits before it tells of its own failed link. New tables
// at the link's two ends repair most failures. The delay lets those load before the flooding of the record
// competes for the CPU.
const failureDelay = 8 * time.Millisecond

// describe renews this node's record.
func (n *neighbors) describe(r *running) {
	c := r.config
	if n.quiet || !c.Node.Address.IsValid() {
		return
	}
	record := linkstate.Record{
		Address: c.Node.Address, Name: c.Node.Name, Index: c.Node.Index, MaxLink: c.Node.MaxLink, HasCustomers: hasCustomers(r.compiled.Config),
		Automatic: r.found.Automatic, IndexClaim: r.found.IndexClaim, Reserved: r.found.Reserved, LocalInterface: c.Node.LocalInterface,
	}
	for _, in := range r.compiled.Config.Interfaces {
		if in.Customer && in.Name != c.Node.LocalInterface {
			record.CustomerInterfaces = append(record.CustomerInterfaces, in.Name)
		}
	}
	for _, in := range c.Interfaces {
		if mtu := r.devices[in.Name].MTU; in.Customer && mtu != 0 {
			record.CustomerMTU = min(cmp.Or(record.CustomerMTU, mtu), mtu)
		}
	}
	for _, in := range r.ownUpstreams() {
		record.Upstreams = append(record.Upstreams, in.Boundary)
	}
	for _, s := range r.compiled.Schemes {
		if s.Plugin != nil {
			record.Schemes = append(record.Schemes, linkstate.Scheme{Name: s.Entry.Name, RoutingType: s.RoutingType})
		}
	}
	for _, l := range c.Links {
		switch l.Type {
		case sdk.LinkLocal:
			record.LocalLink = l.Number
		case sdk.LinkSplit:
			record.SplitLink = l.Number
		default:
			record.Links = append(record.Links, r.describeLink(l))
		}
	}
	delay := failureDelay
	if c.Node.FastReroute.Enabled { // the backup path has the traffic already, and new tables here alone could make it loop
		delay = 0
	}
	n.database.SetFailureDelay(delay)
	n.database.SetRecord(time.Now(), record)
}

func (r *running) describeLink(l fib.Link) linkstate.Link {
	far, _ := r.farEnd(l)
	link, report := r.links.Ports[fib.Port(l.Number)], r.sessions.Sessions[far]
	described := linkstate.Link{
		Number: l.Number, Neighbor: far.Address, Ifindex: far.Ifindex, RemoteIfindex: report.RemoteIfindex, Cost: 1, MTU: r.devices[l.Interface].MTU,
		Up: link.IsUp(), Drained: l.Drained, Adjacent: report.Status == session.Up || report.Status == session.Restarting,
		ToLeaf: l.Type == sdk.LinkEgress, Interface: l.Interface, LossPPM: r.lossPPM[fib.Port(l.Number)],
	}
	if l.Interface != "" && !r.device(l.Interface).Up { // its session is about to end, which would flood two more records
		described.Adjacent = false
	}
	if found, is := r.found.Links[l.Number]; is {
		described.Cost, described.Up = found.Cost, described.Up && (!found.IsNew || r.schemesHave(l))
	} else if self := r.routes.Node(r.routes.Self); self != nil {
		if i := slices.IndexFunc(self.Links, func(dl config.DomainLink) bool { return dl.Number == l.Number }); i >= 0 {
			described.Cost = self.Links[i].Cost
		}
	}
	return described
}

// schemesHave reports whether the datapath's schemes can all send on a link.
func (r *running) schemesHave(l fib.Link) bool {
	for _, s := range r.schemes {
		if f := s.forwarder; f != nil && f.Scheme.Plugin.Info().NeedsLinks && f.Tables.Link(fib.Port(l.Number)).NeighborAddress != l.NeighborAddress {
			return false
		}
	}
	return true
}
