package netdev

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

func asRepair(header []byte) []byte { return append([]byte{packet.ProtoRouting}, header[1:]...) }

func TestWrappingAndUnwrapping(t *testing.T) {
	const flags = unix.BPF_F_TEST_SKB_CHECKSUM_COMPLETE
	k, payload := testKernel(t, 10), bytes.Repeat([]byte{7}, 61)
	check := func(what string, in []byte, wantVerdict uint32, want []byte) {
		t.Helper()
		for _, summed := range []uint32{0, flags} {
			verdict, got, err := k.try(in, summed)
			if summed != 0 && errors.Is(err, unix.EINVAL) {
				return // a test run can sum a frame only since Linux 6.11
			}
			if err != nil || verdict != wantVerdict || !bytes.Equal(got, want) {
				t.Errorf("%s, flags %d: verdict %d, %v:\n%x, not\n%x", what, summed, verdict, err, got, want)
			}
		}
	}
	const consumed = 2 // TC_ACT_SHOT: a wrapped copy leaves as a clone
	in, repair := numbered(1, 16), numbered(2, MaxRepairHeader)
	failed, next := fib.Copy{Port: 1, Header: numbered(3, 24)}, fib.Copy{Port: 2, Header: numbered(4, 24)}
	expect.NoError(t, k.SetRepair(failed.Port, fib.Copy{Port: 5, Header: repair}))
	expect.NoError(t, k.SetAdjacency(failed.Port, adjacencyOf(failed.Port))) // which keeps the repair

	k.learn(in, failed)
	check("a copy for the link", arriving(in, payload), consumed, leaving(fib.Copy{Port: 5, Header: slices.Concat(asRepair(repair), failed.Header)}, payload))
	k.learn(numbered(5, 16), failed, next)
	check("the copy after it", arriving(numbered(5, 16), payload), redirected, leaving(next, payload))
	wrapped := fib.Copy{Port: failed.Port, Header: asRepair(failed.Header)}
	k.learn(asRepair(in), wrapped)
	check("a copy that is wrapped already", arriving(asRepair(in), payload), redirected, leaving(wrapped, payload))
	expect.NoError(t, k.SetRepair(failed.Port, fib.Copy{}))
	check("a copy after the repair", arriving(in, payload), redirected, leaving(failed, payload))

	end := asRepair(numbered(6, 32))
	k.learnDecision(end, fib.Decision{Deliver: true})
	check("the end of a backup path", arriving(slices.Concat(end, in), payload), redirected, arriving(in, payload))
	for what, rest := range map[string][]byte{"two levels": slices.Concat(end, in), "another routing type": {41, 0, 4, 7: 0}} {
		frame := arriving(slices.Concat(end, rest), payload)
		check(what, frame, punted, frame)
	}
}
