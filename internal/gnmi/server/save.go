package server

import (
	"cmp"
	"errors"
	"syscall"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/store"
)

// The caller of each method here holds both locks.

// saveOrAbort stores a prepared configuration, and returns its change. It aborts the change and returns nil if
// storing fails, or if an urgent Set must go ahead while the disk is busy.
func (s *Server) saveOrAbort(change Change, config *datatree.Node, made store.Change) (Change, error) {
	saved := make(chan error, 1)
	go func() { saved <- s.write(config, made) }()
	select {
	case err := <-saved:
		if err != nil {
			change.Abort()
			return nil, err
		}
		return change, nil
	case <-s.urgentWaits:
		change.Abort()
		s.unlockEditing()
		defer s.lockEditing()
		return nil, <-saved
	}
}

// save stores a configuration that is in effect without having been stored: the first, or one
// that urgent Sets have changed. It lets further urgent Sets pass meanwhile.
func (s *Server) save(config *datatree.Node) error {
	return s.saveAs(config, cmp.Or(s.records.urgent, store.Change{Time: time.Now()}))
}

// saveAs is save for the result of a given change.
func (s *Server) saveAs(config *datatree.Node, made store.Change) error {
	s.unlockEditing()
	defer s.lockEditing()
	return s.write(config, made)
}

// unsave removes the configuration just stored, because it could not be put into effect.
func (s *Server) unsave() error {
	s.unlockEditing()
	defer s.lockEditing()
	return s.useStore(Store.Undo)
}

func (s *Server) write(config *datatree.Node, made store.Change) error {
	return s.useStore(func(to Store) error { return to.Save(config, made) })
}

func (s *Server) useStore(use func(Store) error) error {
	if s.store == nil {
		return nil
	}
	defer s.backend.RecordsChanged()
	err := use(s.store)
	if err == nil {
		return nil
	}
	s.log.Error("cannot store the configuration", "error", err)
	s.storeLater() // to make sure that the disk holds what is in effect
	code := codes.Internal
	if store.IsFull(err) || errors.Is(err, syscall.EFBIG) {
		code = codes.ResourceExhausted
	}
	return errorf(code, "cannot store the configuration: %w", err)
}
