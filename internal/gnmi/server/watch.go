package server

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

// DefaultInterval is how often counters and gauges are read for a subscription that
// is not SAMPLE and gives no interval.
const DefaultInterval = time.Second

// A part says which of the leaves under its paths a watch has.
type part uint8

const (
	allLeaves part = iota
	onChangeLeaves
	sampledLeaves
)

// A policy says when a watch sends.
type policy struct {
	part        part
	interval    time.Duration // zero for events, ONCE and POLL
	heartbeat   time.Duration
	onlyChanges bool
}

// A watch serves the paths of one Subscribe call that have the same policy and origin.
type watch struct {
	policy
	prefix *gnmi.Path // of its notifications
	paths  []datatree.Path
	scope  datatree.Selection // everything under the paths, before part and depth narrow it
	feed   *feed

	sent                      *datatree.Node
	nextSample, nextHeartbeat time.Time
}

func (s *Server) newWatches(list *gnmi.SubscriptionList) (watches []*watch, err error) {
	for _, sub := range list.GetSubscription() {
		paths, err := s.schema.Resolve(list.GetPrefix(), sub.GetPath())
		if err != nil {
			return nil, pathError(codes.Unimplemented, err)
		}
		policies := []policy{{}}
		if list.GetMode() == gnmi.SubscriptionList_STREAM {
			if policies, err = streamPolicies(sub); err != nil {
				return nil, errorf(codes.InvalidArgument, "%s: %w", paths[0], err)
			}
		}
		prefix := replyPrefix(list.GetPrefix(), sub.GetPath())
		for _, p := range policies {
			i := slices.IndexFunc(watches, func(w *watch) bool { return w.policy == p && w.origin() == prefix.GetOrigin() })
			if i < 0 {
				i, watches = len(watches), append(watches, &watch{policy: p, prefix: prefix})
			}
			watches[i].paths = append(watches[i].paths, paths...)
		}
	}
	return watches, nil
}

func (w *watch) origin() string { return w.prefix.GetOrigin() }

func streamPolicies(sub *gnmi.Subscription) ([]policy, error) {
	interval, heartbeat := duration(sub.GetSampleInterval()), duration(sub.GetHeartbeatInterval())
	for _, d := range []time.Duration{interval, heartbeat} {
		if d != 0 && d < MinInterval {
			return nil, fmt.Errorf("an interval of %s is below the shortest, %s", d, MinInterval)
		}
	}
	events := policy{part: onChangeLeaves, heartbeat: heartbeat, onlyChanges: true}
	samples := policy{sampledLeaves, cmp.Or(interval, DefaultInterval), heartbeat, sub.GetSuppressRedundant()}
	switch sub.GetMode() {
	case gnmi.SubscriptionMode_SAMPLE:
		samples.part, samples.interval = allLeaves, cmp.Or(interval, MinInterval)
		return []policy{samples}, nil
	case gnmi.SubscriptionMode_ON_CHANGE:
		// Counters have no events, so they are read regularly and sent if they moved.
		samples.onlyChanges = true
		return []policy{events, samples}, nil
	case gnmi.SubscriptionMode_TARGET_DEFINED:
		return []policy{events, samples}, nil
	}
	return nil, fmt.Errorf("the mode %s is unknown", sub.GetMode())
}

func duration(nanoseconds uint64) time.Duration {
	const century = 100 * 365 * 24 * time.Hour
	return time.Duration(min(nanoseconds, uint64(century)))
}

// open connects the watch to its feed, and reports whether it has any leaf to watch.
func (w *watch) open(s *Server, depth int, wake chan struct{}) bool {
	selected := s.schema.SelectDepth(depth, w.paths...)
	switch w.part {
	case onChangeLeaves:
		selected = selected.Intersect(s.leaves.onChange)
	case sampledLeaves:
		selected = selected.Intersect(s.leaves.sampled)
	}
	if !selected.Wants() {
		return false
	}
	key := sha256.Sum256(fmt.Appendf(nil, "%d %d %q", w.part, depth, w.paths))
	w.scope = s.schema.Select(w.paths...)
	w.feed = s.feeds.open(string(key[:]), selected, w.part == onChangeLeaves, wake)
	now := time.Now()
	w.nextSample, w.nextHeartbeat = now.Add(w.interval), now.Add(w.heartbeat)
	return true
}

// due reports whether a periodic deadline has passed, and if so sets the next one.
// Missed periods are skipped.
func due(next *time.Time, every time.Duration, now time.Time) bool {
	if every == 0 || now.Before(*next) {
		return false
	}
	*next = next.Add(now.Sub(*next).Truncate(every) + every)
	return true
}

// untilDue returns the time until the next sample or heartbeat.
func (w *watch) untilDue() time.Duration {
	wait := time.Duration(math.MaxInt64)
	if w.interval != 0 {
		wait = time.Until(w.nextSample)
	}
	if w.heartbeat != 0 {
		wait = min(wait, time.Until(w.nextHeartbeat))
	}
	return wait
}

// send sends what differs from the last view sent. With all, it repeats unchanged leaves too.
// It returns the list entries that it deleted as a whole.
func (w *watch) send(out *batcher, view *datatree.Node, all bool) (deleted []datatree.Path) {
	datatree.Diff(w.sent, view, func(at datatree.Path, before, after *datatree.Node) bool {
		switch s := cmp.Or(before, after).Schema(); {
		// A list entry can lose all its counters and still exist. So a watch of counters alone deletes each
		// leaf, never the entry.
		case after == nil && s.Kind == datatree.Entry && w.part != sampledLeaves && w.scope.Covers(at):
			out.delete(at)
			deleted = append(deleted, slices.Clone(at))
			return false
		case after == nil && s.IsLeaf():
			out.delete(at)
		case s.IsLeaf() && !all:
			out.update(at, after)
		}
		return out.err == nil && (before != nil || !all)
	})
	if all {
		datatree.Diff(nil, view, func(at datatree.Path, _, n *datatree.Node) bool {
			if n.Schema().IsLeaf() {
				out.update(at, n)
			}
			return out.err == nil
		})
	}
	w.sent = view
	return deleted
}
