package netdev

import (
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/pluginbpf"
)

func TestEachCallChainFitsTheStackOfTheOldestKernel(t *testing.T) {
	for name, program := range expect.Value(loadBpf())(t).Programs {
		stack := pluginbpf.StackOf(program.Instructions)
		if own, all := stack.Frame(name), stack.Deepest(name); all <= own && name != bpfProgProbeUnmarking || all > pluginbpf.MaxStack {
			t.Errorf("%s takes %d bytes of stack, and %d with its calls", name, own, all)
		}
		if name == bpfProgFromCore && stack.Frame(name) > pluginbpf.CallerStack {
			t.Errorf("%s leaves a forwarder too little of the stack: it takes %d bytes", name, stack.Frame(name))
		}
	}
}
