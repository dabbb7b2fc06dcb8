//go:build linux

package cabled_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const roundInterval = 20 * time.Millisecond

// A delivery is a group's datagrams from one site's sender at one site's listener.
type delivery struct{ from, to, group string }

// rounds sends a datagram from each site to each group in every round, and counts what each LAN carries.
type rounds struct {
	sites, groups []string
	taps          map[string]*harness.Tap
	started       atomic.Int64
	copies        map[int]map[delivery]int // by round
}

func startRounds(t *testing.T, m *mesh, groups []string) *rounds {
	r := &rounds{sites: m.sites, groups: groups, taps: map[string]*harness.Tap{}, copies: map[int]map[delivery]int{}}
	senders := map[*traffic.Sender]byte{}
	for _, site := range m.sites {
		r.taps[site] = m.Tap(t, site+"-listener:eth0")
		for _, group := range groups {
			senders[m.Stream(t, group, site+"-sender:eth0").Sender] = site[0]
		}
	}
	done := make(chan struct{})
	t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		for ; t.Context().Err() == nil; time.Sleep(roundInterval) {
			r.started.Add(1)
			for sender, site := range senders {
				if _, err := sender.Conn.Write(append(sender.Next(), site)); err != nil {
					t.Error("sending:", err)
					return
				}
			}
		}
	}()
	return r
}

// check waits for n new rounds, and describes each delivery whose number of copies was ever wrong.
func (r *rounds) check(t *testing.T, n int, wanted func(delivery) int) (faults []string) {
	const inFlight = 5 // rounds
	clear(r.copies)
	first := int(r.started.Load())
	for int(r.started.Load()) < first+n+inFlight && !t.Failed() {
		time.Sleep(roundInterval)
	}
	r.count()
	for _, from := range r.sites {
		for _, to := range r.sites {
			for _, group := range r.groups {
				d, got := delivery{from, to, group}, make([]int, n)
				for i := range got {
					got[i] = r.copies[first+i][d]
				}
				if want := wanted(d); slices.ContainsFunc(got, func(copies int) bool { return copies != want }) {
					faults = append(faults, fmt.Sprintf("%s from %s to %s: got %v copies, want %v", group, from, to, got, want))
				}
			}
		}
	}
	return faults
}

func (r *rounds) count() {
	for site, tap := range r.taps {
		for _, frame := range tap.DrainAll() {
			p := harness.Parse(frame)
			udp, ok := p.Layer(layers.LayerTypeUDP).(*layers.UDP)
			if !ok || udp.DstPort != traffic.Port {
				continue
			}
			group, _ := netip.AddrFromSlice(p.NetworkLayer().NetworkFlow().Dst().Raw())
			round := int(binary.BigEndian.Uint32(udp.Payload))
			if r.copies[round] == nil {
				r.copies[round] = map[delivery]int{}
			}
			r.copies[round][delivery{string(udp.Payload[len(udp.Payload)-1:]), site, group.String()}]++
		}
	}
}
