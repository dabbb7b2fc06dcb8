package show

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
)

func readLinks(ctx context.Context, client *gnmiclient.Client) ([]row, error) {
	root, err := client.Get(ctx, "/mrh/links", indexesPath, "/mrh/interfaces/interface/unlinked-neighbors", "/mrh/peering/peers")
	if status.Code(err) == codes.Unimplemented { // an earlier release, which hears no neighbors
		root, err = client.Get(ctx, "/mrh/links", indexesPath)
	}
	if err != nil {
		return nil, err
	}
	m := root.GetOrCreateMrh()
	return slices.Concat(links(m), unlinkedNeighbors(m), unlinkedPeers(m)), nil
}

func links(m *gen.Mrh_Mrh) []row {
	names, peers := namesIn(m), m.GetOrCreatePeering().GetOrCreatePeers().Peer
	addresses := slices.Sorted(maps.Keys(peers))
	return each(m.GetOrCreateLinks().Link, func(l *gen.Mrh_Mrh_Links_Link) row {
		s := l.GetOrCreateState()
		c := s.GetOrCreateCounters()
		var peer *gen.Mrh_Mrh_Peering_Peers_Peer_State
		if i := slices.IndexFunc(addresses, func(a string) bool { return leadsTo(l, peers[a].GetState()) }); i >= 0 {
			peer = peers[addresses[i]].GetState()
		}
		return row{
			number(l.Number), enum(s.Type), optional(s.Interface), names.node(s.NeighborIndex), optional(s.NeighborAddress),
			enum(s.OperStatus), optional(s.ActiveInterface), optional(s.NextHopMac), number(c.Packets), number(c.Octets), number(c.LostPackets),
			enum(l.GetOrCreateBfd().GetOrCreateState().SessionState),
			backup(s.Backup),
			boolean(s.Drained),
			enum(s.GetSession().GetStatus()), str(peer.GetAddress()), str(cmp.Or(peer.GetReason(), s.GetReason(), s.GetSession().GetProblem(), losing(s))),
		}
	})
}

func losing(s *gen.Mrh_Mrh_Links_Link_State) string {
	if s.GetLossPpm() == 0 {
		return ""
	}
	return "loses " + terminal.Percent(s.GetLossPpm()) + " of the neighbor's packets"
}

func backup(b *gen.Mrh_Mrh_Links_Link_State_Backup) cell {
	switch {
	case len(b.GetPath()) == 0:
		return optional(nil)
	case b.GetActive():
		return optional(new("active"))
	}
	return optional(new("ready"))
}

// unlinkedNeighbors has a row without a number for each node that is heard, and that no link leads to.
func unlinkedNeighbors(m *gen.Mrh_Mrh) (rows []row) {
	linked, none := map[[2]string]bool{}, str("")
	for _, l := range m.GetOrCreateLinks().Link {
		linked[[2]string{l.GetState().GetInterface(), l.GetState().GetNeighborAddress()}] = true
	}
	interfaces := m.GetOrCreateInterfaces().Interface
	for _, name := range slices.Sorted(maps.Keys(interfaces)) {
		heard := interfaces[name].GetOrCreateUnlinkedNeighbors().Neighbor
		for _, address := range slices.Sorted(maps.Keys(heard)) {
			if s := heard[address].GetState(); !linked[[2]string{name, address}] {
				neighbor := str(s.GetName())
				neighbor.json, neighbor.name = none.json, neighbor.json // in JSON, the column holds an index
				rows = append(rows, row{
					none, none, str(name), neighbor, str(address), enum(gen.Mrh_OperStatus_down),
					none, none, none, none, none, none, none, none, none, none, str(s.GetProblem()),
				})
			}
		}
	}
	return rows
}

func leadsTo(l *gen.Mrh_Mrh_Links_Link, peer *gen.Mrh_Mrh_Peering_Peers_Peer_State) bool {
	return peer.GetInterface() != "" && peer.GetInterface() == l.GetState().GetInterface()
}

// unlinkedPeers has a row without a number for each peer that no link leads to.
func unlinkedPeers(m *gen.Mrh_Mrh) (rows []row) {
	peers, links, none := m.GetOrCreatePeering().GetOrCreatePeers().Peer, slices.Collect(maps.Values(m.GetOrCreateLinks().Link)), str("")
	for _, address := range slices.Sorted(maps.Keys(peers)) {
		if p := peers[address].GetState(); !slices.ContainsFunc(links, func(l *gen.Mrh_Mrh_Links_Link) bool { return leadsTo(l, p) }) {
			rows = append(rows, row{
				none, none, str(p.GetInterface()), nodeNames{}.node(nil), none, enum(gen.Mrh_OperStatus_down),
				none, none, none, none, none, none, none, none, none, str(address), str(cmp.Or(p.GetReason(), "its tunnel has no session yet")),
			})
		}
	}
	return rows
}
