//go:build linux

package links

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

const (
	// A search asks at intervals that double from the first to the longest.
	firstSearchInterval   = 250 * time.Millisecond
	longestSearchInterval = 2 * time.Second
	// searchesUntilLost is how many queries in a row a neighbor may leave unanswered.
	searchesUntilLost = 5
)

type searchState int

const (
	searchPending    searchState = iota // the first query is still open
	searchUnanswered                    // the neighbor has never answered, and may lie beyond a router
	searchFound
	searchLost // it has stopped answering
)

type searchResult struct {
	state   searchState
	gateway netdev.Gateway // if found
}

// onLinkSearches look for the neighbors that the kernel's routes do not place on their links.
// An IGP gives no route over a link that is not the shortest way to the neighbor at its end.
type onLinkSearches struct {
	workers sync.WaitGroup

	mu      sync.Mutex
	running map[netdev.OnLinkQuery]*search
}

type search struct {
	stop   context.CancelFunc
	result searchResult
}

func (s *onLinkSearches) result(q netdev.OnLinkQuery) searchResult {
	s.mu.Lock()
	defer s.mu.Unlock()
	if running := s.running[q]; running != nil {
		return running.result
	}
	return searchResult{}
}

func (m *Manager) publish(to *search, r searchResult) {
	m.searches.mu.Lock()
	defer m.searches.mu.Unlock()
	if to.result != r {
		to.result = r
		m.Changed()
	}
}

func (s *onLinkSearches) anyPending() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, running := range s.running {
		if running.result.state == searchPending {
			return true
		}
	}
	return false
}

// searchFor starts and stops searches, so that just these run.
func (m *Manager) searchFor(queries map[netdev.OnLinkQuery]bool) {
	s := &m.searches
	s.mu.Lock()
	defer s.mu.Unlock()
	for q, running := range s.running {
		if !queries[q] {
			running.stop()
			delete(s.running, q)
		}
	}
	for q := range queries {
		if s.running[q] == nil {
			ctx, stop := context.WithCancel(context.Background())
			started := &search{stop: stop}
			s.running[q] = started
			s.workers.Go(func() { m.search(ctx, q, started) })
		}
	}
}

// search goes on asking after an answer, because the address may move to another machine.
func (m *Manager) search(ctx context.Context, q netdev.OnLinkQuery, into *search) {
	state, unanswered, failing := searchPending, 0, false
	for interval := firstSearchInterval; ctx.Err() == nil; interval = min(2*interval, longestSearchInterval) {
		round, cancel := context.WithTimeout(ctx, interval)
		gateway, err := m.Stack.FindOnLink(round, q)
		failed := err != nil && !errors.Is(err, netdev.ErrNoAnswer)
		if failed && !failing {
			m.Logger.Warn("cannot look for a neighbor on its link", "neighbor", q.Target, "error", err)
		}
		failing = failed
		switch unanswered++; {
		case err == nil:
			state, unanswered = searchFound, 0
			m.publish(into, searchResult{state, gateway})
		case state == searchPending:
			state = searchUnanswered
			m.publish(into, searchResult{state: state})
		case state == searchFound && unanswered >= searchesUntilLost:
			state = searchLost
			m.publish(into, searchResult{state: state})
		}
		<-round.Done()
		cancel()
	}
}
