package client

import (
	"context"
	"fmt"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

// Get returns the config and state at the paths, defaults included. A path with no
// data is no error: the struct's getters accept nil.
func (c *Client) Get(ctx context.Context, paths ...string) (*gen.Root, error) {
	data, err := c.get(ctx, gnmi.GetRequest_ALL, paths)
	if err != nil {
		return nil, err
	}
	return toRoot(data), nil
}

// GetData is Get without the struct.
func (c *Client) GetData(ctx context.Context, paths ...string) (*datatree.Node, error) {
	return c.get(ctx, gnmi.GetRequest_ALL, paths)
}

// GetConfig returns the configuration at the paths as a document that starts at the
// root. Like the result of [yangconv.Encode] it has no defaults, so the two can be compared.
func (c *Client) GetConfig(ctx context.Context, paths ...string) (*datatree.Node, error) {
	data, err := c.get(ctx, gnmi.GetRequest_CONFIG, paths)
	return data.WithoutDefaults(), err
}

// GetStored is GetConfig for the whole of a configuration in the node's history.
func (c *Client) GetStored(ctx context.Context, number uint64) (*datatree.Node, error) {
	reply, err := c.gnmi.Get(ctx, &gnmi.GetRequest{Encoding: gnmi.Encoding_JSON_IETF, Extension: []*gnmi_ext.Extension{extension.Stored(number)}})
	if err != nil {
		return nil, c.Explain(err)
	}
	data := datatree.Gather()
	for _, n := range reply.GetNotification() {
		if err := gather(data, n); err != nil {
			return nil, err
		}
	}
	return data.Root().WithoutDefaults(), nil
}

// GetJSON returns the RFC 7951 value at a path with no wildcards, or nil if there is
// no data. It is not checked against the model, so it keeps what a newer node adds.
func (c *Client) GetJSON(ctx context.Context, path string) ([]byte, error) {
	notifications, err := c.getOne(ctx, gnmi.GetRequest_ALL, path)
	if len(notifications) == 0 || len(notifications[0].GetUpdate()) == 0 {
		return nil, err
	}
	return notifications[0].GetUpdate()[0].GetVal().GetJsonIetfVal(), nil
}

func toRoot(data *datatree.Node) *gen.Root {
	root := &gen.Root{}
	data.ToStruct(root)
	return root
}

func (c *Client) get(ctx context.Context, dataType gnmi.GetRequest_DataType, paths []string) (*datatree.Node, error) {
	data := datatree.Gather()
	// One Get for each path, because a path with no data fails the whole Get.
	for _, path := range paths {
		notifications, err := c.getOne(ctx, dataType, path)
		if err != nil {
			return nil, err
		}
		for _, n := range notifications {
			if err := gather(data, n); err != nil {
				return nil, err
			}
		}
	}
	return data.Root(), nil
}

func (c *Client) getOne(ctx context.Context, dataType gnmi.GetRequest_DataType, text string) ([]*gnmi.Notification, error) {
	path, err := datatree.ParsePath(text)
	if err != nil {
		return nil, err
	}
	reply, err := c.gnmi.Get(ctx, &gnmi.GetRequest{Path: []*gnmi.Path{path}, Type: dataType, Encoding: gnmi.Encoding_JSON_IETF})
	if status.Code(err) == codes.NotFound {
		return nil, nil
	}
	return reply.GetNotification(), c.Explain(err)
}

// gather merges a notification into data. It skips the paths that this release's model lacks.
func gather(data *datatree.Editor, n *gnmi.Notification) error {
	schema := yangconv.Schema()
	for _, path := range n.GetDelete() {
		if at, err := schema.ResolveOne(n.GetPrefix(), path); err == nil {
			data.Delete(at)
		}
	}
	for _, update := range n.GetUpdate() {
		at, err := schema.ResolveOne(n.GetPrefix(), update.GetPath())
		if err != nil {
			continue
		}
		value, err := schema.ParseValue(at, update.GetVal(), datatree.FromTarget)
		if err != nil {
			return fmt.Errorf("bad answer: %w", err)
		}
		if value == nil && at.End(schema).IsLeaf() {
			data.Delete(at) // this release does not know the new value, so drop the previous one
		}
		data.Update(at, value)
	}
	return nil
}

// An Op is one operation of a Set.
type Op struct {
	Kind gnmi.UpdateResult_Operation
	Path string
	JSON []byte // nil for a delete
}

// Replace puts a JSON value in the place of what is at the path. For a whole
// configuration that is Replace("/", data.AppendJSON(nil)).
func Replace(path string, json []byte) Op { return Op{gnmi.UpdateResult_REPLACE, path, json} }

// Update merges a JSON value into what is at the path.
func Update(path string, json []byte) Op { return Op{gnmi.UpdateResult_UPDATE, path, json} }

// Delete removes what the path matches.
func Delete(path string) Op { return Op{gnmi.UpdateResult_DELETE, path, nil} }

// Set is one transaction: the deletes, then the replaces, then the updates.
func (c *Client) Set(ctx context.Context, ops ...Op) error { return c.SetWith(ctx, nil, ops...) }

// SetWith is Set with extensions. A node that lacks one of them answers Unimplemented.
func (c *Client) SetWith(ctx context.Context, extensions []*gnmi_ext.Extension, ops ...Op) error {
	req := &gnmi.SetRequest{Extension: extensions}
	for _, op := range ops {
		path, err := datatree.ParsePath(op.Path)
		if err != nil {
			return err
		}
		update := &gnmi.Update{Path: path, Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: op.JSON}}}
		switch op.Kind {
		case gnmi.UpdateResult_DELETE:
			req.Delete = append(req.Delete, path)
		case gnmi.UpdateResult_REPLACE:
			req.Replace = append(req.Replace, update)
		default:
			req.Update = append(req.Update, update)
		}
	}
	_, err := c.gnmi.Set(ctx, req)
	return c.Explain(err)
}

// Watch subscribes to the paths with ON_CHANGE. It calls changed with all of their
// data, first as it is and then after each notification, until ctx ends or the
// subscription fails. Its error is never nil. Keep the paths narrow: each call builds
// a new struct, and a counter under them causes a call every second.
func (c *Client) Watch(ctx context.Context, paths []string, changed func(*gen.Root)) error {
	return c.WatchData(ctx, paths, func(data *datatree.Node) { changed(toRoot(data)) })
}

// WatchData is Watch without the struct. Successive documents share what did not change, so
// [datatree.Diff] finds a change without visiting the rest.
func (c *Client) WatchData(ctx context.Context, paths []string, changed func(*datatree.Node)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.subscribe(ctx, paths)
	if err != nil {
		return err
	}
	replies, failed := make(chan *gnmi.SubscribeResponse), make(chan error, 1)
	go func() {
		defer close(replies)
		for {
			reply, err := stream.Recv()
			if err != nil {
				failed <- c.Explain(err)
				return
			}
			replies <- reply
		}
	}()
	defer func() {
		cancel()
		for range replies { //nolint:revive // lets the goroutine end
		}
	}()
	var rest <-chan time.Time
	for data, synced := datatree.Gather(), false; ; {
		select {
		case <-rest:
		case reply, open := <-replies:
			if !open {
				return <-failed
			}
			if err := gather(data, reply.GetUpdate()); err != nil {
				return err
			}
			if synced = synced || reply.GetSyncResponse(); !synced {
				continue
			}
			if proto.Size(reply) > nearlyFull {
				rest = time.After(restTimeout)
				continue
			}
		}
		rest = nil
		changed(data.Root())
	}
}

// A node splits a large change into notifications of about 64 KiB, and does not mark the last.
// After one that is nearly full, a watch waits a while for the rest, so as not to show half a change.
const (
	nearlyFull  = 48 << 10
	restTimeout = 250 * time.Millisecond
)

func (c *Client) subscribe(ctx context.Context, paths []string) (gnmi.GNMI_SubscribeClient, error) {
	list := &gnmi.SubscriptionList{Encoding: gnmi.Encoding_PROTO}
	for _, text := range paths {
		path, err := datatree.ParsePath(text)
		if err != nil {
			return nil, err
		}
		list.Subscription = append(list.Subscription, &gnmi.Subscription{Path: path, Mode: gnmi.SubscriptionMode_ON_CHANGE})
	}
	stream, err := c.gnmi.Subscribe(ctx)
	if err != nil {
		return nil, c.Explain(err)
	}
	// If this fails, Recv says why.
	_ = stream.Send(&gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: list}})
	return stream, nil
}
