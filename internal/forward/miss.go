//go:build linux

package forward

import (
	"slices"
	"sync"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/packet"
)

const (
	maxWaitingPackets = 16384
	maxWaitingBytes   = 8 << 20
	// missBatch spreads the cost of a plugin call over many headers.
	missBatch = 1024
)

// A missQueue holds one scheme's packets until its plugin has decided on them.
// Each scheme has its own, so a slow plugin delays neither another scheme nor
// any cached header.
type missQueue struct {
	wake    chan struct{}
	mu      sync.Mutex
	waiting packetList
}

// A packetList is packets that lie end to end in one buffer.
type packetList struct {
	bytes []byte
	ends  []int
}

// push copies a packet that ParseMRH accepts, unless the queue is full.
func (q *missQueue) push(ip []byte) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	l := &q.waiting
	if len(l.ends) == maxWaitingPackets || len(l.bytes)+len(ip) > maxWaitingBytes {
		return false
	}
	l.bytes = append(l.bytes, ip...)
	l.ends = append(l.ends, len(l.bytes))
	if len(l.ends) == 1 {
		select {
		case q.wake <- struct{}{}:
		default:
		}
	}
	return true
}

// exchange returns the waiting packets, and reuses the memory of a finished list.
func (q *missQueue) exchange(done packetList) packetList {
	q.mu.Lock()
	defer q.mu.Unlock()
	taken := q.waiting
	q.waiting = packetList{done.bytes[:0], done.ends[:0]}
	return taken
}

// startQueues gives each routing type a queue and its goroutine.
func (e *Engine) startQueues(schemes []*Scheme) error {
	for _, s := range schemes {
		if e.queues[s.RoutingType] != nil {
			continue
		}
		w, err := e.newWorker()
		if err != nil {
			return err
		}
		q := &missQueue{wake: make(chan struct{}, 1)}
		e.queues[s.RoutingType] = q
		r := &resolver{worker: w, routingType: s.RoutingType, asked: map[string]int{}}
		e.workers.Go(func() { r.serve(q) })
	}
	return nil
}

// A resolver empties one missQueue.
type resolver struct {
	*worker
	routingType uint8

	// These describe one batch, and are kept only for their memory.
	batch   []miss
	headers [][]byte
	asked   map[string]int // index in headers
}

type miss struct {
	packet.MRH
	question int // index in headers
	repeat   bool
}

func (r *resolver) serve(q *missQueue) {
	defer r.out.Close()
	var list packetList
	for {
		select {
		case <-r.e.ctx.Done():
			return
		case <-q.wake:
		}
		list = q.exchange(list)
		start := 0
		for ends := range slices.Chunk(list.ends, missBatch) {
			r.batch = r.batch[:0]
			for _, end := range ends {
				m, _ := packet.ParseMRH(list.bytes[start:end])
				r.batch, start = append(r.batch, miss{MRH: m}), end
			}
			r.resolve()
		}
	}
}

// resolve asks the plugin about the batch, and asks again if a Set outdates the answer.
func (r *resolver) resolve() {
	for {
		s := r.sendKnown()
		if len(r.batch) == 0 {
			return
		}
		decisions, failure := s.Decide(r.e.ctx, r.headers)
		if r.sendDecided(s, decisions, failure) {
			return
		}
	}
}

// sendKnown handles the packets that need no plugin after all. It leaves the
// others in the batch, and their distinct headers in headers.
func (r *resolver) sendKnown() *scheme {
	r.begin()
	defer r.end()
	s := r.view.schemes[r.routingType]
	if s == nil || s.Decide == nil {
		r.e.counters.drops[fib.DropSchemeDisabled].Add(uint64(len(r.batch)))
		r.batch = r.batch[:0]
		return nil
	}
	clear(r.asked)
	r.headers = r.headers[:0]
	unknown := r.batch[:0]
	for _, m := range r.batch {
		if d, ok := s.cache.Get(m.Header); ok {
			r.offer(&m.MRH, d)
			r.replicate(&m.MRH, d)
			continue
		}
		if m.question, m.repeat = r.asked[string(m.Header)]; !m.repeat {
			m.question = len(r.headers)
			r.asked[string(m.Header)], r.headers = m.question, append(r.headers, m.Header)
		}
		unknown = append(unknown, m)
	}
	r.batch = unknown
	return s
}

// sendDecided handles the batch, unless s is no longer the scheme in force.
func (r *resolver) sendDecided(s *scheme, decisions []fib.Decision, failure fib.Drop) bool {
	r.begin()
	defer r.end()
	if r.view.schemes[r.routingType] != s {
		return false
	}
	if failure != fib.NoDrop {
		r.e.counters.drops[failure].Add(uint64(len(r.batch)))
		return true
	}
	r.e.counters.schemes[r.routingType].decisions.Add(uint64(len(decisions)))
	for i, d := range decisions {
		s.cache.Put(r.headers[i], d)
	}
	for i := range r.batch {
		m := &r.batch[i]
		if m.repeat {
			r.offer(&m.MRH, decisions[m.question])
		}
		r.replicate(&m.MRH, decisions[m.question])
	}
	return true
}
