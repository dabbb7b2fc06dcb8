package netdev

import (
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func TestTheProgramForPreemptibleKernelsTakesAndGivesBackItsWorkspace(t *testing.T) {
	k, spec := testKernel(t, 10), expect.Value(datapathSpec())(t)
	expect.NoError(t, spec.Variables[bpfVarIsPreemptible].Set(true))
	var preemptible bpfObjects
	expect.NoError(t, spec.LoadAndAssign(&preemptible, &ebpf.CollectionOptions{
		MapReplacements: map[string]*ebpf.Map{bpfMapShared: k.objects.Shared, bpfMapChunks: k.objects.Chunks},
	}))
	defer preemptible.Close()
	k.learn(numbered(1, 16), fib.Copy{Port: 1, Header: numbered(2, 16)})
	run := func() uint32 {
		return expect.Value(preemptible.FromCore.Run(&ebpf.RunOptions{Data: arriving(numbered(1, 16), nil)}))(t)
	}
	for range 10 {
		expect.Named(t, "the verdict", run(), redirected)
	}
	for cpu := range preemptible.Workspace.MaxEntries() {
		expect.NoError(t, preemptible.Workspace.Put(cpu, slices.Repeat([]byte{1}, int(preemptible.Workspace.ValueSize()))))
	}
	expect.Named(t, "the verdict while another run has the workspace", run(), punted)
}
