//go:build linux

package lan

import (
	"encoding/hex"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

func treeTo(indexes ...sdk.NodeIndex) Reach {
	r := Reach{Rank: 16, Indexes: indexes}
	for _, i := range indexes {
		r.Egresses |= 1 << (i % 64)
	}
	return r
}

func claimTo(indexes ...sdk.NodeIndex) claim {
	r := treeTo(indexes...)
	return claim{Key: inbound, state: claimActive, reach: r, egresses: newEgressSet(r)}
}

func TestIngressesCompeteOnlyForTheSameEgress(t *testing.T) {
	s := newSimulation(t, 2)
	one, other := s.routers[0], s.routers[1]
	active := func(a, b Reach) (n int) {
		one.tree, other.tree = a, b
		s.stream(time.Second, inbound, s.routers...)
		for _, r := range s.routers {
			if r.flows[inbound].role == Active {
				n++
			}
		}
		return n
	}
	expect.Named(t, "1 and 65", active(treeTo(1), treeTo(65)), 2)
	expect.Named(t, "the claim is marked for a kept datapath", one.isDisjoint(one.flows[inbound].claim(inbound)), true)
	expect.Named(t, "65 becomes 1", active(treeTo(1), treeTo(1)), 1)
	expect.Named(t, "1 becomes 129", active(treeTo(129), treeTo(1)), 2)
	expect.Named(t, "beside a router that has only the bit set", active(treeTo(129), Reach{Egresses: 2, Rank: 16}), 1)
}

func TestEgressSetsAreExactAcrossTheWire(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 100 {
		var claims, heard []claim
		for range 40 {
			indexes := make([]sdk.NodeIndex, 1+random.IntN(100))
			for i := range indexes {
				indexes[i] = sdk.NodeIndex(1 + random.IntN(4095))
			}
			slices.Sort(indexes)
			claims = append(claims, claimTo(slices.Compact(indexes)...))
		}
		for _, h := range (&election{unsent: slices.Clone(claims)}).hellos() {
			frame := h.marshal(broadcast)
			if len(frame) > packet.EthernetLen+packet.MinIPv6MTU {
				t.Fatalf("a hello has %d bytes", len(frame))
			}
			heard = append(heard, expect.Value(parseHello(frame))(t).claims...)
		}
		for i, c := range claims {
			shared := slices.ContainsFunc(c.reach.Indexes, func(n sdk.NodeIndex) bool { return slices.Contains(claims[0].reach.Indexes, n) })
			expect.Equal(t, claims[0].competesWith(heard[i]), shared)
		}
	}
}

func TestEgressesFollowTheClaimsAsTheManualSays(t *testing.T) {
	marked := claimTo(1, 2, 129)
	marked.disjoint = true
	frame := (&hello{claims: []claim{marked, {Key: outbound}}}).marshal(broadcast)
	const want = "82" + "00" + "0000" + "0000000000000006" + "0002" + "0000000000000002"
	start := len(frame) - len(want)/2
	expect.Equal(t, hex.EncodeToString(frame[start:]), want)
	for n := start; n < len(frame); n++ {
		expect.Named(t, "a set that is cut short", expect.Value(parseHello(frame[:n]))(t).claims[0].egresses, "")
	}
}
