package gnmiserver_test

import (
	"fmt"
	"maps"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/mrh-nos/mrh-nos/internal/gnmiclient"
)

// A replica is what a subscriber knows.
type replica struct {
	mu     sync.Mutex
	leaves map[string]string
}

func (r *replica) apply(lines []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, line := range lines {
		if gone, isDelete := strings.CutPrefix(line, "-"); isDelete {
			maps.DeleteFunc(r.leaves, func(leaf, _ string) bool { return leaf == gone || strings.HasPrefix(leaf, gone+"/") })
		} else {
			at := strings.LastIndex(line, "=")
			r.leaves[line[:at]] = line[at+1:]
		}
	}
}

func (r *replica) follow(s stream) {
	for reply, err := s.Recv(); err == nil; reply, err = s.Recv() {
		r.apply(lines(reply.GetUpdate()))
	}
}

func (r *replica) equals(other *replica) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Equal(r.leaves, other.leaves)
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // empties sync.Pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// onItsOwnConnection subscribes as a separate client would.
func (t *target) onItsOwnConnection(list *gnmi.SubscriptionList) stream {
	other := *t
	other.gnmi = gnmi.NewGNMIClient(dial(t, t.addresses[0], gnmiclient.Options{}).Conn())
	return other.stream(list)
}

func TestHundredSubscribersConverge(t *testing.T) {
	s := start(t)
	var readers sync.WaitGroup
	t.Cleanup(readers.Wait)
	replicas := make([]*replica, 100)
	for i := range replicas {
		replicas[i] = &replica{leaves: map[string]string{}}
	}
	for i, r := range replicas[1:] {
		list := onChange([]string{"/", "/mrh", "/mrh/*"}[i%3])
		list.Subscription[0].Mode, list.Subscription[0].SampleInterval = gnmi.SubscriptionMode(i/3%3), 5*fast
		changes := s.onItsOwnConnection(list)
		readers.Go(func() { r.follow(changes) })
	}
	stalled := s.onItsOwnConnection(streamOf(&gnmi.Subscription{Mode: gnmi.SubscriptionMode_SAMPLE}))

	var writers sync.WaitGroup
	for w := range 4 {
		writers.Go(func() {
			for i := range 50 {
				tree := fmt.Sprintf("/mrh/trees/tree[name=w%d-%d]", w, i%5)
				req := &gnmi.SetRequest{Update: updates(tree+"/config/group", fmt.Sprintf(`"232.3.%d.%d"`, w, i))}
				if i%7 == 0 {
					req = &gnmi.SetRequest{Delete: paths(tree)}
				}
				if err := s.set(req); err != nil {
					t.Error(err)
				}
				s.change(func(d *deviceState) { d.packets++ })
				s.setLink(i%2 == 0)
			}
		})
	}
	writers.Wait()
	// No writer's change was lost to another's: each has 4 trees left, as the 50th Set deletes one.
	equal(t, len(s.snapshot().config.Trees), 2+4*4)

	final := &replica{leaves: map[string]string{}}
	final.apply(s.stream(inMode(gnmi.SubscriptionList_ONCE, "/")).untilSync())
	for i, r := range replicas[1:] {
		eventually(t, fmt.Sprint("subscriber ", i, " has the final data"), func() bool { return r.equals(final) })
	}
	readers.Go(func() { replicas[0].follow(stalled) })
	eventually(t, "the stalled subscriber catches up", func() bool { return replicas[0].equals(final) })
}

func TestStalledSubscriberHoldsBoundedMemory(t *testing.T) {
	s := start(t)
	const option = "/mrh/schemes/scheme[name=s]/options/option[name=o%d]/config/value"
	s.onItsOwnConnection(onChange("/mrh/schemes")).untilSync()
	healthy := s.stream(onChange("/mrh/schemes/scheme/options/option[name=o0]/config/value"))
	healthy.untilSync()
	before := liveHeap()
	// Some 50 MB of updates, were they queued.
	for round := range 400 {
		var pairs []string
		for i := range 64 {
			pairs = append(pairs, fmt.Sprintf(option, i), fmt.Sprintf(`"%01000d"`, round))
		}
		s.update(pairs...)
		healthy.expect(pairs[0] + "=" + pairs[1])
	}
	// The client's own receive window, of up to 16 MB, counts too.
	if grown := liveHeap() - before; grown > 20<<20 {
		t.Errorf("the heap grew by %d MB", grown>>20)
	}
	s.stop() // does not wait for the stalled one
}
