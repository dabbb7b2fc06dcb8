package server

import (
	"context"

	"github.com/openconfig/ygot/ygot"
	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/store"
)

// A Backend is the device behind a server.
type Backend interface {
	// Start starts what a configuration needs and may be slow to come, such as a process,
	// and keeps it until release is called, so that Prepare need not wait for it. Urgent
	// Sets are prepared and committed meanwhile. Its errors are treated as those of Prepare.
	Start(ctx context.Context, config *datatree.Node) (release func(), err error)

	// Prepare checks a whole configuration, which is valid by the schema and nil if
	// empty, and does all of the change that can fail, with no visible effect. The
	// server then stores the configuration and calls Commit or Abort, before any
	// further Prepare. An error refuses the Set as InvalidArgument, unless it came
	// through [Unavailable] or [Internal]; it should name a path and a cause.
	// A Set that changes nothing does not reach the backend.
	Prepare(ctx context.Context, config *datatree.Node) (Change, error)

	// State returns the ygot root struct with at least the selected state in it, or
	// nil. The server drops what is not selected, and repeats the config leaves in
	// each state container itself; a value returned here overrides the repeated one.
	// State may add list entries that have no config, and must then fill in all their leaves.
	//
	// State may run concurrently with any method. The server discards a result that
	// overlapped a Commit, so State need not lock against Commit for consistency.
	State(ctx context.Context, selected datatree.Selection) (ygot.GoStruct, error)

	// RecordsChanged is called when the result of [Server.LastChange], [Server.Pending] or [Server.History]
	// has changed. It must not block.
	RecordsChanged()
}

// A Deriver is a Backend that also runs settings that it has worked out itself.
type Deriver interface {
	// Derived returns those settings, or nil. They appear in state containers, but are not part of the
	// configuration.
	Derived() *datatree.Node
}

type rollbackKey struct{}

// IsRollback reports whether Prepare was called to undo a commit.
func IsRollback(ctx context.Context) bool { return ctx.Value(rollbackKey{}) != nil }

// A Change is a prepared configuration.
type Change interface {
	// Commit puts the configuration into effect before the Set is answered. Reads
	// wait meanwhile, Server.Config among them. If it fails it must leave the old
	// configuration in effect, and the server stores that one again.
	Commit() error
	// Abort releases what Prepare acquired.
	Abort()
}

// A Store keeps the configuration across restarts, as [store.Store] does.
type Store interface {
	Save(config *datatree.Node, change store.Change) error
	Undo() error
	History() []store.Record
	Read(number uint64) (*datatree.Node, error)
}

// Unavailable marks a backend's error as temporary: the client may try again.
func Unavailable(err error) error { return &codedError{codes.Unavailable, err} }

// Internal marks a backend's error as the node's fault, not the configuration's.
func Internal(err error) error { return &codedError{codes.Internal, err} }
