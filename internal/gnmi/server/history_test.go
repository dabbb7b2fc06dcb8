package server_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
)

func stored(numbers ...uint64) (extensions []*gnmi_ext.Extension) {
	for _, number := range numbers {
		extensions = append(extensions, extension.Stored(number))
	}
	return extensions
}

// history returns the node's name in each stored configuration, with ! after an urgent one.
func (t *target) history() string {
	t.Helper()
	var names []string
	for _, r := range t.server.History() {
		name := expect.Value(t.client.GetStored(t.Context(), r.Number))(t).Child("mrh", "node", "config", "name").Value()
		if r.Urgent {
			name += "!"
		}
		names = append(names, name)
	}
	return strings.Join(names, " ")
}

func TestHistoryHasOnlyWhatTookEffectForGood(t *testing.T) {
	on := setup{stateDir: t.TempDir()}
	s := startWith(t, on)
	s.update(nodeName, `"B"`)
	s.update(nodeName, `"B"`)
	expect.NoError(t, s.set(begin("c", 0)))
	expect.NoError(t, s.set(cancel("c")))
	s.change(func(d *deviceState) { d.commitErr = errors.New("the kernel refuses") })
	refused(t, s.set(&gnmi.SetRequest{Update: updates(nodeName, `"never"`)}), codes.Internal)
	s.change(func(d *deviceState) { d.commitErr = nil })
	expect.Equal(t, s.history(), "A B")

	expect.NoError(t, s.set(begin("c", 0)))
	s.urgently(tvEgresses, `["B"]`)
	expect.NoError(t, s.set(confirm("c")))
	s.urgently(nodeName, `"C"`)
	s.stop()
	expect.Equal(t, startWith(t, on).history(), "A B trial C!")
}

func TestRestore(t *testing.T) {
	s := startWith(t, setup{stateDir: t.TempDir()})
	first := s.server.Config().String()
	s.delete(tv)
	s.update(nodeName, `"B"`, "/mrh/node/config/core-mtu", "1400")
	kept := s.snapshot().config.Trees[0]

	expect.NoError(t, s.set(&gnmi.SetRequest{Extension: stored(1)}))
	expect.Equal(t, s.server.Config().String(), first)
	expect.Named(t, "an unchanged tree is not compiled again", s.snapshot().config.Trees[0] == kept, true)
	expect.Equal(t, s.history(), "A A B A")
	expect.Contains(t, s.logged(), "RESTORE 1")

	// A restore can be a commit, and can have operations.
	trial := begin("c", 0)
	trial.Extension = append(trial.Extension, stored(3)...)
	expect.NoError(t, s.set(trial))
	expect.Equal(t, s.value("/mrh/node/config/core-mtu")+s.value(nodeName), `1400"trial"`)
	refused(t, s.set(&gnmi.SetRequest{Extension: stored(1)}), codes.FailedPrecondition)
	refused(t, s.set(&gnmi.SetRequest{Extension: append(confirm("c").Extension, stored(1)...)}), codes.InvalidArgument)
	expect.NoError(t, s.set(cancel("c")))
	expect.Equal(t, s.server.Config().String(), first)
}

func TestStoredConfigurationRefusals(t *testing.T) {
	s, memoryOnly := startWith(t, setup{stateDir: t.TempDir()}), start(t)
	garbled := stored(1)
	garbled[0].GetRegisteredExt().Msg = []byte("mrh-nos:stored ../x")
	for _, c := range []struct {
		on         *target
		extensions []*gnmi_ext.Extension
		code       codes.Code
		cause      string
	}{
		{s, stored(2), codes.NotFound, "configuration 2 is not in the history"},
		{s, stored(1, 1), codes.InvalidArgument, "one stored configuration"},
		{s, garbled, codes.InvalidArgument, "../x"},
		{memoryOnly, stored(1), codes.NotFound, "no state directory"},
	} {
		_, err := c.on.get(&gnmi.GetRequest{Extension: c.extensions})
		refused(t, err, c.code, c.cause)
		refused(t, c.on.set(&gnmi.SetRequest{Extension: c.extensions}), c.code, c.cause)
	}
	_, err := s.get(&gnmi.GetRequest{Type: gnmi.GetRequest_STATE, Extension: stored(1)})
	refused(t, err, codes.InvalidArgument, "STATE")
}

func TestLastChangeAndPendingCommit(t *testing.T) {
	s := start(t)
	_, found := s.server.LastChange()
	expect.Named(t, "a change before any Set", found, false)
	var last time.Time
	for i, c := range []struct {
		req     *gnmi.SetRequest
		changes bool
		pending time.Duration
	}{
		{&gnmi.SetRequest{Delete: paths(tv)}, true, 0},
		{&gnmi.SetRequest{Delete: paths(tv)}, false, 0},
		{begin("c", time.Hour), true, time.Hour},
		{reschedule("c", 3*time.Hour), false, 3 * time.Hour},
		{cancel("c"), true, 0},
		{begin("c", time.Hour), true, time.Hour},
		{confirm("c"), false, 0},
	} {
		expect.NoError(t, s.set(c.req))
		change, _ := s.server.LastChange()
		expect.Named(t, fmt.Sprint("a change at step ", i), change.Time.After(last), c.changes)
		expect.Equal(t, change.User, "local")
		last = change.Time
		pending, found := s.server.Pending()
		if expect.Named(t, fmt.Sprint("a commit at step ", i), found, c.pending > 0); found {
			expect.Equal(t, time.Until(pending.Deadline).Round(time.Hour), c.pending)
		}
	}
}
