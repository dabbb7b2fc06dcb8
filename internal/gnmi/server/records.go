package server

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/store"
)

// records is what the server knows about its own changes. It is written under both editing
// and mu, so that a reader of state waits for no Set.
type records struct {
	mu sync.Mutex
	// The latest change since the start, and the latest urgent one.
	last, urgent store.Change
	pending      Pending
}

// Pending describes a commit that awaits its confirmation.
type Pending struct {
	ID       string
	Deadline time.Time
}

func newChange(ctx context.Context, urgent bool) store.Change {
	return store.Change{Time: time.Now(), User: UserName(ctx), Urgent: urgent}
}

// LastChange returns the latest change that took effect or, before the first, that of the stored configuration.
func (s *Server) LastChange() (last store.Change, found bool) {
	s.records.mu.Lock()
	defer s.records.mu.Unlock()
	if last = s.records.last; !last.Time.IsZero() {
		return last, true
	}
	if history := s.History(); len(history) > 0 {
		return history[len(history)-1].Change, true
	}
	return last, false
}

// Pending returns the commit that awaits its confirmation.
func (s *Server) Pending() (p Pending, found bool) {
	s.records.mu.Lock()
	defer s.records.mu.Unlock()
	return s.records.pending, s.records.pending.ID != ""
}

// History lists the stored configurations, oldest first.
func (s *Server) History() []store.Record {
	if s.store == nil {
		return nil
	}
	return s.store.History()
}

// readStored returns a configuration of the history.
func (s *Server) readStored(number uint64) (*datatree.Node, error) {
	if s.store == nil {
		return nil, errorf(codes.NotFound, "the node has no state directory, and so no history")
	}
	config, err := s.store.Read(number)
	if errors.Is(err, store.ErrNotKept) {
		return nil, withCode(codes.NotFound, err)
	}
	return config, withCode(codes.Internal, err)
}

func (s *Server) recordChange(change store.Change) {
	defer s.backend.RecordsChanged()
	s.records.mu.Lock()
	defer s.records.mu.Unlock()
	if s.records.last = change; change.Urgent {
		s.records.urgent = change
	}
}

func (s *Server) recordPending(p Pending) {
	defer s.backend.RecordsChanged()
	s.records.mu.Lock()
	defer s.records.mu.Unlock()
	s.records.pending = p
}
