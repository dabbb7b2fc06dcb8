//go:build linux

package e2e

import (
	"slices"
	"syscall"
	"testing"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func TestLowMemoryNodesCarryEveryScheme(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		file := harness.File(t, "lab.yaml", threeCities+"trees: [{name: tv, ingress: paris, group: 239.1.1.1, egresses: [cologne]}]")
		l := harness.StartLab(t, file, lab.Options{Datapath: datapath, LowMemory: true})
		state := func(scheme string) *gen.Mrh_Mrh_Schemes_Scheme_State {
			return l.Get(t, "brussels", "/mrh/schemes/scheme/state").GetSchemes().GetScheme(scheme).GetState()
		}
		s, pid := l.Stream(t, "paris", group4), state("rbs").GetPid()
		expect.Equal(t, state("rbs").GetPlugin(), "rbs")
		for _, scheme := range schemes() {
			expect.Named(t, "the process of "+scheme, state(scheme).GetPid(), pid)
			if datapath == forward.Kernel {
				expect.Contains(t, state(scheme).GetInKernelReason(), "first packet")
			}
			l.Set(t, "paris", harness.Update("/mrh/trees/tree[name=tv]/config/scheme", `"`+scheme+`"`))
			// Nothing is lost while the forwarder is loaded.
			expect.Eventually(t, scheme+" is in the kernel", func() bool {
				s.Deliver(t, 20, "cologne")
				return datapath != forward.Kernel || state(scheme).GetInKernel()
			})
			s.Deliver(t, 20, "cologne")
		}
		expect.NoError(t, syscall.Kill(int(pid), syscall.SIGKILL))
		expect.Eventually(t, "the plugins run again", func() bool { return !slices.Contains([]uint32{0, pid}, state("linkno").GetPid()) })
		s.Deliver(t, 20, "cologne")
	})
}
