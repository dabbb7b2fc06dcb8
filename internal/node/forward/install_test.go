//go:build linux

package forward

import (
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// refusingTables answers each write with its refusal, and lists the writes.
type refusingTables struct {
	refusal error
	writes  []string
}

func (k *refusingTables) write(what string) error {
	k.writes = append(k.writes, what)
	return k.refusal
}

func (k *refusingTables) SetClaim(netdev.Claim) error                      { return k.write("claim") }
func (k *refusingTables) SetAdjacency(fib.Port, netdev.Adjacency) error    { return k.write("port") }
func (k *refusingTables) SetRangeWithMTU(fib.Range, []fib.Copy, int) error { return k.write("tree") }
func (k *refusingTables) PuntRange(fib.Range) error                        { return k.write("range") }
func (k *refusingTables) DeleteRange(fib.Range)                            { _ = k.write("no tree") }

func TestAWriteThatTheKernelRefusedIsMadeAgain(t *testing.T) {
	s := testState()
	s.Interfaces = nil
	full, empty, refused := newTestNode(t, s).view, new(view), errors.New("out of memory")
	var r kernelRecord
	for _, step := range []struct {
		name    string
		view    *view
		trees   Trees
		claim   netdev.Claim
		refusal error
		writes  []string
	}{
		{"refused", full, s.Trees, claimOf(s), refused, []string{"port", "claim", "tree"}},
		{"retried", full, nil, claimOf(s), nil, []string{"port", "claim", "tree"}},
		{"unchanged", full, nil, claimOf(s), nil, nil},
		{"removal refused", empty, Trees{fib.Flow{Group: testFlow.Group}.Range(): nil}, netdev.Claim{}, refused, []string{"claim", "no tree", "port"}},
		{"reverted", full, s.Trees, claimOf(s), nil, []string{"claim", "tree"}},
	} {
		k := &refusingTables{refusal: step.refusal}
		err := errors.Join(r.copyPorts(k, step.view, true), r.copyClaim(k, step.claim), r.copyTrees(k, step.trees), r.copyPorts(k, step.view, false))
		expect.Named(t, step.name+": failed", err != nil, step.refusal != nil)
		expect.Named(t, step.name, k.writes, step.writes)
	}
}

func TestAddressesBeyondTheLimitAreLoggedOnce(t *testing.T) {
	s := testState()
	n, log := newTestNode(t, s), new(strings.Builder)
	n.log = hclog.New(&hclog.LoggerOptions{Output: log})
	next := netip.MustParseAddr("fd00::1")
	for range netdev.MaxClaimedAddresses {
		s.LocalAddresses, next = append(s.LocalAddresses, next), next.Next()
	}
	n.install(t, s)
	n.install(t, s)
	last := next.Prev()
	expect.Equal(t, []bool{n.view.isLocal(ownAddress), n.view.isLocal(last.Prev()), n.view.isLocal(last)}, []bool{true, true, false})
	expect.Contains(t, log.String(), "too many local IPv6 addresses", "excess=1", last.String())
	expect.Equal(t, strings.Count(log.String(), "\n"), 1)
}
