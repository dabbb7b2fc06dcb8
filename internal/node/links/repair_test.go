//go:build linux

package links

import (
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
)

func TestAHoldDownDoublesUntilTheLinkIsStable(t *testing.T) {
	var h health
	now := time.Now()
	flap := func() time.Duration {
		h.observe(false, now)
		h.observe(true, now)
		return h.heldUntil.Sub(now)
	}
	expect.Named(t, "a link's first rise", flap(), 0)
	for _, times := range []time.Duration{1, 2, 4, 8, 16, 32, 32} {
		expect.Equal(t, flap(), times*minHoldDown)
	}
	now = h.heldUntil.Add(stableAfter)
	expect.Equal(t, flap(), minHoldDown)
}

func TestALinkIsRepairedAtOnceAndHeldDownUnlessItIsTheOnlyWay(t *testing.T) {
	n := newTestNode(t)
	backup := fib.Copy{Port: 2, Header: make([]byte, 8)}
	n.backups = map[fib.Port]*compile.Backup{1: {Copy: backup}, 2: {Reason: "none"}}
	check := func(repairs forward.Repairs, status gen.E_Mrh_OperStatus) {
		t.Helper()
		expect.Equal(t, n.resolve(t).Status, status)
		expect.Equal(t, len(n.datapath.repairs), len(repairs))
		expect.Equal(t, n.datapath.repairs[1], repairs[1])
	}
	check(nil, gen.Mrh_OperStatus_up)

	n.DeviceDown(1)
	expect.Equal(t, n.datapath.repairs, forward.Repairs{1: backup})

	n.health[1].hold = time.Hour
	check(forward.Repairs{1: backup}, gen.Mrh_OperStatus_down) // although the device has its carrier
	n.stack.setCarrier("eth2", false)
	check(nil, gen.Mrh_OperStatus_up)
	n.stack.setCarrier("eth2", true)
	check(forward.Repairs{1: backup}, gen.Mrh_OperStatus_down)
}
