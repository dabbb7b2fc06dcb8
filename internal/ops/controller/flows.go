package controller

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/gen/flowv1"
)

const (
	// maxAnswers bounds one message, and how long the controller's lock is held for it.
	maxAnswers = 1024
	// maxFlows is well above what a node keeps. It guards against one that is faulty.
	maxFlows = 1 << 17
)

type flowKey struct{ source, group string }

// A flow is one of a dynamic range, at an ingress that has its datagrams.
type flow struct {
	flowKey
	ingress *worker
	// joined is what the ingress has been told. It waits for a first answer, even an empty one.
	joined   []string
	answered bool
}

func (f *flow) recheck() {
	f.ingress.staleFlows[f] = true
	wake(f.ingress.flowsWake)
}

// followFlows answers for a node's flows whenever this controller is its master, until ctx ends.
func (c *controller) followFlows(ctx context.Context, w *worker) {
	for w.client.Conn() != nil {
		err := c.followWhileMaster(ctx, w)
		if status.Code(err) == codes.Unimplemented {
			if c.fileHasRangeAt(w.name) {
				c.log.Warn("the node's release has no dynamic ranges, so its senders reach nobody", "node", w.name)
			}
			return
		}
		var retry <-chan time.Time
		woken := w.flowsWake
		if !errors.Is(err, errNotMaster) {
			c.log.Debug("cannot follow the flows", "node", w.name, "error", err)
			retry, woken = time.After(retryInterval), nil
		}
		select {
		case <-ctx.Done():
			return
		case <-woken:
		case <-retry:
		}
	}
}

func (c *controller) fileHasRangeAt(node string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.topology.Node(node)
	for _, t := range c.fileTrees {
		if n != nil && t.IsDynamicRange() && t.StartsAt(n) {
			return true
		}
	}
	return false
}

var errNotMaster = errors.New("not the node's master")

func (c *controller) followWhileMaster(ctx context.Context, w *worker) error {
	c.mu.Lock()
	isMaster := c.mayConfigure(w)
	c.mu.Unlock()
	if !isMaster {
		return errNotMaster
	}
	ctx, stop := context.WithCancelCause(ctx)
	var receiving sync.WaitGroup
	defer c.forgetFlows(w)
	defer receiving.Wait()
	defer stop(nil)
	stream, err := flowv1.NewFlowsClient(w.client.Conn()).Follow(ctx)
	if err != nil {
		return err
	}
	receiving.Go(func() { stop(c.receiveFlows(w, stream)) })
	for {
		answers, err := c.nextAnswers(w)
		if err != nil {
			return err
		}
		// If sending fails, receiving learns why.
		if len(answers) > 0 && stream.Send(&flowv1.FollowRequest{Answers: answers}) == nil {
			continue
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-w.flowsWake:
		}
	}
}

func (c *controller) receiveFlows(w *worker, stream flowv1.Flows_FollowClient) error {
	for {
		news, err := stream.Recv()
		if err == nil {
			err = c.indexFlows(w, news)
		}
		if err != nil {
			return err
		}
	}
}

func (c *controller) indexFlows(w *worker, news *flowv1.FollowResponse) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, ended := range slices.Concat(news.GetEnded(), news.GetStarted()) {
		c.forgetFlow(w.flows[flowKey{ended.GetSource(), ended.GetGroup()}])
	}
	if len(w.flows)+len(news.GetStarted()) > maxFlows {
		return errors.New("the node reports too many flows")
	}
	for _, started := range news.GetStarted() {
		f := &flow{flowKey: flowKey{started.GetSource(), started.GetGroup()}, ingress: w, joined: started.GetJoined()}
		w.flows[f.flowKey] = f
		c.editGroup(f.group, func(g *group) { g.flows[f] = true })
		f.recheck()
	}
	return nil
}

func (c *controller) forgetFlow(f *flow) {
	if f != nil {
		delete(f.ingress.flows, f.flowKey)
		delete(f.ingress.staleFlows, f)
		c.editGroup(f.group, func(g *group) { delete(g.flows, f) })
	}
}

func (c *controller) forgetFlows(w *worker) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range w.flows {
		c.forgetFlow(f)
	}
}

// nextAnswers returns some of the answers that an ingress lacks.
func (c *controller) nextAnswers(w *worker) (answers []*flowv1.Flow, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.mayConfigure(w) {
		return nil, errNotMaster
	}
	for f := range w.staleFlows {
		if !c.started || len(answers) == maxAnswers {
			break
		}
		delete(w.staleFlows, f)
		if joined := c.joinedNodes(w, f.flowKey, f.joined); !f.answered || !slices.Equal(joined, f.joined) {
			f.joined, f.answered = joined, true
			answers = append(answers, &flowv1.Flow{Source: f.source, Group: f.group, Joined: joined})
		}
	}
	return answers, nil
}

func (c *controller) recheckFlowsTo(egress string) {
	for _, w := range c.workers {
		for _, f := range w.flows {
			if slices.Contains(f.joined, egress) {
				f.recheck()
			}
		}
	}
}
