package server_test

import (
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/store"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

const tvEgresses = tv + "/config/egresses"

func (t *target) urgently(pairs ...string) {
	t.Helper()
	expect.NoError(t, t.set(&gnmi.SetRequest{Update: updates(pairs...), Extension: []*gnmi_ext.Extension{extension.Urgent()}}))
}

// A disk is a store that can be full, or slow.
type disk struct {
	*store.Store
	full   atomic.Bool
	onSave atomic.Pointer[func()]
}

func newDisk(t *testing.T) *disk {
	d := &disk{Store: expect.Value(store.Open(t.TempDir(), yangconv.Schema()))(t)}
	t.Cleanup(func() { d.Close() })
	return d
}

func (d *disk) Save(config *datatree.Node, change store.Change) error {
	if wait := d.onSave.Load(); wait != nil {
		(*wait)()
	}
	if d.full.Load() {
		return syscall.ENOSPC
	}
	return d.Store.Save(config, change)
}

func (d *disk) config() *datatree.Node {
	config, _ := d.Config()
	return config
}

func TestARollbackKeepsUrgentSets(t *testing.T) {
	on := setup{stateDir: t.TempDir()}
	s := startWith(t, on)
	trial := begin("c", 0)
	trial.Update = append(trial.Update, updates("/mrh/trees/tree[name=new]/config/group", `"232.9.9.9"`)...)
	expect.NoError(t, s.set(trial))
	s.urgently(tvEgresses, `["B"]`, "/mrh/trees/tree[name=new]/config/egresses", `["B"]`, "/mrh/nift/entry[index=2]/config/link", "2")
	expect.NoError(t, s.set(cancel("c")))
	for range 2 {
		expect.Equal(t, s.value(nodeName), `"A"`)
		expect.Equal(t, s.value(tvEgresses), `["B"]`)
		expect.Equal(t, s.value("/mrh/nift/entry[index=2]/config/link"), "2")
		expect.Equal(t, s.value("/mrh/trees/tree[name=new]"), "absent")
		s.stop()
		s = startWith(t, on)
	}
}

func TestAnUrgentSetThatDependsOnACommitGoesWithIt(t *testing.T) {
	s := start(t)
	trial := begin("c", 0)
	trial.Update = updates("/mrh/domain/nodes/node[name=D]/config/index", "4")
	expect.NoError(t, s.set(trial))
	s.urgently(tvEgresses, `["D"]`)
	expect.NoError(t, s.set(cancel("c")))
	expect.Equal(t, s.value(tvEgresses), `["B","C"]`)
}

func TestAnUrgentSetIsStoredOnceTheDiskHasRoom(t *testing.T) {
	d := newDisk(t)
	s := startWith(t, setup{store: d})
	d.full.Store(true)
	s.urgently(tvEgresses, `["B"]`)
	expect.Equal(t, s.value(tvEgresses), `["B"]`)
	// An ordinary Set is on disk when it is answered, even one that changes nothing.
	refused(t, s.set(&gnmi.SetRequest{Update: updates(tvEgresses, `["B"]`)}), codes.ResourceExhausted)
	d.full.Store(false)
	expect.Eventually(t, "it is stored", func() bool { return d.config() == s.server.Config() })
}

func TestAnUrgentSetPassesAnOrdinaryOneThatWaits(t *testing.T) {
	for _, waitsFor := range []string{"disk", "plugin"} {
		t.Run(waitsFor, func(t *testing.T) {
			d := newDisk(t)
			s := startWith(t, setup{store: d})
			waiting, resume, answer := make(chan struct{}), make(chan struct{}), make(chan error)
			wait := sync.OnceFunc(func() { close(waiting); <-resume })
			if waitsFor == "disk" {
				d.onSave.Store(&wait)
			} else {
				s.change(func(d *deviceState) { d.onStart = wait })
			}
			go func() { answer <- s.set(&gnmi.SetRequest{Update: updates(nodeName, `"slow"`)}) }()
			<-waiting
			s.urgently(tvEgresses, `["B"]`)
			expect.Equal(t, s.value(nodeName), `"A"`)
			close(resume)
			expect.NoError(t, <-answer)
			expect.Equal(t, d.config().Child("mrh", "node", "config", "name").Value(), "slow")
			expect.Equal(t, s.value(nodeName), `"slow"`)
			expect.Equal(t, s.value(tvEgresses), `["B"]`)
		})
	}
}

func TestASetFailsOnTheValueThatItsConditionForbids(t *testing.T) {
	s := start(t)
	rename := func(unless string) error {
		return s.set(&gnmi.SetRequest{Update: updates(nodeName, `"Z"`), Extension: []*gnmi_ext.Extension{extension.Unless(nodeName, unless)}})
	}
	expect.Equal(t, status.Code(rename("A")), codes.Aborted)
	expect.Equal(t, s.value(nodeName), `"A"`)
	expect.NoError(t, rename("B"))
	expect.Equal(t, s.value(nodeName), `"Z"`)
}
