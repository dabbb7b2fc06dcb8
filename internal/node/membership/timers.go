package membership

import (
	"cmp"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

const (
	defaultRobustness = 2
	// querierPatience is how long the querier may take to follow up a leave.
	querierPatience = 200 * time.Millisecond
	// decisecond is the unit of IGMP's response times.
	decisecond = 100 * time.Millisecond
)

// timers holds the protocol variables of RFC 3376, section 8.
type timers struct {
	robustness int
	interval   time.Duration // between general queries
	response   time.Duration // to a general query
	lastMember time.Duration // between specific queries, and the response to one
}

func timersOf(cfg config.Membership) timers {
	interval := cmp.Or(cfg.QueryInterval, config.DefaultQueryInterval)
	response := cmp.Or(cfg.QueryResponseInterval, config.DefaultQueryResponseInterval)
	return timers{
		robustness: defaultRobustness,
		interval:   interval,
		response:   max(decisecond, min(response, interval-decisecond)),
		lastMember: max(decisecond, cmp.Or(cfg.LastMemberQueryInterval, config.DefaultLastMemberQueryInterval)),
	}
}

// membership is the Group Membership Interval: how long a report stays valid. It
// allows two response intervals, since with one, groups could expire while hosts
// answer a router that has just resumed querying.
func (t timers) membership() time.Duration {
	return time.Duration(t.robustness)*t.interval + 2*t.response
}

// otherQuerier is the Other Querier Present Interval: how long the elected querier may
// be silent.
func (t timers) otherQuerier() time.Duration {
	return time.Duration(t.robustness)*t.interval + t.response/2
}

// leave is the Last Member Query Time: how long a group or source is kept after a
// leave, unless another host reports it.
func (t timers) leave() time.Duration {
	return time.Duration(t.robustness) * t.lastMember
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// lower shortens a running timer to limit, and reports whether it was longer.
func lower(timer *time.Time, limit time.Time) bool {
	longer := timer.After(limit)
	if longer {
		*timer = limit
	}
	return longer
}

// A schedule is a container/heap of groups, the earliest deadline first.
type schedule []*group

func (s schedule) Len() int           { return len(s) }
func (s schedule) Less(i, j int) bool { return s[i].deadline.Before(s[j].deadline) }

func (s schedule) Swap(i, j int) {
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (s *schedule) Push(x any) {
	g := x.(*group)
	g.index = len(*s)
	*s = append(*s, g)
}

func (s *schedule) Pop() any {
	last := len(*s) - 1
	g := (*s)[last]
	(*s)[last] = nil
	*s = (*s)[:last]
	return g
}
