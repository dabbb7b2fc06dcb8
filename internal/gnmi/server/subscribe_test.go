package server_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

const fast = uint64(gnmiserver.MinInterval)

func streamOf(subs ...*gnmi.Subscription) *gnmi.SubscriptionList {
	return &gnmi.SubscriptionList{Subscription: subs}
}

func onChange(texts ...string) *gnmi.SubscriptionList {
	list := streamOf()
	for _, p := range paths(texts...) {
		list.Subscription = append(list.Subscription, &gnmi.Subscription{Path: p, Mode: gnmi.SubscriptionMode_ON_CHANGE})
	}
	return list
}

func inMode(mode gnmi.SubscriptionList_Mode, texts ...string) *gnmi.SubscriptionList {
	list := onChange(texts...)
	list.Mode = mode
	return list
}

func subscribe(list *gnmi.SubscriptionList) *gnmi.SubscribeRequest {
	return &gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: list}}
}

var poll = &gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Poll{Poll: &gnmi.Poll{}}}

type stream struct {
	tb testing.TB
	gnmi.GNMI_SubscribeClient
	cancel func()
}

func (t *target) stream(list *gnmi.SubscriptionList) stream { return t.open(subscribe(list)) }

// open keeps gRPC's default limit on the size of a message.
func (t *target) open(req *gnmi.SubscribeRequest) stream {
	// A stream lasts for a whole test, which is slow under the race detector.
	ctx, cancel := context.WithTimeout(t.Context(), 8*expect.Timeout)
	t.Cleanup(cancel)
	client := expect.Value(t.gnmi.Subscribe(ctx, grpc.MaxCallRecvMsgSize(4<<20)))(t)
	_ = client.Send(req) // Recv reports a refusal
	return stream{t, client, cancel}
}

func (s stream) next() []string {
	s.tb.Helper()
	reply := expect.Value(s.Recv())(s.tb)
	if reply.GetSyncResponse() {
		return []string{"sync"}
	}
	return lines(reply.GetUpdate())
}

func (s stream) expect(want ...string) {
	s.tb.Helper()
	expect.Equal(s.tb, s.next(), want)
}

func (s stream) untilSync() (all []string) {
	s.tb.Helper()
	for got := s.next(); got[0] != "sync"; got = s.next() {
		all = append(all, got...)
	}
	return all
}

func (s stream) end() error {
	for {
		if _, err := s.Recv(); err != nil {
			return err
		}
	}
}

func (t *target) setLink(down bool) {
	t.change(func(d *deviceState) { d.linkDown = down })
	t.server.Changed(yangconv.Path("links", "link", "*", "state"))
}

func TestOnce(t *testing.T) {
	s := start(t)
	list := inMode(gnmi.SubscriptionList_ONCE, radio+"/config", "/mrh/links/link/state/counters", "/mrh/nift")
	once := s.stream(list)
	expect.Equal(t, once.untilSync(), []string{
		link2 + "/state/counters/packets=0", "/mrh/links/link[number=10]/state/counters/packets=0",
		radio + `/config/name="radio"`, radio + `/config/group="ff3e::1"`, radio + `/config/scheme="rbs"`, radio + `/config/egresses=["C"]`,
	})
	_, err := once.Recv()
	expect.Equal(t, errors.Is(err, io.EOF), true)

	list.UpdatesOnly = true
	s.stream(list).expect("sync")
}

func TestSubscribeDepthTargetAndEncoding(t *testing.T) {
	req := subscribe(inMode(gnmi.SubscriptionList_ONCE, link2))
	req.Extension, req.GetSubscribe().Prefix, req.GetSubscribe().Encoding = depth(1), &gnmi.Path{Target: "r1"}, gnmi.Encoding_PROTO
	n := expect.Value(start(t).open(req).Recv())(t).GetUpdate()
	expect.Equal(t, n.GetPrefix().GetTarget(), "r1")
	expect.Equal(t, len(n.GetUpdate()), 1)
	expect.Equal(t, n.GetUpdate()[0].GetVal().GetUintVal(), 2)
}

func TestPoll(t *testing.T) {
	s := start(t)
	polled := s.stream(inMode(gnmi.SubscriptionList_POLL, "/mrh/trees/tree/name"))
	expect.Equal(t, polled.untilSync(), []string{radio + `/name="radio"`, tv + `/name="tv"`})
	s.delete(radio)
	expect.NoError(t, polled.Send(poll))
	expect.Equal(t, polled.untilSync(), []string{"-" + radio + "/name", tv + `/name="tv"`})
	expect.NoError(t, polled.Send(poll))
	expect.Equal(t, polled.untilSync(), []string{tv + `/name="tv"`})
	expect.NoError(t, polled.CloseSend())
	expect.Equal(t, errors.Is(polled.end(), io.EOF), true)
}

func TestOnChangeFollowsConfig(t *testing.T) {
	s := start(t)
	list := onChange("/mrh/trees", nodeName)
	list.UpdatesOnly = true
	changes := s.stream(list)
	changes.expect("sync")
	expect.NoError(t, changes.CloseSend())

	refused(t, s.set(&gnmi.SetRequest{Update: updates(nodeName, `"never"`, tv+"/config/group", `"10.0.0.1"`)}), codes.InvalidArgument)
	s.delete(radio + "/config/scheme")
	changes.expect(radio+`/config/scheme="flexbits"`, radio+`/state/scheme="flexbits"`)
	s.delete(tv + "/config/egresses")
	changes.expect("-"+tv+"/config/egresses", "-"+tv+"/state/egresses")
	s.delete("/mrh/trees")
	changes.expect("-"+radio, "-"+tv)
	s.update(nodeName, `"B"`)
	changes.expect(nodeName + `="B"`)
}

func TestOnChangeFollowsEventsAndDoesNotPoll(t *testing.T) {
	t.Parallel()
	s := start(t)
	changes := s.stream(onChange(link2+"/state/oper-status", "/mrh/nift"))
	expect.Equal(t, changes.untilSync(), []string{link2 + `/state/oper-status="up"`})
	s.server.Changed(yangconv.Path("trees"))
	time.Sleep(gnmiserver.DefaultInterval + gnmiserver.MinInterval) // for an unwanted read or update to happen
	expect.Equal(t, s.snapshot().stateCalls, 1)

	s.setLink(false)
	s.setLink(true)
	changes.expect(link2 + `/state/oper-status="down"`)

	const entry = "/mrh/nift/entry[index=7]"
	s.change(func(d *deviceState) { d.routes = []uint16{7} })
	s.server.Changed(yangconv.Path("nift", "entry", "7"))
	changes.expect(entry+"/index=7", entry+`/state/origin="route"`)
	s.change(func(d *deviceState) { d.routes = nil })
	s.server.Changed(yangconv.Path())
	changes.expect("-" + entry)
}

func TestOnChangeWaitsForData(t *testing.T) {
	s := start(t)
	const group = "/mrh/trees/tree[name=later]/config/group"
	changes := s.stream(onChange(group))
	changes.expect("sync")
	s.update(group, `"232.0.0.9"`)
	changes.expect(group + `="232.0.0.9"`)
	s.delete("/mrh/trees")
	changes.expect("-" + group)
}

func TestOnChangeSendsCountersThatMoved(t *testing.T) {
	t.Parallel()
	s := start(t)
	changes := s.stream(onChange(tv + "/state"))
	expect.Equal(t, slices.Contains(changes.untilSync(), tv+"/state/counters/packets=0"), true)
	time.Sleep(gnmiserver.DefaultInterval + gnmiserver.MinInterval) // for an unwanted read or update to happen
	s.change(func(d *deviceState) { d.packets = 3 })
	changes.expect(tv + "/state/counters/packets=3")
}

func TestSample(t *testing.T) {
	t.Parallel()
	samples := start(t).stream(streamOf(&gnmi.Subscription{Path: path(nodeName), Mode: gnmi.SubscriptionMode_SAMPLE}))
	expect.Equal(t, samples.untilSync(), []string{nodeName + `="A"`})
	samples.expect(nodeName + `="A"`)
	samples.expect(nodeName + `="A"`)
}

func TestSuppressRedundantIsPerLeaf(t *testing.T) {
	t.Parallel()
	s := start(t)
	samples := s.stream(streamOf(&gnmi.Subscription{Path: path(link2), Mode: gnmi.SubscriptionMode_SAMPLE, SampleInterval: fast, SuppressRedundant: true}))
	samples.untilSync()
	time.Sleep(3 * gnmiserver.MinInterval) // for an unwanted sample to be sent
	s.change(func(d *deviceState) { d.packets = 3 })
	samples.expect(link2 + "/state/counters/packets=3")
	s.delete(link2)
	samples.expect("-" + link2)
}

func TestHeartbeat(t *testing.T) {
	t.Parallel()
	s := start(t)
	for _, mode := range []gnmi.SubscriptionMode{gnmi.SubscriptionMode_SAMPLE, gnmi.SubscriptionMode_ON_CHANGE} {
		beats := s.stream(streamOf(&gnmi.Subscription{Path: path(tv + "/config"), Mode: mode, SuppressRedundant: true, HeartbeatInterval: 2 * fast}))
		all := beats.untilSync()
		beats.expect(all...)
		beats.expect(all...)
	}
}

func TestTargetDefined(t *testing.T) {
	t.Parallel()
	s := start(t)
	const counter = link2 + "/state/counters/packets=0"
	mixed := s.stream(streamOf(&gnmi.Subscription{Path: path(link2), SampleInterval: fast}, &gnmi.Subscription{Path: path(nodeName), SampleInterval: fast}))
	mixed.untilSync()
	mixed.expect(counter)
	mixed.expect(counter)
	event := func() []string {
		for {
			if got := mixed.next(); got[0] != counter {
				return got
			}
		}
	}
	s.setLink(true)
	expect.Equal(t, event(), []string{link2 + `/state/oper-status="down"`})
	s.delete(link2)
	expect.Equal(t, event(), []string{"-" + link2})
	time.Sleep(3 * gnmiserver.MinInterval) // for an unwanted sample to be sent
	s.update(nodeName, `"B"`)
	mixed.expect(nodeName + `="B"`)
}

func TestLargeDataComesInSmallMessages(t *testing.T) {
	s := start(t)
	trees := manyTrees(2000, `["B"]`)
	for i := range trees {
		trees[i] = strings.Replace(trees[i], "tree-", strings.Repeat("x", 240), 1)
	}
	s.loadTrees(trees)
	got := s.stream(inMode(gnmi.SubscriptionList_ONCE, "/mrh/trees")).untilSync()
	expect.Equal(t, len(got), 2002*11)
	expect.Equal(t, len(strings.Join(got, "")) > 4<<20, true)
}

func TestSubscribeRefusals(t *testing.T) {
	s := start(t)
	for i, c := range []struct {
		req  *gnmi.SubscribeRequest
		code codes.Code
	}{
		{poll, codes.InvalidArgument},
		{subscribe(streamOf()), codes.InvalidArgument},
		{subscribe(inMode(9, tv)), codes.InvalidArgument},
		{subscribe(streamOf(&gnmi.Subscription{Mode: 9})), codes.InvalidArgument},
		{subscribe(streamOf(&gnmi.Subscription{Mode: gnmi.SubscriptionMode_SAMPLE, SampleInterval: fast - 1})), codes.InvalidArgument},
		{subscribe(streamOf(&gnmi.Subscription{HeartbeatInterval: 1})), codes.InvalidArgument},
		{subscribe(onChange("/mrh/trees/tree[id=1]")), codes.InvalidArgument},
		{subscribe(onChange("/nothing")), codes.Unimplemented},
		{subscribe(&gnmi.SubscriptionList{Subscription: []*gnmi.Subscription{{}}, Encoding: gnmi.Encoding_ASCII}), codes.Unimplemented},
		{subscribe(onChange(slices.Repeat([]string{tv}, gnmiserver.MaxPaths+1)...)), codes.ResourceExhausted},
	} {
		t.Run(fmt.Sprint(i), func(t *testing.T) { refused(t, s.open(c.req).end(), c.code) })
	}
	for _, second := range []*gnmi.SubscribeRequest{poll, subscribe(onChange(tv))} {
		changes := s.stream(onChange(tv))
		expect.NoError(t, changes.Send(second))
		refused(t, changes.end(), codes.InvalidArgument)
	}
}

func TestSubscriptionLimit(t *testing.T) {
	s := start(t)
	var last stream
	for range gnmiserver.MaxSubscriptions {
		last = s.stream(onChange(nodeName))
		last.untilSync()
	}
	refused(t, s.stream(onChange(nodeName)).end(), codes.ResourceExhausted, "limit")
	last.cancel()
	expect.Eventually(t, "a place is free", func() bool {
		_, err := s.stream(onChange(nodeName)).Recv()
		return err == nil
	})
}

func TestStopEndsSubscriptions(t *testing.T) {
	s := start(t)
	changes := s.stream(onChange(nodeName))
	changes.untilSync()
	s.stop()
	refused(t, changes.end(), codes.Unavailable, "stopping")
}
