package controller

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

var errUnreachable = errors.New("unreachable")

// A fakeNode is a [Client] of a node held in memory. Like a real node it checks
// a Set against the model, and reports only the paths that it is asked for.
type fakeNode struct {
	mu          sync.Mutex
	config      *datatree.Node
	state       gen.Root
	unreachable bool
	older       bool                       // its model lacks /mrh/learned
	refuse      func(*config.Config) error // a further check of each Set
	sets        int                        // how many were accepted
	changed     chan struct{}              // closed and replaced at each change
}

// change runs f under the lock, and wakes the subscribers.
func (n *fakeNode) change(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
	n.notify()
}

func (n *fakeNode) notify() {
	close(n.changed)
	n.changed = make(chan struct{})
}

func resolve(text string) (datatree.Path, error) {
	path, err := datatree.ParsePath(text)
	if err != nil {
		return nil, err
	}
	patterns, err := yangconv.Schema().Resolve(nil, path)
	if err != nil {
		return nil, err
	}
	return patterns[0], nil
}

// read returns the data at the paths, and a channel that closes when it may have changed.
func (n *fakeNode) read(paths []string, withState bool) (*datatree.Node, <-chan struct{}, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.unreachable {
		return nil, nil, errUnreachable
	}
	if n.older && slices.Contains(paths, learnedPath) {
		return nil, nil, status.Error(codes.Unimplemented, `"learned" is not in the model`)
	}
	patterns := make([]datatree.Path, len(paths))
	for i, text := range paths {
		var err error
		if patterns[i], err = resolve(text); err != nil {
			return nil, nil, err
		}
	}
	selected := yangconv.Schema().Select(patterns...)
	if !withState {
		return selected.Of(n.config).WithoutDefaults(), n.changed, nil
	}
	return datatree.Merge(selected.Effective(n.config), selected.Of(yangconv.Schema().FromStruct(&n.state))), n.changed, nil
}

func toRoot(data *datatree.Node) *gen.Root {
	root := &gen.Root{}
	data.ToStruct(root)
	return root
}

func (n *fakeNode) Get(_ context.Context, paths ...string) (*gen.Root, error) {
	data, _, err := n.read(paths, true)
	return toRoot(data), err
}

func (n *fakeNode) GetConfig(_ context.Context, paths ...string) (*datatree.Node, error) {
	data, _, err := n.read(paths, false)
	return data, err
}

func (n *fakeNode) WatchData(ctx context.Context, paths []string, report func(*datatree.Node)) error {
	var shared *datatree.Node // as from a real client, reports share what has not changed
	for last := ""; ; {
		data, changed, err := n.read(paths, true)
		if err != nil {
			return err
		}
		if now := data.String(); now != last {
			last = now
			shared = yangconv.Schema().Select(nil).Splice(shared, data)
			report(shared)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (n *fakeNode) Set(ctx context.Context, ops ...gnmiclient.Op) error {
	return n.SetWith(ctx, nil, ops...)
}

func (*fakeNode) Close() error { return nil }

func (n *fakeNode) SetWith(_ context.Context, extensions []*gnmi_ext.Extension, ops ...gnmiclient.Op) error {
	if slices.ContainsFunc(extensions, func(e *gnmi_ext.Extension) bool { return !extension.IsUnless(e) }) {
		return status.Error(codes.Unimplemented, "the extension is not supported")
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.unreachable {
		return errUnreachable
	}
	if err := extension.CheckUnless(extensions, yangconv.Schema(), n.config); err != nil {
		return err
	}
	editor := datatree.Edit(n.config)
	for _, kind := range []gnmi.UpdateResult_Operation{gnmi.UpdateResult_DELETE, gnmi.UpdateResult_REPLACE, gnmi.UpdateResult_UPDATE} {
		for _, op := range ops {
			if op.Kind != kind {
				continue
			}
			if err := edit(editor, op); err != nil {
				return err
			}
		}
	}
	next := editor.Root()
	if err := datatree.Validate(next, n.config); err != nil {
		return err
	}
	c, err := new(yangconv.Decoder).Decode(next)
	if err == nil && n.refuse != nil {
		err = n.refuse(c)
	}
	if err == nil {
		n.config = next
		n.sets++
		n.notify()
	}
	return err
}

func edit(editor *datatree.Editor, op gnmiclient.Op) error {
	at, err := resolve(op.Path)
	if err != nil {
		return err
	}
	if op.Kind != gnmi.UpdateResult_UPDATE {
		editor.Delete(at)
	}
	if op.Kind == gnmi.UpdateResult_DELETE {
		return nil
	}
	value, err := yangconv.Schema().ParseJSON(at, op.JSON, datatree.FromSet)
	editor.Update(at, value)
	return err
}

// A fakeNetwork has a fakeNode for each router of a topology.
type fakeNetwork struct {
	*testing.T
	topology *topology.Topology
	nodes    map[string]*fakeNode
	// applied is the topology with the numbers of the last apply.
	applied *topology.Topology
}

func parse(t *testing.T, text string) *topology.Topology {
	t.Helper()
	return expect.Value(topology.Parse("test.yaml", []byte(text)))(t)
}

// newFakeNetwork returns nodes that are not configured, and whose links are up.
func newFakeNetwork(t *testing.T, text string) *fakeNetwork {
	f := &fakeNetwork{t, parse(t, text), map[string]*fakeNode{}, nil}
	for _, n := range f.topology.Nodes {
		if n.Role != config.RoleClient {
			f.nodes[n.Name] = &fakeNode{changed: make(chan struct{})}
		}
	}
	for _, l := range f.topology.Links {
		f.setStatus(l.A, gen.Mrh_OperStatus_up)
		f.setStatus(l.B, gen.Mrh_OperStatus_up)
	}
	return f
}

func (f *fakeNetwork) setStatus(end topology.End, status gen.E_Mrh_OperStatus) {
	if n := f.nodes[end.Node]; n != nil {
		n.change(func() {
			n.state.GetOrCreateMrh().GetOrCreateLinks().GetOrCreateLink(uint16(end.Number)).GetOrCreateState().OperStatus = status
		})
	}
}

// hear makes every node report that it has heard the others, and has their joins.
func (f *fakeNetwork) hear() {
	for _, n := range f.nodes {
		n.change(func() {
			for _, other := range f.applied.Nodes {
				s := n.state.GetOrCreateMrh().GetOrCreateLearned().GetOrCreateNodes().GetOrCreateNode(other.Address.String()).GetOrCreateState()
				s.Reachable, s.HasCustomers, s.JoinedGroups = new(true), new(true), new(uint32(0))
			}
		})
	}
}

// apply returns the differences of the nodes that had any.
func (f *fakeNetwork) apply() map[string][]Difference {
	f.Helper()
	plan := expect.Value(NewPlan(f.Context(), f.topology, f.nodes))(f)
	results := plan.Apply(f.Context(), false)
	f.applied = plan.Topology
	expect.NoError(f, fleet.Failures(results))
	differences := map[string][]Difference{}
	for _, r := range results {
		if len(r.Value) > 0 {
			differences[r.Node] = r.Value
		}
	}
	return differences
}

// update changes a node's configuration as an operator would.
func (f *fakeNetwork) update(node, path, json string) {
	f.Helper()
	expect.NoError(f, f.nodes[node].Set(f.Context(), gnmiclient.Update(path, []byte(json))))
}

// config returns a node's configuration at a path as JSON, or "" if it has none there.
func (f *fakeNetwork) config(node, path string) string {
	f.Helper()
	n := f.nodes[node]
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, found := range n.config.WithoutDefaults().Find(expect.Value(resolve(path))(f)) {
		return found.String()
	}
	return ""
}

// takeSets returns how many Sets the nodes accepted since the last call.
func (f *fakeNetwork) takeSets() (sets int) {
	for _, n := range f.nodes {
		n.mu.Lock()
		sets, n.sets = sets+n.sets, 0
		n.mu.Unlock()
	}
	return sets
}

// expectConfigured checks that each node has just what the topology gives it.
func (f *fakeNetwork) expectConfigured() {
	f.Helper()
	network := expect.Value(f.applied.Network())(f)
	for name, n := range f.nodes {
		c := network.Config(name)
		if !n.older {
			c.NIFT = nil
		}
		expect.Equal(f, f.config(name, "/"), expect.Value(yangconv.Encode(c))(f).String())
	}
}
