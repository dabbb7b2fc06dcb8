package view

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const retryInterval = 500 * time.Millisecond

// telemetry holds what every router last reported.
type telemetry struct {
	watching sync.WaitGroup

	mu  sync.Mutex
	now snapshot
}

// A snapshot is the routers at one moment.
type snapshot struct {
	routers map[string]router
	// version counts all changes, and tablesVersion those of the routers' tables.
	version, tablesVersion int
}

// A router is what one node last reported. Its fields are replaced, and never changed in place.
type router struct {
	// err is why it does not report now. Its last tables stay, so that the map keeps its shape.
	err     error
	tables  *tables
	links   map[sdk.LinkNumber]linkState
	choices []choice
}

// A linkState is one end of a link.
type linkState struct {
	*gen.Mrh_Mrh_Links_Link
	sent meter
}

var (
	errConnecting = errors.New("connecting")

	linkPaths = []string{"/mrh/links/link/state"}
	bfdPaths  = []string{"/mrh/links/link/bfd/state/session-state"}
)

// subscribe watches the nodes until ctx ends. Each has three subscriptions, so that its
// counters, which change every second, cause no work on its tables and trees.
func subscribe(ctx context.Context, nodes fleet.Fleet, asHeard bool) *telemetry {
	t := &telemetry{now: snapshot{routers: map[string]router{}}}
	for name := range nodes {
		t.now.routers[name] = router{err: errConnecting}
	}
	for name, client := range nodes {
		if asHeard {
			t.watching.Go(func() {
				watch(ctx, client, [][]string{{"/mrh/domain"}, heardPaths}, func(data *datatree.Node, err error) { t.setHeard(name, data, err) })
			})
		}
		t.watching.Go(func() {
			watch(ctx, client, [][]string{tablePaths(name), computedPaths}, func(data *datatree.Node, err error) {
				if err == nil { // the links' subscription reports it
					latest := readTables(data)
					t.update(name, func(r *router) { r.tables = latest })
				}
			})
		})
		t.watching.Go(func() {
			watch(ctx, client, [][]string{linkPaths, bfdPaths}, func(data *datatree.Node, err error) {
				t.update(name, func(r *router) { r.err, r.links = err, readLinks(data, r.links, time.Now()) })
			})
		})
		t.watching.Go(func() {
			watch(ctx, client, [][]string{treeListPaths, flowListPaths}, func(data *datatree.Node, _ error) {
				choices := readChoices(name, data)
				t.update(name, func(r *router) { r.choices = choices })
			})
		})
	}
	return t
}

func (t *telemetry) wait() { t.watching.Wait() }

func (t *telemetry) update(name string, change func(*router)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.now.routers[name]
	before := r.tables
	change(&r)
	t.now.routers[name] = r
	if t.now.version++; r.tables != before {
		t.now.tablesVersion++
	}
}

func (t *telemetry) snapshot() snapshot {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.now
	s.routers = maps.Clone(s.routers)
	return s
}

// watch subscribes again and again until ctx ends, and calls changed with the data or else with
// why there is none. The paths are grouped by the release that added them, oldest first, and
// those that the node's release lacks are left out.
func watch(ctx context.Context, client *gnmiclient.Client, paths [][]string, changed func(*datatree.Node, error)) {
	report := func(data *datatree.Node) { changed(data, nil) }
	for {
		err := client.WatchData(ctx, slices.Concat(paths...), report)
		for n := len(paths) - 1; n > 0 && status.Code(err) == codes.Unimplemented; n-- {
			err = client.WatchData(ctx, slices.Concat(paths[:n]...), report)
		}
		changed(nil, err)
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryInterval):
		}
	}
}

func readLinks(data *datatree.Node, before map[sdk.LinkNumber]linkState, now time.Time) map[sdk.LinkNumber]linkState {
	root, links := new(gen.Root), map[sdk.LinkNumber]linkState{}
	data.ToStruct(root)
	for key, l := range root.GetOrCreateMrh().GetOrCreateLinks().Link {
		number, counters := sdk.LinkNumber(key), l.GetState().GetCounters()
		links[number] = linkState{l, before[number].sent.read(reading{counters.GetPackets(), counters.GetOctets(), now})}
	}
	return links
}

func (l linkState) isDown() bool {
	operStatus := l.GetState().GetOperStatus()
	return operStatus != gen.Mrh_OperStatus_UNSET && operStatus != gen.Mrh_OperStatus_up
}
