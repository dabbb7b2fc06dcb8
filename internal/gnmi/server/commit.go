package server

import (
	"context"
	"errors"
	"slices"

	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

// An editFunc makes the next configuration from the current one. It is called again if an urgent Set changes
// the current one meanwhile.
type editFunc func(config *datatree.Node) (*datatree.Node, error)

// commit validates, stores and activates a configuration, or changes nothing. It returns
// the one that it replaced. The caller holds both locks.
func (s *Server) commit(ctx context.Context, edit editFunc, store bool) (before *datatree.Node, err error) {
	before = s.config
	config, err := edit(before)
	switch {
	case err != nil:
		return nil, err
	case config == before && store:
		return before, s.save(config) // an urgent Set may have made the same change
	case config == before:
		return before, nil
	}
	if err := datatree.Validate(config, before); err != nil {
		return nil, withCode(codes.InvalidArgument, err)
	}
	s.unlockEditing()
	release, err := s.backend.Start(ctx, config)
	s.lockEditing()
	if err != nil {
		return nil, backendError(ctx, err)
	}
	defer release()

	prepareLatest := func() (Change, error) {
		if before != s.config {
			before = s.config
			if config, err = edit(before); err != nil {
				return nil, err
			}
		}
		return s.prepare(ctx, config)
	}
	change, err := prepareLatest()
	if err != nil {
		return nil, err
	}
	made := newChange(ctx, false)
	if store {
		if change, err = s.saveOrAbort(change, config, made); err != nil {
			return nil, err
		}
	}
	if change == nil {
		change, err = prepareLatest()
	}
	if err == nil {
		err = s.activate(change, config)
	}
	if err == nil {
		s.recordChange(made)
	} else if store {
		err = withCode(codes.Internal, errors.Join(err, s.unsave()))
	}
	return before, err
}

func (s *Server) prepare(ctx context.Context, config *datatree.Node) (Change, error) {
	if err := datatree.Validate(config, s.config); err != nil {
		return nil, withCode(codes.InvalidArgument, err)
	}
	change, err := s.backend.Prepare(ctx, config)
	return change, backendError(ctx, err)
}

func backendError(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return contextError(ctx)
	}
	return withCode(codes.InvalidArgument, err)
}

// activate switches the backend and the readers to the new configuration together.
func (s *Server) activate(change Change, config *datatree.Node) error {
	changed := s.changedPaths(s.config, config)
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.generation++
	if err := change.Commit(); err != nil {
		return withCode(codes.Internal, err)
	}
	s.config = config
	s.Changed(changed...)
	return nil
}

// changedPaths returns each outermost list entry that differs, and for other
// leaves the container that holds both their config and their state.
func (s *Server) changedPaths(before, after *datatree.Node) (paths []datatree.Path) {
	datatree.Diff(before, after, func(at datatree.Path, _, _ *datatree.Node) bool {
		switch end := at.End(s.schema); {
		case end.Kind == datatree.Entry:
			paths = append(paths, slices.Clone(at))
		case end.IsLeaf():
			paths = append(paths, slices.Clone(at[:max(0, len(at)-2)]))
		default:
			return true
		}
		return false
	})
	return paths
}

// Reapply has the backend prepare and commit the present configuration again, as when something
// that it needs has become available.
func (s *Server) Reapply(ctx context.Context) error {
	if err := s.lock(ctx); err != nil {
		return err
	}
	defer s.unlock()
	change, err := s.prepare(ctx, s.config)
	if err != nil {
		return err
	}
	return s.activate(change, s.config)
}
