package show

import (
	"maps"
	"slices"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
)

// Topics returns what can be shown.
func Topics() []Topic {
	return []Topic{
		{"links", "the link table, with status and traffic",
			[]string{"link", "type", "interface", "neighbor", "address", "status", "via", "mac", "packets", "octets", "lost", "bfd", "backup", "drained", "session", "peer", "reason"},
			fromOneNode(readLinks)},
		{"nodes", "the nodes that this one has heard, and what they say of themselves",
			[]string{"name", "index", "address", "reachable", "customers", "groups", "links", "down", "drained", "schemes"},
			fromPath("/mrh/learned/nodes/node/state", nodes, "/mrh/learned/nodes/node/links")},
		{"nift", "the next hop toward each egress",
			[]string{"index", "egress", "next-hop", "address", "link", "origin", "mask"},
			fromPath("/mrh/nift", nift, indexesPath)},
		{"trees", "the trees that start at the node",
			[]string{"name", "source", "group", "scheme", "status", "egresses", "payload-mtu", "packets", "reason"},
			fromPath("/mrh/trees/tree/state", trees)},
		{"flows", "the active flows, where each enters and leaves its tree",
			[]string{"source", "group", "direction", "node", "tree", "packets-per-second", "bits-per-second", "packets", "egresses", "reason", "fragmented"},
			readFlows},
		{"schemes", "the schemes and their plugins",
			[]string{"name", "plugin", "routing-type", "status", "pid", "restarts", "packets", "decisions", "last-error", "in-kernel", "in-kernel-reason"},
			fromPath("/mrh/schemes/scheme/state", schemes)},
		{"groups", "the groups that hosts have joined",
			[]string{"interface", "group", "mode", "sources"},
			fromPath("/mrh/interfaces/interface/membership/groups", groups)},
		{"peers", "the other routers on each customer LAN",
			[]string{"interface", "peer", "address", "mac", "status"},
			fromPath("/mrh/interfaces/interface/election/peers", peers)},
		{"roles", "which router forwards each flow on a shared LAN",
			[]string{"interface", "source", "group", "direction", "role", "forwarder"},
			fromPath("/mrh/interfaces/interface/election", roles)},
		{"upstreams", "the interfaces toward other networks' routers",
			[]string{"interface", "status", "active-node", "groups", "refused", "reason"},
			fromPath("/mrh/interfaces/interface/proxy", upstreams, "/mrh/interfaces/interface/state/upstream", "/mrh/interfaces/interface/state/oper-status")},
		{"drops", "dropped packets by reason",
			[]string{"reason", "packets"},
			fromOneNode(readDrops)},
	}
}

func nift(m *gen.Mrh_Mrh) []row {
	names := namesIn(m)
	return each(m.GetOrCreateNift().Entry, func(e *gen.Mrh_Mrh_Nift_Entry) row {
		s := e.GetOrCreateState()
		origin := enum(s.Origin)
		if s.GetComputed() {
			origin = str("computed")
		}
		return row{
			number(e.Index), str(names[e.GetIndex()]), names.node(s.NextHopIndex), optional(s.NextHopAddress),
			number(s.Link), origin, optional(s.SameNextHopMask),
		}
	})
}

func trees(m *gen.Mrh_Mrh) []row {
	return each(m.GetOrCreateTrees().Tree, func(t *gen.Mrh_Mrh_Trees_Tree) row {
		s := t.GetOrCreateState()
		return row{
			optional(t.Name), optional(s.Source), optional(s.Group), optional(s.Scheme), enum(s.Status),
			list(s.Egresses), number(s.PayloadMtu), number(s.GetOrCreateCounters().Packets), optional(s.Reason),
		}
	})
}

func schemes(m *gen.Mrh_Mrh) []row {
	return each(m.GetOrCreateSchemes().Scheme, func(e *gen.Mrh_Mrh_Schemes_Scheme) row {
		s := e.GetOrCreateState()
		c := s.GetOrCreateCounters()
		return row{
			optional(e.Name), optional(s.Plugin), number(s.RoutingType), enum(s.Status), number(s.Pid), number(s.Restarts),
			number(c.Packets), number(c.Decisions), optional(s.LastError), boolean(s.InKernel), optional(s.InKernelReason),
		}
	})
}

func groups(m *gen.Mrh_Mrh) []row {
	var rows []row
	interfaces := m.GetOrCreateInterfaces().Interface
	for _, name := range slices.Sorted(maps.Keys(interfaces)) {
		joined := interfaces[name].GetOrCreateMembership().GetOrCreateGroups().Group
		rows = append(rows, each(joined, func(g *gen.Mrh_Mrh_Interfaces_Interface_Membership_Groups_Group) row {
			s := g.GetOrCreateState()
			return row{str(name), optional(g.Address), enum(s.FilterMode), list(s.Sources)}
		})...)
	}
	return rows
}

func upstreams(m *gen.Mrh_Mrh) (rows []row) {
	interfaces := m.GetOrCreateInterfaces().Interface
	for _, name := range slices.Sorted(maps.Keys(interfaces)) {
		in := interfaces[name].GetOrCreateState()
		if !in.GetUpstream() || in.OperStatus == gen.Mrh_OperStatus_UNSET { // a pattern has no status
			continue
		}
		s, status := interfaces[name].GetOrCreateProxy().GetOrCreateState(), enum(in.OperStatus)
		if s.GetActive() {
			status = str("active")
		} else if s.Active != nil {
			status = str("standby")
		}
		rows = append(rows, row{str(name), status, optional(s.ActiveNode), number(s.JoinedGroups), number(s.RefusedGroups), optional(s.Reason)})
	}
	return rows
}
