package netdev

import (
	"net/netip"
	"testing"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func TestOneFullClaimReplacesAnother(t *testing.T) {
	k, header := testKernel(t, 10), numbered(1, 16)
	k.learn(header, fib.Copy{Port: 1, Header: header})
	forwards := func(to netip.Addr) bool {
		verdict, _, err := k.try(mrhFrame(Adjacency{Destination: to}, upstream, 9, header, nil), 0)
		expect.NoError(t, err)
		return verdict == redirected
	}
	next, previous := netip.MustParseAddr("fd00:1::"), upstream
	for range 2 {
		c := Claim{RoutingTypes: []uint8{testType}}
		for range MaxClaimedAddresses {
			c.Addresses, next = append(c.Addresses, next), next.Next()
		}
		expect.NoError(t, k.SetClaim(c))
		expect.Named(t, "the last address is claimed", forwards(next.Prev()), true)
		expect.Named(t, "an earlier address is claimed", forwards(previous), false)
		previous = next.Prev()
	}
}
