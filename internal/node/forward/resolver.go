//go:build linux

package forward

import (
	"sync"
	"time"
	"unsafe"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

// If a request has at least overlapFrom headers, the next plugin call starts before its packets are sent.
const overlapFrom = 64

// A resolver asks one scheme's plugin about the packets in its missQueue, and forwards them.
type resolver struct {
	*worker
	queue       *missQueue
	routingType uint8
	asked       map[string]int // positions in a request's headers; kept for its memory
	sincePause  int            // headers asked about since the last pause
}

// A request is packets that wait for one plugin call.
type request struct {
	memory  *packetList
	loaded  int // packets that are not yet counted in the queue's done
	packets []miss
	headers [][]byte // each once
	scheme  *scheme

	answered  sync.WaitGroup
	decisions []fib.Decision
	failure   fib.Drop
}

type miss struct {
	packet.MRH
	headerIndex int // the position in headers
}

// serve empties the queue. The plugin decides on one request while the packets of the one
// before are sent.
func (r *resolver) serve() {
	q := r.queue
	next, previous := new(request), new(request)
	for {
		select {
		case <-r.e.ctx.Done():
			return
		case <-q.wake:
		}
		for next.load(q) {
			if len(previous.headers) < overlapFrom {
				r.finish(previous) // its answers may cover the next request's headers
			}
			previous.answered.Wait() // one call at a time keeps the plugin's deadline meaningful
			r.yieldToCachedPackets()
			r.ask(next)
			r.finish(previous)
			next, previous = previous, next
		}
		r.finish(previous)
	}
}

// load fills a finished request with the oldest waiting packets, if there are any.
func (b *request) load(q *missQueue) bool {
	if b.memory = q.exchange(b.memory); b.memory == nil {
		return false
	}
	for ip := range b.memory.all() {
		m, _ := packet.ParseMRH(ip)
		b.packets = append(b.packets, miss{MRH: m})
	}
	b.loaded = len(b.packets)
	return true
}

// ask forwards the packets whose headers have been cached meanwhile, and starts the plugin
// call for the others.
func (r *resolver) ask(b *request) {
	r.begin()
	defer r.end()
	b.scheme = r.view.schemes[r.routingType]
	if b.scheme == nil || b.scheme.Decide == nil {
		r.discard(b, fib.DropSchemeDisabled)
		return
	}
	b.headers = b.headers[:0]
	for i := range b.packets {
		b.headers = append(b.headers, b.packets[i].DecisionKey())
	}
	r.entries = b.scheme.cache.GetAll(b.headers, r.entries)
	clear(r.asked)
	b.headers = b.headers[:0]
	unknown := b.packets[:0]
	for i, m := range b.packets {
		if d, cached := r.entries[i].Decision(r.copies); cached {
			r.copies = d.Copies
			r.replicate(&m.MRH, d)
			continue
		}
		header := m.DecisionKey()
		key := unsafe.String(&header[0], len(header)) // the bytes outlast their use as a key
		var repeat bool
		if m.headerIndex, repeat = r.asked[key]; !repeat {
			m.headerIndex = len(b.headers)
			r.asked[key], b.headers = m.headerIndex, append(b.headers, header)
		}
		unknown = append(unknown, m)
	}
	r.sincePause += len(b.headers)
	if b.packets = unknown; len(unknown) > 0 {
		b.answered.Go(func() { b.decisions, b.failure = b.scheme.Decide(r.e.ctx, b.headers) })
	}
}

// finish waits for a request's answer and forwards its packets. It asks again if a Set has
// outdated the answer.
func (r *resolver) finish(b *request) {
	for len(b.packets) > 0 {
		b.answered.Wait()
		if !r.forwardAnswered(b) {
			r.ask(b)
		}
	}
	r.queue.done.Add(uint64(b.loaded))
	r.reportHandled()
	b.loaded, b.scheme, b.decisions = 0, nil, nil // or an idle request would keep an outdated cache alive
}

// yieldToCachedPackets pauses for up to 50 ms after every missBatch headers while a reader is
// falling behind, so that new headers cannot starve cached ones of CPU.
func (r *resolver) yieldToCachedPackets() {
	const pause, pauses = 10 * time.Millisecond, 5
	if r.sincePause < missBatch {
		return
	}
	r.sincePause = 0
	for i := 0; i < pauses && r.e.behind.Swap(false); i++ {
		time.Sleep(pause)
	}
}

// forwardAnswered forwards a request's packets. It returns false, and does nothing, if the
// scheme's tables have changed since the call.
func (r *resolver) forwardAnswered(b *request) bool {
	r.begin()
	defer r.end()
	if r.view.schemes[r.routingType] != b.scheme {
		return false
	}
	if b.failure != fib.NoDrop {
		r.discard(b, b.failure)
		return true
	}
	r.e.counters.schemes[r.routingType].decisions.Add(uint64(len(b.decisions)))
	b.scheme.cache.PutAll(b.headers, b.decisions)
	for i := range b.packets {
		m := &b.packets[i]
		r.replicate(&m.MRH, b.decisions[m.headerIndex])
	}
	b.packets = b.packets[:0]
	return true
}

func (r *resolver) discard(b *request, reason fib.Drop) {
	r.e.counters.drops[reason].Add(uint64(len(b.packets)))
	b.packets = b.packets[:0]
}
