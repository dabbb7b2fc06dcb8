package server_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/prototext"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

// leaves holds the values that a client knows, by origin and path.
type leaves map[string]string

func (l leaves) apply(n *gnmi.Notification) {
	name := func(p *gnmi.Path) string {
		text, _ := ygot.PathToString(p)
		return n.GetPrefix().GetOrigin() + ":" + text + "/"
	}
	for _, p := range n.GetDelete() {
		gone := name(p)
		maps.DeleteFunc(l, func(leaf, _ string) bool { return strings.HasPrefix(leaf, gone) })
	}
	for _, u := range n.GetUpdate() {
		l[name(u.GetPath())] = prototext.Format(u.GetVal())
	}
}

// A subscriber keeps a copy of what its subscription sends.
type subscriber struct {
	*target
	list *gnmi.SubscriptionList

	mu   sync.Mutex
	copy leaves
}

func (t *target) newSubscriber(subs ...*gnmi.Subscription) *subscriber {
	s := &subscriber{target: t, list: &gnmi.SubscriptionList{Subscription: subs, Encoding: gnmi.Encoding_PROTO}, copy: leaves{}}
	go func(stream stream) {
		for reply, err := stream.Recv(); err == nil; reply, err = stream.Recv() {
			s.mu.Lock()
			s.copy.apply(reply.GetUpdate())
			s.mu.Unlock()
		}
	}(t.stream(s.list))
	return s
}

// awaitEqualToGet waits until the copy has just what a Get of the same paths returns.
func (s *subscriber) awaitEqualToGet() {
	s.Helper()
	want := leaves{}
	for _, sub := range s.list.GetSubscription() {
		reply, err := s.gnmi.Get(s.Context(), &gnmi.GetRequest{Path: []*gnmi.Path{sub.GetPath()}, Encoding: gnmi.Encoding_PROTO})
		if status.Code(err) != codes.NotFound {
			expect.NoError(s, err)
			want.apply(reply.GetNotification()[0])
		}
	}
	var got leaves
	for end := time.Now().Add(expect.Timeout); !maps.Equal(got, want) && time.Now().Before(end); time.Sleep(5 * time.Millisecond) {
		s.mu.Lock()
		got = maps.Clone(s.copy)
		s.mu.Unlock()
	}
	if !maps.Equal(got, want) {
		expect.Equal(s, got, want)
		s.Fatalf("the copy of %v differs from a Get", s.list.GetSubscription())
	}
}

// quickly is ON_CHANGE, with counters read as often as the server allows.
func quickly(text string) *gnmi.Subscription {
	return &gnmi.Subscription{Path: path(text), Mode: gnmi.SubscriptionMode_ON_CHANGE, SampleInterval: fast}
}

func TestAnEntryThatComesBackHasItsCounters(t *testing.T) {
	t.Parallel()
	s := start(t)
	changes := s.stream(onChange("/mrh/trees"))
	changes.untilSync()
	s.delete(tv)
	changes.expect("-" + tv)
	s.update(tv+"/config/group", `"232.1.1.1"`)
	for !slices.Contains(changes.next(), tv+"/state/counters/packets=0") {
	}
}

func TestEachUpdateCarriesTheOriginOfItsPath(t *testing.T) {
	t.Parallel()
	s := start(t)
	const group = tv + "/config/group"
	texts := []string{"mrh:" + nodeName, "openconfig:" + group, link2 + "/number", "openconfig:" + nodeName}
	want := []string{"mrh:" + nodeName + "/", "openconfig:" + group + "/", ":" + link2 + "/number/", "openconfig:" + nodeName + "/"}
	slices.Sort(want)

	got := leaves{}
	for _, n := range expect.Value(s.gnmi.Get(t.Context(), &gnmi.GetRequest{Path: paths(texts...)}))(t).GetNotification() {
		got.apply(n)
	}
	expect.Named(t, "a Get", slices.Sorted(maps.Keys(got)), want)

	for _, mode := range []gnmi.SubscriptionList_Mode{gnmi.SubscriptionList_ONCE, gnmi.SubscriptionList_POLL, gnmi.SubscriptionList_STREAM} {
		clear(got)
		for replies := s.stream(inMode(mode, texts...)); ; {
			reply := expect.Value(replies.Recv())(t)
			if got.apply(reply.GetUpdate()); reply.GetSyncResponse() {
				break
			}
		}
		expect.Named(t, mode.String(), slices.Sorted(maps.Keys(got)), want)
	}

	set := &gnmi.SetRequest{Delete: paths(radio), Update: updates(texts[0], `"B"`, texts[1], `"232.2.2.2"`)}
	var origins []string
	for _, result := range expect.Value(s.gnmi.Set(t.Context(), set))(t).GetResponse() {
		origins = append(origins, result.GetPath().GetOrigin())
	}
	expect.Named(t, "a Set", origins, []string{"", "mrh", "openconfig"})
}

func TestTheSubscribersCopyEqualsAGet(t *testing.T) {
	t.Parallel()
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			s, random := start(t), rand.New(rand.NewPCG(seed, 0))
			subscribers := []*subscriber{s.newSubscriber(quickly("/"))}
			for range 8 {
				subscribers = append(subscribers, s.newSubscriber(randomSubscriptions(random)...))
				for range 1 + random.IntN(12) {
					s.changeAtRandom(random)
					// Changes fall before, between and after the reads of events and of counters.
					time.Sleep(pick(random, 0, 0, time.Millisecond, gnmiserver.MinInterval/3))
				}
				for _, each := range subscribers {
					each.awaitEqualToGet()
				}
			}
		})
	}
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// randomSubscriptions returns paths that may overlap, in different modes and origins.
func randomSubscriptions(random *rand.Rand) (subs []*gnmi.Subscription) {
	for range 1 + random.IntN(3) {
		sub := quickly(pick(random, "", "", "mrh:") + pick(random,
			"/mrh", "/mrh/trees", "/mrh/links/link", "/mrh/nift", tv, tv+"/state", link2, "/mrh/.../counters", "/mrh/trees/tree/*", "/mrh/links/link/state/oper-status"))
		sub.Mode = pick(random, gnmi.SubscriptionMode_ON_CHANGE, gnmi.SubscriptionMode_ON_CHANGE, gnmi.SubscriptionMode_TARGET_DEFINED, gnmi.SubscriptionMode_SAMPLE)
		sub.SuppressRedundant, sub.SampleInterval = true, pick(random, fast, 2*fast)
		subs = append(subs, sub)
	}
	return subs
}

func (t *target) changeAtRandom(random *rand.Rand) {
	entry := pick(random, tv, radio, link2)
	create := func() {
		if entry == link2 {
			t.update(entry+"/config/neighbor-index", pick(random, "2", "3"))
		} else {
			t.update(entry+"/config", pick(random, `{"group": "232.1.1.1"}`, `{"group": "ff3e::1", "egresses": ["B"]}`))
		}
	}
	pick(random,
		create,
		func() { t.delete(entry) },
		func() { t.delete(entry); time.Sleep(2 * time.Millisecond); create() },
		func() { create(); time.Sleep(2 * time.Millisecond); t.delete(entry) },
		func() { t.delete(pick(random, "/mrh/trees", "/mrh/links", "/mrh/trees/tree/config/egresses")) },
		func() { t.setLink(random.IntN(2) == 0) },
		func() { t.change(func(d *deviceState) { d.packets++ }) },
		func() { t.change(func(d *deviceState) { d.linksUncounted = !d.linksUncounted }) },
		func() {
			t.change(func(d *deviceState) { d.routes = pick(random, nil, []uint16{7}, []uint16{7, 8}) })
			t.server.Changed(yangconv.Path("nift"))
		},
		func() {
			trial := begin("c", time.Hour)
			trial.Delete = paths(entry)
			expect.NoError(t, t.set(trial))
			expect.NoError(t, t.set(pick(random, confirm("c"), cancel("c"))))
		},
	)()
}
