//go:build linux

package lan

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

var (
	testFlow = fib.Flow{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("239.1.1.1")}
	inbound  = Key{testFlow, In}
	outbound = Key{testFlow, Out}
)

// A simulation is routers on one LAN, on a clock that steps by milliseconds.
type simulation struct {
	t       *testing.T
	now     time.Time
	routers []*router
	// forwarded counts how often each numbered packet was forwarded, by any router.
	forwarded map[int]int
	sent      int
}

// A router is an election and its datapath.
type router struct {
	*election
	lan  *simulation
	tree Reach
	// cut loses all its frames, and delay is how long those to it take.
	cut      bool
	delay    time.Duration
	arriving []arrivingFrame

	elections bool
	peerMACs  []netdev.MAC
	entries   map[Key]*entry
	news      []Key
	forwarded int
}

type arrivingFrame struct {
	at    time.Time
	frame []byte
}

type entry struct {
	verdict Verdict
	packets uint64
	held    []int

	peerPackets uint64
}

// newSimulation returns routers that have found each other.
func newSimulation(t *testing.T, routers int) *simulation {
	s := &simulation{t: t, now: time.Unix(1e9, 0), forwarded: map[int]int{}}
	for range routers {
		s.addRouter()
	}
	s.run(time.Second)
	return s
}

func (s *simulation) addRouter() *router {
	r := &router{lan: s, tree: Reach{Egresses: 1, Rank: 16}, delay: time.Millisecond, elections: true, entries: map[Key]*entry{}}
	r.election = newElection(r, func(fib.Flow) Reach { return r.tree }, 1<<32-3) // soon wraps
	s.routers = append(s.routers, r)
	r.setDevice(s.now, Device{MAC: netdev.MAC{2, 5: byte(len(s.routers))}, Up: true})
	return r
}

func (s *simulation) run(d time.Duration) {
	for end := s.now.Add(d); s.now.Before(end); s.now = s.now.Add(time.Millisecond) {
		for _, r := range s.routers {
			for len(r.arriving) > 0 && !r.arriving[0].at.After(s.now) {
				_ = r.hear(s.now, expect.Value(parseHello(r.arriving[0].frame))(s.t)) // limits have tests of their own
				r.arriving = r.arriving[1:]
				r.step()
			}
			// As a Speaker does, so that a timer that wake forgets fails a test.
			if len(r.news) > 0 || !r.wake().After(s.now) {
				r.step()
			}
		}
	}
}

func (r *router) step() {
	for _, h := range r.advance(r.lan.now) {
		for _, other := range r.lan.routers {
			if other != r && !r.cut && !other.cut {
				other.arriving = append(other.arriving, arrivingFrame{r.lan.now.Add(other.delay), h.marshal(broadcast)})
			}
		}
	}
}

// stream gives some routers a packet every 10 ms, and returns how many of those were lost and doubled.
func (s *simulation) stream(d time.Duration, key Key, to ...*router) (lost, doubled int) {
	first := s.sent
	for range d / (10 * time.Millisecond) {
		for _, r := range to {
			r.receive(key, s.sent)
		}
		s.sent++
		s.run(10 * time.Millisecond)
	}
	return s.faultsSince(first)
}

func (s *simulation) faultsSince(first int) (lost, doubled int) {
	for packet := first; packet < s.sent; packet++ {
		lost, doubled = lost+max(1-s.forwarded[packet], 0), doubled+max(s.forwarded[packet]-1, 0)
	}
	return lost, doubled
}

// activeAndStandby starts a stream through the two routers.
func (s *simulation) activeAndStandby(key Key) (active, standby *router) {
	s.t.Helper()
	if lost, doubled := s.stream(time.Second, key, s.routers...); lost+doubled > 0 {
		s.t.Fatalf("%d lost and %d doubled at the start", lost, doubled)
	}
	i := slices.IndexFunc(s.routers, func(r *router) bool { return r.flows[key].role == Active })
	return s.routers[i], s.routers[1-i]
}

func (r *router) receive(key Key, packet int) {
	if !r.elections {
		r.forward(packet)
		return
	}
	e := r.entries[key]
	if e == nil {
		e = new(entry)
		r.entries[key], r.news = e, append(r.news, key)
	}
	switch e.packets++; e.verdict {
	case Hold:
		e.held = append(e.held, packet)
	case Forward:
		r.forward(packet)
	}
}

func (r *router) forward(packets ...int) {
	for _, p := range packets {
		if r.forwarded++; !r.cut {
			r.lan.forwarded[p]++
		}
	}
}

func (r *router) SetPeers(peers []netdev.MAC, elections bool) {
	if r.peerMACs, r.elections = peers, elections; !elections {
		for _, e := range r.entries {
			r.forward(e.held...)
		}
		clear(r.entries)
		r.news = nil
	}
}

func (r *router) NewFlows() (keys []Key) {
	keys, r.news = r.news, nil
	return keys
}

func (*router) Flush() {}

func (*router) HasNewFlows() <-chan struct{} { return nil }

func (r *router) SetVerdict(key Key, v Verdict) {
	if e := r.entries[key]; e != nil && v == Forward {
		r.forward(e.held...)
	}
	if r.entries[key] = (&entry{verdict: v}); v == Hold {
		delete(r.entries, key)
	}
}

func (r *router) Packets(key Key) uint64 {
	if e := r.entries[key]; e != nil {
		return e.packets
	}
	return 0
}

func (r *router) PeerPackets(key Key) uint64 {
	if e := r.entries[key]; e != nil {
		return e.peerPackets
	}
	return 0
}
