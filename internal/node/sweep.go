//go:build linux

package node

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

const (
	// A sweep reads every flow's counters. So that this stays a small part of a core, a node with many flows
	// sweeps less often, unless a client has lately read the counters.
	sweepInterval, longestSweepInterval = time.Second, 10 * time.Second
	flowsPerSecond                      = 1000
)

// A sweeper keeps the flows' rates up to date, and ends the silent ones.
type sweeper struct {
	loop *loop
	// garbage shares the timer, since each wake-up counts on an idle node.
	garbage garbage
	// readAt is when counters of flows or ranges were last read, in Unix seconds.
	readAt  atomic.Int64
	traffic atomic.Pointer[rangeTraffic]
}

// rangeTraffic is what has entered each dynamic range, through flows past and present. It is immutable.
type rangeTraffic struct {
	byTree map[string]netdev.Traffic
	byFlow map[fib.Flow]netdev.Traffic // of the present ones
}

func newSweeper(l *loop, lowMemory bool) *sweeper {
	s := &sweeper{loop: l, garbage: garbage{lowMemory: lowMemory}}
	s.traffic.Store(new(rangeTraffic))
	return s
}

func (s *sweeper) noteReading() { s.readAt.Store(time.Now().Unix()) }

func (s *sweeper) run(ctx context.Context) {
	l, ticker := s.loop, time.NewTicker(sweepInterval)
	defer ticker.Stop()
	var probes probeAnswers
	for skips := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-l.engine.NewProbes():
			l.changed(yangconv.Path("probes"))
			probes.wait()
		case now := <-probes.due:
			probes.answer(now, l.engine.Probes(), l.neighbors.database)
		case now := <-ticker.C:
			l.engine.ExpireWaiting(now)
			s.garbage.returnAfterBurst()
			// Skip no sweep while a controller is connected, because only a sweep times out its answers.
			if skips--; skips <= 0 || now.Sub(time.Unix(s.readAt.Load(), 0)) < longestSweepInterval || l.flows.IsFollowed() {
				skips = min(s.sweep(time.Now())/flowsPerSecond, int(longestSweepInterval/sweepInterval))
			}
		}
	}
}

// sweep returns the number of flows.
func (s *sweeper) sweep(now time.Time) int {
	l := s.loop
	changed, count, err := l.engine.SweepFlows(now)
	if err != nil {
		l.log.Error("cannot count the flows", "error", err)
	}
	if paths := flowPaths(changed); len(paths) > 0 {
		l.changed(paths...)
	}
	r, before := l.now.Load(), s.traffic.Load()
	after := s.addUpRanges(before)
	s.traffic.Store(after)
	// On a LAN's standby, a flow's datagrams enter no tree.
	active := make(map[fib.Flow]bool, len(after.byFlow))
	for flow, entered := range after.byFlow {
		is := entered != before.byFlow[flow]
		for _, speaker := range r.speakers {
			is = is || speaker.datapath.Follows(flow)
		}
		active[flow] = is
	}
	l.flows.Expire(now, active, len(r.unheard) > 0)
	return count
}

func (s *sweeper) addUpRanges(old *rangeTraffic) *rangeTraffic {
	flows := s.loop.trees.Flows()
	next := &rangeTraffic{map[string]netdev.Traffic{}, make(map[fib.Flow]netdev.Traffic, len(flows))}
	for name, sum := range old.byTree {
		if s.loop.trees.Tree(name) != nil {
			next.byTree[name] = sum
		}
	}
	for flow, t := range flows {
		if !flow.Source.IsValid() {
			continue // a probe's
		}
		now, before := s.loop.engine.Entered(flow.Range()), old.byFlow[flow]
		if now.Packets < before.Packets || now.Octets < before.Octets { // it has ended and started again
			before = netdev.Traffic{}
		}
		next.byFlow[flow] = now
		next.byTree[t.Of.Name] = next.byTree[t.Of.Name].Plus(netdev.Traffic{Packets: now.Packets - before.Packets, Octets: now.Octets - before.Octets})
	}
	return next
}
