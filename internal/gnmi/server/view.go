package server

import (
	"context"
	"slices"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

// leafClasses are the kinds of leaves that requests tell apart.
type leafClasses struct {
	config, state, operational datatree.Selection
	// Leaves of a type named counter or gauge are sampled. All others are sent when they change.
	sampled, onChange datatree.Selection
}

func classifyLeaves(root *datatree.Schema) leafClasses {
	sampled := func(s *datatree.Schema) bool { return s.Type.Name == "counter" || s.Type.Name == "gauge" }
	return leafClasses{
		config:      root.SelectLeaves(func(s *datatree.Schema) bool { return s.Config }),
		state:       root.SelectLeaves(func(s *datatree.Schema) bool { return !s.Config }),
		operational: root.SelectLeaves(func(s *datatree.Schema) bool { return !s.Config && s.Mirrors == nil }),
		sampled:     root.SelectLeaves(sampled),
		onChange:    root.SelectLeaves(func(s *datatree.Schema) bool { return !sampled(s) }),
	}
}

// read returns the selected config and state, all from between the same two
// commits. It first reads without blocking commits. If one intervened, it calls
// selection and reads again under the lock. A nil backend leaves state out.
func (s *Server) read(ctx context.Context, backend Backend, selection func() datatree.Selection) (*datatree.Node, error) {
	s.commitMu.RLock()
	config, generation, selected := s.config, s.generation, selection()
	s.commitMu.RUnlock()
	view, err := s.render(ctx, backend, config, selected)

	s.commitMu.RLock()
	defer s.commitMu.RUnlock()
	if s.generation == generation {
		return view, err
	}
	return s.render(ctx, backend, s.config, selection())
}

func (s *Server) render(ctx context.Context, backend Backend, config *datatree.Node, selected datatree.Selection) (*datatree.Node, error) {
	view := selected.Effective(config)
	if backend == nil || !selected.Wants() {
		return view, nil
	}
	if d, derives := backend.(Deriver); derives {
		if derived := d.Derived(); derived != nil {
			view = datatree.Merge(view, selected.Intersect(s.leaves.state).Effective(derived))
		}
	}
	state, err := backend.State(ctx, selected)
	if err != nil {
		return nil, withCode(codes.Internal, err)
	}
	return datatree.Merge(view, selected.Of(s.schema.FromStruct(state))), nil
}

// A pathEncoder writes successive paths, which share their common elements.
type pathEncoder struct {
	steps datatree.Path
	elems []*gnmi.PathElem
}

func (e *pathEncoder) encode(p datatree.Path) *gnmi.Path {
	elems := make([]*gnmi.PathElem, len(p))
	for i, step := range p {
		if i < len(e.steps) && step.Schema == e.steps[i].Schema && slices.Equal(step.Keys, e.steps[i].Keys) {
			elems[i] = e.elems[i]
		} else {
			elems[i] = step.Elem()
		}
	}
	e.steps, e.elems = append(e.steps[:0], p...), elems
	return &gnmi.Path{Elem: elems}
}
