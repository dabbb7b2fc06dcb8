package server

import (
	"context"
	"slices"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
)

func (h handlers) Get(ctx context.Context, req *gnmi.GetRequest) (*gnmi.GetResponse, error) {
	depth, err := h.checkRead(req, len(req.GetPath()), slices.DeleteFunc(slices.Clone(req.GetExtension()), extension.IsStored))
	if err != nil {
		return nil, err
	}
	paths := req.GetPath()
	if len(paths) == 0 {
		paths = []*gnmi.Path{nil}
	}
	patterns := make([][]datatree.Path, len(paths))
	for i, path := range paths {
		if patterns[i], err = h.schema.Resolve(req.GetPrefix(), path); err != nil {
			return nil, pathError(codes.Unimplemented, err)
		}
	}
	leave, err := h.gets.await(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	view, err := h.readFor(ctx, req, h.schema.SelectDepth(depth, slices.Concat(patterns...)...))
	if err != nil {
		return nil, err
	}
	reply := getReply{root: h.schema, view: view, depth: depth, encoding: req.GetEncoding(), timestamp: time.Now().UnixNano()}
	for i, path := range paths {
		if err := reply.add(replyPrefix(req.GetPrefix(), path), patterns[i]); err != nil {
			return nil, err
		}
	}
	return &gnmi.GetResponse{Notification: reply.notifications}, nil
}

func (s *Server) readFor(ctx context.Context, req *gnmi.GetRequest, selected datatree.Selection) (*datatree.Node, error) {
	if slices.ContainsFunc(req.GetExtension(), extension.IsStored) {
		return s.readStoredFor(req, selected)
	}
	backend := s.backend
	switch req.GetType() {
	case gnmi.GetRequest_ALL:
	case gnmi.GetRequest_CONFIG:
		selected, backend = selected.Intersect(s.leaves.config), nil
	case gnmi.GetRequest_STATE:
		selected = selected.Intersect(s.leaves.state)
	case gnmi.GetRequest_OPERATIONAL:
		selected = selected.Intersect(s.leaves.operational)
	default:
		return nil, errorf(codes.InvalidArgument, "the data type %s is unknown", req.GetType())
	}
	return s.read(ctx, backend, func() datatree.Selection { return selected })
}

func (s *Server) readStoredFor(req *gnmi.GetRequest, selected datatree.Selection) (*datatree.Node, error) {
	number, err := storedNumber(req.GetExtension())
	if err != nil {
		return nil, err
	}
	if req.GetType() != gnmi.GetRequest_ALL && req.GetType() != gnmi.GetRequest_CONFIG {
		return nil, errorf(codes.InvalidArgument, "a stored configuration has no data of the type %s", req.GetType())
	}
	config, err := s.readStored(number)
	return selected.Intersect(s.leaves.config).Effective(config), err
}

type getReply struct {
	root      *datatree.Schema
	view      *datatree.Node
	depth     int
	encoding  gnmi.Encoding
	timestamp int64

	paths         pathEncoder
	size          int
	notifications []*gnmi.Notification
}

// add answers one path of the request.
func (r *getReply) add(prefix *gnmi.Path, patterns []datatree.Path) error {
	n := &gnmi.Notification{Timestamp: r.timestamp, Prefix: prefix}
	// The view also holds what the request's other paths asked for.
	view := r.root.SelectDepth(r.depth, patterns...).Of(r.view)
	for _, pattern := range patterns {
		for at, node := range view.Find(pattern) {
			if r.encoding != gnmi.Encoding_PROTO {
				r.update(n, at, node)
				continue
			}
			datatree.Diff(nil, node, func(below datatree.Path, _, node *datatree.Node) bool {
				if node.Schema().IsLeaf() {
					r.update(n, slices.Concat(at, below), node)
				}
				return r.size <= MaxResponseSize
			})
		}
	}
	switch {
	case r.size > MaxResponseSize:
		return errorf(codes.ResourceExhausted, "the reply would exceed the limit of %d MiB: ask for less, or subscribe once", MaxResponseSize>>20)
	case len(n.Update) == 0 && r.depth > 0:
		return errorf(codes.NotFound, "%s: no data within a depth of %d", patterns[0], r.depth)
	case len(n.Update) == 0:
		return errorf(codes.NotFound, "%s: no data", patterns[0])
	}
	r.notifications = append(r.notifications, n)
	return nil
}

func (r *getReply) update(n *gnmi.Notification, at datatree.Path, node *datatree.Node) {
	update := &gnmi.Update{Path: r.paths.encode(at), Val: node.TypedValue(r.encoding)}
	r.size += proto.Size(update)
	n.Update = append(n.Update, update)
}
