package server

import (
	"cmp"
	"context"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/store"
)

const (
	defaultRollback = 10 * time.Minute
	maxCommitID     = 255
	// A rollback that the backend refuses is tried again this often.
	rollbackRetry   = 2 * time.Second
	rollbackTimeout = time.Minute
)

// A pendingCommit is in effect, but the store still holds the configuration before it.
type pendingCommit struct {
	id     string
	made   store.Change
	before *datatree.Node
	// repaired is the configuration in before, plus the urgent Sets that have come since.
	repaired *datatree.Node
	timer    *time.Timer
}

func commitAction(c *gnmi_ext.Commit) string {
	m := c.ProtoReflect()
	if field := m.WhichOneof(m.Descriptor().Oneofs().Get(0)); field != nil {
		return string(field.Name())
	}
	return "none"
}

func checkCommit(c *gnmi_ext.Commit, operations int) error {
	switch {
	case c.GetId() == "" || len(c.GetId()) > maxCommitID:
		return errorf(codes.InvalidArgument, "a commit needs an id of 1 to %d bytes", maxCommitID)
	case c.GetAction() == nil:
		return errorf(codes.InvalidArgument, "the commit extension has no action")
	case c.GetCommit() == nil && operations > 0:
		return errorf(codes.InvalidArgument, "the commit action %s takes no operations", commitAction(c))
	case c.GetCommit().GetRollbackDuration().AsDuration() < 0,
		c.GetSetRollbackDuration() != nil && c.GetSetRollbackDuration().GetRollbackDuration().AsDuration() <= 0:
		return errorf(codes.InvalidArgument, "the rollback duration must be above zero")
	}
	return nil
}

// The caller of each method below holds both locks.

func (s *Server) beginPending(c *gnmi_ext.Commit, before *datatree.Node) {
	made, _ := s.LastChange()
	s.schedule(pendingCommit{id: c.GetId(), made: made, before: before, repaired: before}, cmp.Or(c.GetCommit().GetRollbackDuration().AsDuration(), defaultRollback))
}

// schedule replaces the pending commit, so that an earlier timer that has already fired does nothing.
func (s *Server) schedule(commit pendingCommit, after time.Duration) {
	if s.pending != nil {
		s.pending.timer.Stop()
	}
	p := &commit
	s.pending = p
	s.recordPending(Pending{p.id, time.Now().Add(after)})
	p.timer = time.AfterFunc(after, func() {
		s.writer <- struct{}{}
		s.lockEditing()
		defer s.unlock()
		if s.pending == p {
			s.expire(p)
		}
	})
}

func (s *Server) endPending() {
	if s.pending != nil {
		s.pending.timer.Stop()
		s.pending = nil
		s.recordPending(Pending{})
	}
}

func (s *Server) expire(p *pendingCommit) {
	ctx, cancel := context.WithTimeout(context.Background(), rollbackTimeout)
	defer cancel()
	if err := s.rollBack(ctx); err != nil {
		s.log.Error("cannot roll back the unconfirmed commit; trying again", "commit", hclog.Quote(p.id), "error", err)
		s.schedule(*p, rollbackRetry)
		return
	}
	s.log.Warn("rolled back the unconfirmed commit", "commit", hclog.Quote(p.id))
}

// rollBack keeps the urgent Sets, unless they are valid only together with the commit.
func (s *Server) rollBack(ctx context.Context) error {
	ctx, p := context.WithValue(ctx, rollbackKey{}, true), s.pending
	_, err := s.commit(ctx, func(*datatree.Node) (*datatree.Node, error) { return p.repaired, nil }, false)
	if status.Code(err) == codes.InvalidArgument && p.repaired != p.before {
		s.log.Warn("rolling back the urgent Sets too, as they depend on the commit", "commit", hclog.Quote(p.id), "error", err)
		_, err = s.commit(ctx, func(*datatree.Node) (*datatree.Node, error) { return p.before, nil }, false)
	}
	if err != nil {
		return err
	}
	s.endPending()
	s.storeLater()
	return nil
}

// resolvePending confirms, cancels or reschedules the pending commit.
func (s *Server) resolvePending(ctx context.Context, c *gnmi_ext.Commit) error {
	switch p := s.pending; {
	case p == nil:
		return errorf(codes.FailedPrecondition, "no commit is pending")
	case p.id != c.GetId():
		return errorf(codes.InvalidArgument, "the pending commit is %q, not %q", p.id, c.GetId())
	case c.GetCancel() != nil:
		return s.rollBack(ctx)
	case c.GetSetRollbackDuration() != nil:
		s.schedule(*p, c.GetSetRollbackDuration().GetRollbackDuration().AsDuration())
		return nil
	}
	if err := s.saveAs(s.config, s.pending.made); err != nil {
		return err
	}
	s.endPending()
	return nil
}
