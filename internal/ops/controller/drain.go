package controller

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// Drain marks the links between two routers as drained, or no longer so. It marks both ends if both
// are among the nodes, so that the mark outlives either's configuration. An end of a release that
// has no such mark is left out.
func Drain[C Client](ctx context.Context, nodes map[string]C, a, b string, drained bool) error {
	ends, indexes := map[string]C{}, map[string]uint16{}
	for _, name := range []string{a, b} {
		if client, running := nodes[name]; running {
			ends[name] = client
		}
	}
	reads := fleet.Read(ctx, ends, "/mrh/node/state/index", "/mrh/links", "/mrh/domain/nodes/node/state/index")
	if err := fleet.Failures(reads); err != nil {
		return err
	}
	for _, r := range reads {
		indexes[r.Node] = r.Value.GetNode().GetState().GetIndex()
		if len(nodes) == 1 && r.Value != nil {
			for name, n := range r.Value.GetOrCreateDomain().GetOrCreateNodes().Node {
				indexes[name] = n.GetState().GetIndex()
			}
		}
	}
	for _, name := range []string{a, b} {
		if _, known := indexes[name]; len(ends) == 0 && len(nodes) == 1 {
			return fmt.Errorf("this node is %q, so it is at neither end", slices.Collect(maps.Keys(nodes))[0])
		} else if !known {
			return fmt.Errorf("there is no router %q%s", name, suggest.Names(name, slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(nodes)), maps.Keys(indexes)))))
		}
	}
	ops, found, other := map[string][]gnmiclient.Op{}, false, map[string]string{a: b, b: a}
	for _, r := range reads {
		links := r.Value.GetLinks()
		if links == nil {
			continue
		}
		for number, l := range links.Link {
			s := l.GetState()
			if index := s.GetNeighborIndex(); index == 0 || index != indexes[other[r.Node]] {
				continue
			}
			if found = true; s.GetDiscovered() {
				op, err := drainInterface(ctx, ends[r.Node], links, s, drained)
				if err != nil {
					return fmt.Errorf("node %q: %w", r.Node, err)
				}
				ops[r.Node] = append(ops[r.Node], op)
			} else if s.Drained != nil { // a node reports the default of each leaf that it knows
				path := yangconv.Path("links", "link", strconv.Itoa(int(number)), "config", "drained").String()
				ops[r.Node] = append(ops[r.Node], gnmiclient.Update(path, strconv.AppendBool(nil, drained)))
			}
		}
	}
	if !found {
		return fmt.Errorf("there is no link between %q and %q", a, b)
	} else if len(ops) == 0 {
		return errors.New("both nodes are of a release that cannot drain a link")
	}
	return fleet.Failures(fleet.Ask(ctx, ends, func(ctx context.Context, node string, client C) (struct{}, error) {
		if len(ops[node]) == 0 {
			return struct{}{}, nil
		}
		return struct{}{}, client.Set(ctx, ops[node]...)
	}))
}

// drainInterface marks the interface of a discovered link, which has no configuration itself. A device that
// a pattern matches gets an entry of its own, with the pattern's settings, for as long as it is drained.
func drainInterface(ctx context.Context, client Client, all *gen.Mrh_Mrh_Links, link *gen.Mrh_Mrh_Links_Link_State, drained bool) (op gnmiclient.Op, err error) {
	device := link.GetInterface()
	for _, l := range all.Link {
		if s := l.GetState(); drained && s.GetDiscovered() && s.GetInterface() == device && s.GetNeighborAddress() != link.GetNeighborAddress() &&
			s.GetOperStatus() == gen.Mrh_OperStatus_up {
			return op, fmt.Errorf("%s also leads to other nodes, and its links can only be drained together: set its leaf drained", device)
		}
	}
	stored, err := client.GetConfig(ctx, "/mrh/interfaces")
	if err != nil {
		return op, err
	}
	c, err := new(yangconv.Decoder).Decode(stored)
	if err != nil {
		return op, err
	}
	entry := yangconv.Path("interfaces", "interface", device)
	own, fromPattern := stored.At(entry), (*datatree.Node)(nil)
	slices.SortFunc(c.Interfaces, config.ComparePatterns)
	if i := slices.IndexFunc(c.Interfaces, func(in config.Interface) bool { return in.Name != device && config.Matches(in.Name, device) }); i >= 0 {
		in := c.Interfaces[i]
		in.Name, in.MayBeAbsent, in.Drained = device, true, true
		encoded, err := yangconv.Encode(&config.Config{Interfaces: []config.Interface{in}})
		if err != nil {
			return op, err
		}
		fromPattern = encoded.At(entry).WithoutDefaults()
	}
	switch {
	case own == nil && !drained, fromPattern != nil && !drained && own.WithoutDefaults().String() == fromPattern.String():
		return gnmiclient.Delete(entry.String()), nil
	case own == nil && fromPattern != nil:
		return gnmiclient.Update(entry.String(), fromPattern.AppendJSON(nil)), nil
	}
	return gnmiclient.Update(entry.String()+"/config/drained", strconv.AppendBool(nil, drained)), nil
}
