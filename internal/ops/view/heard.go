package view

import (
	"cmp"
	"maps"
	"slices"
	"sync"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

var heardPaths = []string{"/mrh/learned/nodes/node/state/reachable", "/mrh/learned/nodes/node/links"}

// setHeard replaces all routers but one by what that one says of them. After an error, they keep their last tables.
func (t *telemetry) setHeard(self string, data *datatree.Node, err error) {
	var heard map[string]router
	if err == nil {
		heard, err = readHeard(data)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil {
		heard = maps.Clone(t.now.routers)
		for name, r := range heard {
			heard[name] = router{err: err, tables: r.tables}
		}
	}
	heard[self] = t.now.routers[self]
	t.now = snapshot{heard, t.now.version + 1, t.now.tablesVersion + 1}
}

func readHeard(data *datatree.Node) (map[string]router, error) {
	c, err := decode(data, yangconv.Path("domain"))
	if err != nil {
		return nil, err
	}
	domain, err := spf.New(c.Domain)
	if err != nil {
		return nil, err
	}
	root, routers := new(gen.Root), map[string]router{}
	yangconv.Schema().Select(yangconv.Path("learned")).Of(data).ToStruct(root)
	for _, n := range c.Domain {
		if n.Role == config.RoleClient {
			continue
		}
		record, err := fleet.Heard(root.GetMrh().GetLearned(), n)
		r := router{err: err, tables: impliedTables(domain, n, record.GetLinks()), links: map[sdk.LinkNumber]linkState{}}
		for _, l := range n.Links {
			if s := record.GetLinks().GetLink(uint16(l.Number)).GetState(); s != nil && err == nil {
				state := &gen.Mrh_Mrh_Links_Link_State{OperStatus: s.OperStatus, Drained: s.Drained, LossPpm: s.LossPpm}
				r.links[l.Number] = linkState{Mrh_Mrh_Links_Link: &gen.Mrh_Mrh_Links_Link{State: state}}
			}
		}
		routers[n.Name] = r
	}
	return routers, nil
}

// impliedTables returns the tables that a node has if it agrees with the domain.
func impliedTables(domain *spf.Domain, n *config.DomainNode, told *gen.Mrh_Mrh_Learned_Nodes_Node_Links) *tables {
	t := &tables{node: config.Node{Name: n.Name, Index: n.Index, Address: n.Address, MaxLink: n.MaxLink}, entry: n}
	for _, l := range n.Links {
		to := domain.Node(l.Neighbor)
		link := fib.Link{
			Number: l.Number, Type: l.Type, NeighborAddress: to.Address, NeighborIndex: to.Index,
			Interface: told.GetLink(uint16(l.Number)).GetState().GetInterface(),
		}
		if to.Role == config.RoleClient {
			link.Encapsulation = fib.EncapUnicast // bare would be drawn alike
		}
		t.links = append(t.links, link)
	}
	for kind, number := range map[sdk.LinkType]sdk.LinkNumber{sdk.LinkLocal: n.LocalLink, sdk.LinkSplit: n.SplitLink} {
		if number != 0 {
			t.links = append(t.links, fib.Link{Number: number, Type: kind})
		}
	}
	slices.SortFunc(t.links, func(a, b fib.Link) int { return cmp.Compare(a.Number, b.Number) })
	t.build = sync.OnceValues(func() (*fib.Tables, error) {
		return fib.NewTables(fib.Spec{Self: n.Index, MaxLink: n.MaxLink, Links: t.links, NIFT: domain.NIFT(n.Name)})
	})
	return t
}
