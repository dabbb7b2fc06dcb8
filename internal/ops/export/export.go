// Package export writes the network that one running node knows as a topology file.
package export

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"go.yaml.in/yaml/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const heading = `# The network as %q knows it. Add what nodes do not tell each other before you apply this:
# gnmi targets, the settings of schemes and customer interfaces, and the trees of other nodes.
`

// These types have the keys of docs/reference/topology.md.
type (
	file struct {
		BFD         *bfd   `yaml:"bfd,omitempty"`
		FastReroute bool   `yaml:"fast-reroute,omitempty"`
		Nodes       []node `yaml:"nodes"`
		Links       []link `yaml:"links,omitempty"`
		Trees       []tree `yaml:"trees,omitempty"`
	}
	bfd struct {
		Interval   int64 `yaml:"interval"`
		Multiplier uint8 `yaml:"multiplier"`
	}
	node struct {
		Name           string         `yaml:"name"`
		Index          sdk.NodeIndex  `yaml:"index"`
		Address        netip.Addr     `yaml:"address"`
		Role           string         `yaml:"role,omitempty"`
		Receives       string         `yaml:"receives,omitempty"`
		LocalLink      sdk.LinkNumber `yaml:"local-link,omitempty"`
		SplitLink      sdk.LinkNumber `yaml:"split-link,omitempty"`
		MaxLink        sdk.LinkNumber `yaml:"max-link-number,omitempty"`
		Customers      *[]string      `yaml:"customer-interfaces,omitempty"` // an empty list is not the default
		LocalInterface string         `yaml:"local-interface,omitempty"`
	}
	link struct {
		A          string         `yaml:"a"`
		B          string         `yaml:"b"`
		ALink      sdk.LinkNumber `yaml:"a-link"`
		BLink      sdk.LinkNumber `yaml:"b-link,omitempty"`
		AInterface string         `yaml:"a-interface,omitempty"`
		BInterface string         `yaml:"b-interface,omitempty"`
		ACost      uint32         `yaml:"a-cost,omitempty"`
		BCost      uint32         `yaml:"b-cost,omitempty"`
	}
	tree struct {
		Name         string     `yaml:"name"`
		Ingress      string     `yaml:"ingress"`
		Group        string     `yaml:"group"`
		Source       string     `yaml:"source,omitempty"`
		Scheme       string     `yaml:"scheme"`
		Dynamic      bool       `yaml:"dynamic,omitempty"`
		Egresses     []string   `yaml:"egresses,omitempty"`
		Paths        [][]string `yaml:"paths,omitempty"`
		DisjointFrom string     `yaml:"disjoint-from,omitempty"`
	}
)

// An exporter builds the file.
type exporter struct {
	*config.Config
	domain   *spf.Domain
	learned  *gen.Mrh_Mrh_Learned
	warnings []string
}

// Topology returns the file, and what it had to leave out or guess.
func Topology(ctx context.Context, client *gnmiclient.Client) (text []byte, warnings []string, err error) {
	data, err := client.GetData(ctx, "/mrh/node", "/mrh/links", "/mrh/domain", "/mrh/trees/tree/config", "/mrh/trees/tree/paths",
		"/mrh/learned/nodes/node/state", "/mrh/learned/nodes/node/links")
	if status.Code(err) == codes.Unimplemented {
		return nil, nil, errors.New("the node's release does not learn the network")
	} else if err != nil {
		return nil, nil, err
	}
	root := new(gen.Root)
	data.ToStruct(root)
	e := &exporter{learned: root.GetMrh().GetLearned()}
	if e.Config, err = fleet.InEffect(data); err != nil {
		return nil, nil, err
	} else if len(e.Domain) == 0 {
		return nil, nil, errors.New("the node knows no network: it has neither discovery nor a domain")
	} else if e.domain, err = spf.New(e.Domain); err != nil {
		return nil, nil, err
	}
	var document yaml.Node
	if err := document.Encode(e.file()); err != nil {
		return nil, nil, err
	}
	if text, err = topology.EncodeYAML(&document); err != nil {
		return nil, nil, err
	}
	text = append(fmt.Appendf(nil, heading, e.Node.Name), text...)
	if _, err := topology.Parse("the file", text); err != nil {
		e.warn("edit it before use: %v", err)
	}
	return text, e.warnings, nil
}

func (e *exporter) warn(format string, args ...any) {
	e.warnings = append(e.warnings, fmt.Sprintf(format, args...))
}

func (e *exporter) file() file {
	f := file{FastReroute: e.Node.FastReroute.Enabled}
	for _, l := range e.Links {
		if l.BFD.Enabled {
			f.BFD = &bfd{l.BFD.Interval.Milliseconds(), l.BFD.Multiplier}
		}
	}
	written := map[end]bool{}
	for _, n := range slices.SortedFunc(slices.Values(e.Domain), func(a, b *config.DomainNode) int { return cmp.Compare(a.Index, b.Index) }) {
		f.Nodes = append(f.Nodes, e.node(n))
		for _, l := range n.Links {
			if !written[end{n.Name, l.Number}] {
				out := e.link(n, l, written)
				written[end{out.A, out.ALink}], written[end{out.B, out.BLink}] = true, true
				f.Links = append(f.Links, out)
			}
		}
	}
	for _, t := range e.Trees {
		f.Trees = append(f.Trees, e.tree(t))
	}
	return f
}

func (e *exporter) node(n *config.DomainNode) node {
	out := node{Name: n.Name, Index: n.Index, Address: n.Address, SplitLink: n.SplitLink, MaxLink: n.MaxLink}
	if n.Role == config.RoleClient {
		out.Role, out.Receives = "client", "bare"
		e.warn("check whether the client %s receives bare or unicast", n.Name)
		return out
	}
	record, err := fleet.Heard(e.learned, n)
	if err != nil {
		e.warn("%v", err)
	}
	if n.Role == config.RoleTransit {
		out.Role = "transit"
	} else if out.LocalLink = n.LocalLink; record != nil {
		out.Customers, out.LocalInterface = new(record.GetState().GetCustomerInterfaces()), record.GetState().GetLocalInterface()
	}
	return out
}

type end struct {
	node   string
	number sdk.LinkNumber
}

func (e *exporter) told(n *config.DomainNode, number sdk.LinkNumber) *gen.Mrh_Mrh_Learned_Nodes_Node_Links_Link_State {
	return e.learned.GetNodes().GetNode(n.Address.String()).GetLinks().GetLink(uint16(number)).GetState()
}

// link joins a link to its other direction. Parallel ones that have had no session pair in the order of their numbers.
func (e *exporter) link(from *config.DomainNode, l config.DomainLink, written map[end]bool) link {
	to, told := e.domain.Node(l.Neighbor), e.told(from, l.Number)
	out := link{A: from.Name, B: to.Name, ALink: l.Number, AInterface: told.GetInterface(), ACost: unlessDefault(l.Cost)}
	i := slices.IndexFunc(to.Links, func(back config.DomainLink) bool {
		far := e.told(to, back.Number)
		return back.Neighbor == from.Name && !written[end{to.Name, back.Number}] &&
			(told.GetNeighborLink() == uint16(back.Number) || far.GetNeighborLink() == uint16(l.Number) || told.GetNeighborLink()+far.GetNeighborLink() == 0)
	})
	if i >= 0 {
		back := to.Links[i]
		out.BLink, out.BInterface, out.BCost = back.Number, e.told(to, back.Number).GetInterface(), unlessDefault(back.Cost)
	}
	return out
}

func unlessDefault(cost uint32) uint32 {
	if cost == 1 {
		return 0
	}
	return cost
}

func (e *exporter) tree(t *config.Tree) tree {
	t, reasons := e.domain.KnownPart(e.Node.Name, t)
	for _, reason := range reasons {
		e.warn("tree %q: %s", t.Name, reason)
	}
	out := tree{
		Name: t.Name, Ingress: e.Node.Name, Group: fib.FormatPrefix(t.Group), Scheme: t.Scheme,
		Dynamic: t.EgressMode == config.EgressesDynamic, Egresses: t.Egresses, Paths: t.Paths, DisjointFrom: t.DisjointFrom,
	}
	if t.Source.IsValid() {
		out.Source = fib.FormatPrefix(t.Source)
	}
	// The flags give every node the same ranges.
	if e.Node.Discovery.Enabled && t.IsDynamicRange() && len(t.Egresses)+len(t.Paths) == 0 && e.domain.Node("all") == nil {
		out.Ingress = "all"
	}
	return out
}
