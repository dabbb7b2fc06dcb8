package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
)

func (h handlers) Set(ctx context.Context, req *gnmi.SetRequest) (*gnmi.SetResponse, error) {
	t := transaction{schema: h.schema, prefix: req.GetPrefix()}
	err := h.set(ctx, req, &t)
	if !isClaimOnly(req) { // replicas repeat these all the time
		h.logSet(ctx, req, &t, err)
	}
	if err != nil {
		return nil, err
	}
	return &gnmi.SetResponse{Prefix: req.GetPrefix(), Response: t.results, Timestamp: time.Now().UnixNano()}, nil
}

func (s *Server) set(ctx context.Context, req *gnmi.SetRequest, t *transaction) error {
	ext, err := checkSet(req)
	if err != nil {
		return err
	}
	// A claim is checked again once the Set has its lock, as a new master may have come meanwhile.
	admit := func() error { return s.arbiter.admit(ext.claim) }
	if err := admit(); err != nil || isClaimOnly(req) {
		return err
	}
	var restored *datatree.Node
	if ext.restores {
		if restored, err = s.readStored(ext.stored); err != nil {
			return err
		}
	}
	edit := func(config *datatree.Node) (*datatree.Node, error) {
		if err := extension.CheckUnless(req.GetExtension(), s.schema, config); err != nil {
			return nil, withCode(codes.Aborted, err)
		}
		t.editor, t.results, t.summary = datatree.Edit(config), nil, nil
		if ext.restores {
			t.editor.Replace(nil, restored)
			t.summary = []string{fmt.Sprint("RESTORE ", ext.stored)}
		}
		err := t.run(ctx, req)
		return t.editor.Root(), err
	}
	if ext.urgent {
		return s.setUrgently(ctx, admit, edit)
	}
	if err := s.lock(ctx); err != nil {
		return err
	}
	defer s.unlock()
	if err := admit(); err != nil {
		return err
	}
	if ext.commit != nil && ext.commit.GetCommit() == nil {
		return s.resolvePending(ctx, ext.commit)
	}
	if s.pending != nil {
		return errorf(codes.FailedPrecondition, "the commit %q is pending: confirm or cancel it first", s.pending.id)
	}
	// A commit is stored only once confirmed, so that a restart rolls it back.
	before, err := s.commit(ctx, edit, ext.commit == nil)
	if err == nil && ext.commit != nil {
		s.beginPending(ext.commit, before)
	}
	return err
}

func countOperations(req *gnmi.SetRequest) int {
	return len(req.GetDelete()) + len(req.GetReplace()) + len(req.GetUpdate())
}

// isClaimOnly reports whether a request does nothing but give its election ID.
func isClaimOnly(req *gnmi.SetRequest) bool {
	return countOperations(req) == 0 && len(req.GetExtension()) == 1 && req.GetExtension()[0].GetMasterArbitration() != nil
}

type setExtensions struct {
	commit *gnmi_ext.Commit
	claim  *gnmi_ext.MasterArbitration
	urgent bool
	// If restores is set, the operations apply to the configuration with the number stored in the history,
	// instead of to the current one.
	restores bool
	stored   uint64
}

func checkSet(req *gnmi.SetRequest) (ext setExtensions, err error) {
	operations := countOperations(req)
	if operations > MaxOperations {
		return ext, errorf(codes.ResourceExhausted, "%d operations are more than the limit of %d", operations, MaxOperations)
	}
	if len(req.GetUnionReplace()) > 0 {
		return ext, errorf(codes.Unimplemented, "union_replace is not supported: use replace")
	}
	for _, e := range req.GetExtension() {
		switch {
		case e.GetCommit() != nil && ext.commit != nil:
			err = errorf(codes.InvalidArgument, "a Set may have only one commit extension")
		case e.GetCommit() != nil:
			ext.commit, err = e.GetCommit(), checkCommit(e.GetCommit(), operations)
		case e.GetMasterArbitration() != nil && ext.claim != nil:
			err = errorf(codes.InvalidArgument, "a Set may have only one master_arbitration extension")
		case e.GetMasterArbitration() != nil:
			ext.claim = e.GetMasterArbitration()
		case extension.IsUrgent(e):
			ext.urgent = true
		case extension.IsUnless(e):
		case extension.IsStored(e):
			ext.restores = true
			ext.stored, err = storedNumber(req.GetExtension())
		default:
			err = unsupportedExtension(e, "Set")
		}
		if err != nil {
			return ext, err
		}
	}
	if ext.urgent && ext.commit != nil {
		return ext, errorf(codes.InvalidArgument, "an urgent Set cannot have a commit extension")
	}
	if ext.restores && ext.commit != nil && ext.commit.GetCommit() == nil {
		return ext, errorf(codes.InvalidArgument, "the commit action %s cannot restore a configuration", commitAction(ext.commit))
	}
	return ext, nil
}

// A transaction makes a new configuration out of a request's operations.
type transaction struct {
	schema  *datatree.Schema
	prefix  *gnmi.Path
	editor  *datatree.Editor
	results []*gnmi.UpdateResult
	summary []string // of the first operations, for the log
}

func (t *transaction) run(ctx context.Context, req *gnmi.SetRequest) error {
	for _, path := range req.GetDelete() {
		if ctx.Err() != nil { // wildcards can make deletes slow
			return contextError(ctx)
		}
		if err := t.delete(path); err != nil {
			return pathError(codes.NotFound, err)
		}
	}
	for _, update := range req.GetReplace() {
		if err := t.write(gnmi.UpdateResult_REPLACE, update); err != nil {
			return pathError(codes.NotFound, err)
		}
	}
	for _, update := range req.GetUpdate() {
		if err := t.write(gnmi.UpdateResult_UPDATE, update); err != nil {
			return pathError(codes.NotFound, err)
		}
	}
	return nil
}

func (t *transaction) delete(path *gnmi.Path) error {
	patterns, err := t.schema.Resolve(t.prefix, path)
	if err != nil {
		return err
	}
	first := patterns[0]
	isState := func(p datatree.Path) bool { return !p.End(t.schema).Config }
	if patterns = slices.DeleteFunc(patterns, isState); len(patterns) == 0 {
		return errorf(codes.InvalidArgument, "%s: is state, which is read-only", first)
	}
	if len(patterns) == 1 && patterns[0].IsKey() {
		return errorf(codes.InvalidArgument, "%s: is a key: delete its entry instead", patterns[0])
	}
	for _, pattern := range patterns {
		t.editor.Delete(pattern)
	}
	t.record(gnmi.UpdateResult_DELETE, path, patterns[0])
	return nil
}

func (t *transaction) write(op gnmi.UpdateResult_Operation, update *gnmi.Update) error {
	at, err := t.schema.ResolveOne(t.prefix, update.GetPath())
	if err != nil {
		return err
	}
	value, err := t.schema.ParseValue(at, update.GetVal(), datatree.FromSet)
	switch {
	case update.GetVal() == nil && update.GetValue() != nil: //nolint:staticcheck // An old client needs to be told.
		return errorf(codes.Unimplemented, "%s: the deprecated field value is not supported: use val", at)
	case errors.Is(err, datatree.ErrEncoding):
		return withCode(codes.Unimplemented, err)
	case err != nil:
		return err
	case op == gnmi.UpdateResult_UPDATE:
		t.editor.Update(at, value)
	case at.End(t.schema).Kind == datatree.Entry && isEmptyObject(update.GetVal()):
		return errorf(codes.InvalidArgument, "%s: an entry cannot be replaced with {}: use a delete", at)
	default:
		t.editor.Replace(at, value)
	}
	t.record(op, update.GetPath(), at)
	return nil
}

// isEmptyObject reports whether a JSON object has no members: any member's name has quotes.
func isEmptyObject(v *gnmi.TypedValue) bool {
	return !slices.Contains(v.GetJsonVal(), '"') && !slices.Contains(v.GetJsonIetfVal(), '"')
}

func (t *transaction) record(op gnmi.UpdateResult_Operation, path *gnmi.Path, at datatree.Path) {
	const logged = 8
	t.results = append(t.results, &gnmi.UpdateResult{Path: path, Op: op})
	if len(t.summary) < logged {
		t.summary = append(t.summary, op.String()+" "+at.String())
	}
}

// logSet names the first paths that were accepted, but no values.
func (s *Server) logSet(ctx context.Context, req *gnmi.SetRequest, t *transaction, err error) {
	log := s.log.With(callerOf(ctx).logFields()...).With(
		"operations", countOperations(req),
		"paths", hclog.Quote(strings.Join(t.summary, ", ")))
	for _, e := range req.GetExtension() {
		if commit := e.GetCommit(); commit != nil {
			log = log.With("commit", hclog.Quote(fmt.Sprintf("%.*s", maxCommitID, commit.GetId())), "action", commitAction(commit))
			break
		}
	}
	if err != nil {
		log.Warn("set refused", "code", status.Code(err).String(), "error", hclog.Quote(status.Convert(err).Message()))
	} else {
		log.Info("set")
	}
}
