package server

import (
	"cmp"
	"context"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

const (
	// storeDelay is how long to wait before storing an urgent Set, so that those close together take one
	// write.
	storeDelay = time.Second
	// A background write that fails is tried again this often.
	storeRetry = 5 * time.Second
)

// setUrgently runs a Set that waits for no disk, plugin start or pending commit.
func (s *Server) setUrgently(ctx context.Context, admit func() error, edit editFunc) error {
	for locked := false; !locked; {
		select {
		case s.editing <- struct{}{}:
			locked = true
		case s.urgentWaits <- struct{}{}:
		case <-ctx.Done():
			return contextError(ctx)
		}
	}
	defer s.unlockEditing()
	if err := admit(); err != nil {
		return err
	}
	before := s.config
	after, err := edit(before)
	if err != nil || after == before {
		return err
	}
	change, err := s.prepare(ctx, after)
	if err != nil {
		return err
	}
	if err := s.activate(change, after); err != nil {
		return err
	}
	s.recordChange(newChange(ctx, true))
	if p := s.pending; p != nil {
		p.repaired = carryOver(before, after, p.repaired)
	}
	s.storeLater()
	return nil
}

func (s *Server) storeLater() {
	select {
	case s.unstored <- struct{}{}:
	default:
	}
}

// carryOver applies the difference between before and after to a third configuration. It skips changes inside
// list entries that the third one lacks.
func carryOver(before, after, to *datatree.Node) *datatree.Node {
	editor := datatree.Edit(to)
	datatree.Diff(before, after, func(at datatree.Path, was, is *datatree.Node) bool {
		schema := cmp.Or(was, is).Schema()
		switch {
		case schema.IsLeaf(), schema.Kind == datatree.Entry && (was == nil || is == nil):
			editor.Replace(at, is)
			return false
		case schema.Kind == datatree.Entry:
			return to.At(at) != nil
		}
		return true
	})
	return editor.Root()
}

// storeInBackground stores what urgent Sets have changed, until ctx ends.
func (s *Server) storeInBackground(ctx context.Context) {
	var due <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.unstored:
			if due == nil {
				due = time.After(storeDelay)
			}
		case <-due:
			due = nil
			if s.lock(ctx) != nil {
				return
			}
			if s.storeConfirmed() != nil {
				due = time.After(storeRetry)
			}
			s.unlock()
		}
	}
}

// storeConfirmed stores the configuration without a pending commit. The caller holds both locks.
func (s *Server) storeConfirmed() error {
	if s.pending == nil {
		return s.save(s.config)
	}
	// The backend has never seen pending.repaired, and a node must be able to start from what is stored.
	return s.save(s.pending.before)
}
