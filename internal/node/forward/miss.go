//go:build linux

package forward

import (
	"hash/maphash"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// missBatch spreads the cost of a plugin call over many headers.
	missBatch         = 1024
	maxWaitingBatches = 16
	maxBatchBytes     = 512 << 10
	// With more batches than this waiting, the reader slows down in favor of the resolver.
	backloggedBatches = 2
)

// A missQueue holds one scheme's packets until its plugin has decided on them.
// Each scheme has its own, so a slow plugin delays neither another scheme nor
// any cached header. It is a list of batches, so that growing copies little.
type missQueue struct {
	wake    chan struct{}
	mu      sync.Mutex
	waiting []*packetList // oldest first, and none empty
	spare   []*packetList
	// These count the packets that have entered the queue, and those that have since been sent or dropped.
	pushed, done atomic.Uint64
}

// push copies packets that ParseMRH accepts. It returns how many it had no room
// for, and how many batches are waiting now.
func (q *missQueue) push(packets [][]byte) (refused, waiting int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) == 0 {
		select {
		case q.wake <- struct{}{}:
		default:
		}
	}
	for i, ip := range packets {
		l := q.roomFor(len(ip))
		if l == nil {
			return len(packets) - i, len(q.waiting)
		}
		l.add(ip)
		q.pushed.Add(1)
	}
	return 0, len(q.waiting)
}

func (q *missQueue) roomFor(n int) *packetList {
	if len(q.waiting) > 0 {
		if l := q.waiting[len(q.waiting)-1]; len(l.ends) < missBatch && len(l.bytes)+n <= maxBatchBytes {
			return l
		}
	}
	if len(q.waiting) == maxWaitingBatches {
		return nil
	}
	var l *packetList
	if last := len(q.spare) - 1; last >= 0 {
		l, q.spare = q.spare[last], q.spare[:last]
	} else if len(q.waiting) > 0 {
		// It will probably fill as the one before did.
		full := q.waiting[len(q.waiting)-1]
		l = &packetList{make([]byte, 0, len(full.bytes)), make([]int, 0, len(full.ends))}
	} else {
		l = new(packetList)
	}
	q.waiting = append(q.waiting, l)
	return l
}

// exchange returns the oldest batch, or nil. If done is not nil, it keeps that batch's memory for reuse.
func (q *missQueue) exchange(done *packetList) (oldest *packetList) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if done != nil {
		done.clear()
		q.spare = append(q.spare, done)
	}
	if len(q.waiting) > 0 {
		oldest = q.waiting[0]
		q.waiting = slices.Delete(q.waiting, 0, 1)
	}
	return oldest
}

// Once a header is cached, its packets still go through the queue while earlier ones wait there, to keep order.
// maxFollowTime limits that, since a fast stream might never let the queue run empty. It starts once the plugin
// has answered.
const maxFollowTime = 200 * time.Millisecond

// recentMisses remembers the headers that one reader has lately queued, so that their next packets do not
// overtake. A header may displace another, which then only loses that protection.
type recentMisses [4096]recentMiss

type recentMiss struct {
	hash     uint64
	position uint64    // of its last packet among those pushed, counting from 1
	until    time.Time // the end of maxFollowTime; zero until a packet finds the header cached
}

var missSeed = maphash.MakeSeed()

func (r *recentMisses) slot(header []byte) (*recentMiss, uint64) {
	hash := maphash.Bytes(missSeed, header)
	return &r[hash%uint64(len(r))], hash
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
		r := &resolver{worker: w, queue: q, routingType: s.RoutingType, asked: map[string]int{}}
		e.workers.Go(func() {
			defer r.close()
			r.serve()
		})
	}
	return nil
}

// A packetList is packets that lie end to end in one buffer.
type packetList struct {
	bytes []byte
	ends  []int
}

func (l *packetList) add(packet []byte) {
	l.bytes = append(l.bytes, packet...)
	l.ends = append(l.ends, len(l.bytes))
}

func (l *packetList) all() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		start := 0
		for _, end := range l.ends {
			if !yield(l.bytes[start:end]) {
				return
			}
			start = end
		}
	}
}

// clear keeps the list's memory.
func (l *packetList) clear() { l.bytes, l.ends = l.bytes[:0], l.ends[:0] }
