package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// Drain marks the links between two routers as drained, or no longer so. It marks both
// ends, so that the mark outlives either's configuration. An end of a release that
// has no such mark is left out.
func Drain[C Client](ctx context.Context, nodes map[string]C, a, b string, drained bool) error {
	ends := map[string]C{}
	for _, name := range []string{a, b} {
		client, running := nodes[name]
		if !running {
			return fmt.Errorf("there is no router %q%s", name, suggest.Names(name, maps.Keys(nodes)))
		}
		ends[name] = client
	}
	reads := fleet.Read(ctx, ends, "/mrh/node/config/index", "/mrh/links/link/config")
	reports := map[string]*gen.Mrh_Mrh{}
	for _, r := range reads {
		reports[r.Node] = cmp.Or(r.Value, new(gen.Mrh_Mrh))
	}
	if err := fleet.Failures(reads); err != nil {
		return err
	}
	ops, found := map[string][]gnmiclient.Op{}, false
	for from, to := range map[string]string{a: b, b: a} {
		for number, l := range reports[from].GetOrCreateLinks().Link {
			if index := l.GetConfig().GetNeighborIndex(); index == 0 || index != reports[to].GetNode().GetConfig().GetIndex() {
				continue
			}
			if found = true; l.GetConfig().Drained != nil { // a node reports the default of each leaf that it knows
				path := yangconv.Path("links", "link", strconv.Itoa(int(number)), "config", "drained").String()
				ops[from] = append(ops[from], gnmiclient.Update(path, strconv.AppendBool(nil, drained)))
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
