package netdev

import (
	"math"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
)

func TestAKeptDatapathKeepsAFlowThatAPeerCallsDisjoint(t *testing.T) {
	k, flow := testKernel(t, 1), LANFlow{Ifindex: loopback, Flow: testDatagram(false, 0).Flow()}
	var namespaces netns.Set // for the program's answers
	defer namespaces.Close()
	ns := expect.Value(namespaces.New())(t)
	expect.NoError(t, k.SetSpeaker(loopback, MAC{2, 5: 1}))
	expect.NoError(t, k.SetLAN(loopback, []MAC{host}))
	k.shared.Deadline = math.MaxUint64

	// One active claim to egress 65, as docs/reference/lans.md lays it out.
	hello := slices.Concat(slices.Repeat([]byte{0xff}, 6), host[:], []byte{0x88, 0xb5, 'M', 'R', 'H', 1, 0, 1}, make([]byte, 30),
		flowKey(flow.Flow), []byte{0, 2, 0, 16, 11: 2})
	block := []byte{0, 1, 9: 2}
	for name, c := range map[string]struct {
		rest     []byte
		forwards uint64
	}{
		"only the bit set": {nil, 0},
		"not marked":       {append([]byte{1}, block...), 0},
		"marked disjoint":  {append([]byte{0x81}, block...), 1},
	} {
		k.SetLANFlow(flow, true, 1<<1)
		expect.NoError(t, ns.Do(func() error {
			_, err := k.objects.FromCustomer.Run(&ebpf.RunOptions{Data: slices.Concat(hello, c.rest)})
			return err
		}))
		var after bpfLanFlow
		expect.NoError(t, k.objects.LanFlows.Lookup(flow.key(), &after))
		expect.Named(t, name, after.Forwards, c.forwards)
	}
}
