package server

import (
	"context"
	"errors"
	"io"
	"math"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

// A subscription is one Subscribe call.
type subscription struct {
	*Server
	list    *gnmi.SubscriptionList
	watches []*watch
	wake    chan struct{}
	out     batcher
}

func (h handlers) Subscribe(stream gnmi.GNMI_SubscribeServer) error {
	req, err := stream.Recv()
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	sub, err := h.openSubscription(stream, req)
	if err != nil {
		return err
	}
	defer sub.close()

	ctx := stream.Context()
	if err := sub.snapshot(ctx, !sub.list.GetUpdatesOnly()); err != nil || sub.list.GetMode() == gnmi.SubscriptionList_ONCE {
		return err
	}
	return sub.run(ctx, receive(stream))
}

func (s *Server) openSubscription(stream gnmi.GNMI_SubscribeServer, req *gnmi.SubscribeRequest) (*subscription, error) {
	list := req.GetSubscribe()
	if len(list.GetSubscription()) == 0 {
		return nil, errorf(codes.InvalidArgument, "the first request must be a subscription list with at least one path")
	}
	if gnmi.SubscriptionList_Mode_name[int32(list.GetMode())] == "" {
		return nil, errorf(codes.InvalidArgument, "the mode %s is unknown", list.GetMode())
	}
	depth, err := s.checkRead(list, len(list.GetSubscription()), req.GetExtension())
	if err != nil {
		return nil, err
	}
	watches, err := s.newWatches(list)
	if err != nil {
		return nil, err
	}
	sub := &subscription{Server: s, list: list, wake: make(chan struct{}, 1), out: batcher{stream: stream, encoding: list.GetEncoding()}}
	for _, w := range watches {
		if w.open(s, depth, sub.wake) {
			sub.watches = append(sub.watches, w)
		}
	}
	return sub, nil
}

func (sub *subscription) close() {
	for _, w := range sub.watches {
		sub.feeds.close(w.feed, sub.wake)
	}
}

// receive reads the client's further requests. The channel gets nil for each poll,
// and finally the error that ended them.
func receive(stream gnmi.GNMI_SubscribeServer) <-chan error {
	polls := make(chan error)
	go func() {
		for err := error(nil); err == nil; {
			var req *gnmi.SubscribeRequest
			if req, err = stream.Recv(); err == nil && req.GetPoll() == nil {
				err = errorf(codes.InvalidArgument, "a subscription cannot be changed: start another")
			}
			select {
			case polls <- err:
			case <-stream.Context().Done():
				return
			}
		}
	}()
	return polls
}

func (sub *subscription) run(ctx context.Context, polls <-chan error) (err error) {
	polled := sub.list.GetMode() == gnmi.SubscriptionList_POLL
	timer := time.NewTimer(math.MaxInt64)
	defer timer.Stop()
	for err == nil {
		timer.Reset(sub.untilDue())
		select {
		case <-sub.wake:
			err = sub.advance(ctx)
		case <-timer.C:
			err = sub.advance(ctx)
		case err = <-polls:
			switch {
			case errors.Is(err, io.EOF) && polled:
				return nil
			case errors.Is(err, io.EOF):
				err = nil // a STREAM client may close its sending side and keep reading
			case err == nil && polled:
				err = sub.snapshot(ctx, !sub.list.GetUpdatesOnly())
			case err == nil:
				err = errorf(codes.InvalidArgument, "only a POLL subscription can be polled")
			}
		case <-sub.stopping:
			err = errStopping
		case <-ctx.Done():
			err = contextError(ctx)
		}
	}
	return err
}

func (sub *subscription) untilDue() time.Duration {
	wait := time.Duration(math.MaxInt64)
	for _, w := range sub.watches {
		wait = min(wait, w.untilDue())
	}
	return wait
}

// snapshot reads everything, sends it if asked to, and ends with a sync_response.
func (sub *subscription) snapshot(ctx context.Context, send bool) error {
	for _, w := range sub.watches {
		view, err := sub.refresh(ctx, w.feed, true)
		if err != nil {
			return err
		}
		if send {
			sub.send(w, view, true)
		}
		w.sent = view
	}
	return sub.out.sync()
}

// advance sends the events, samples and heartbeats that are due.
func (sub *subscription) advance(ctx context.Context) error {
	now := time.Now()
	for _, w := range sub.watches {
		sample, heartbeat := due(&w.nextSample, w.interval, now), due(&w.nextHeartbeat, w.heartbeat, now)
		if !sample && !heartbeat && !w.feed.onChange {
			continue
		}
		view, err := sub.refresh(ctx, w.feed, sample || heartbeat)
		if err != nil {
			return err
		}
		sub.send(w, view, heartbeat || !w.onlyChanges)
	}
	return sub.out.err
}

func (sub *subscription) send(w *watch, view *datatree.Node, all bool) {
	sub.out.prefix, sub.out.timestamp = w.prefix, time.Now().UnixNano()
	entries := w.send(&sub.out, view, all)
	sub.out.flush()
	if len(entries) == 0 {
		return
	}
	// Deleting an entry also removes what other watches have sent of it. They must send
	// that again if the entry comes back, even with the same values.
	deleted := sub.schema.Select(entries...)
	for _, other := range sub.watches {
		if other != w && other.origin() == w.origin() {
			other.sent = deleted.Splice(other.sent, nil)
		}
	}
}
