//go:build linux

package forward

import "sync"

const (
	maxWaitingPackets = 16384
	maxWaitingBytes   = 8 << 20
)

// A missQueue holds one scheme's packets until its plugin has decided on them.
// Each scheme has its own, so a slow plugin delays neither another scheme nor
// any cached header.
type missQueue struct {
	wake    chan struct{}
	mu      sync.Mutex
	waiting packetList
}

// push copies packets that ParseMRH accepts. It returns how many it had no room
// for, and how many are waiting now.
func (q *missQueue) push(packets [][]byte) (refused, waiting int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	l := &q.waiting
	if len(l.ends) == 0 {
		select {
		case q.wake <- struct{}{}:
		default:
		}
	}
	for _, ip := range packets {
		if len(l.ends) == maxWaitingPackets || len(l.bytes)+len(ip) > maxWaitingBytes {
			refused++
		} else {
			copy(l.extend(len(ip)), ip)
		}
	}
	return refused, len(l.ends)
}

// exchange returns the waiting packets, and reuses the memory of a finished list.
func (q *missQueue) exchange(done packetList) packetList {
	q.mu.Lock()
	defer q.mu.Unlock()
	taken := q.waiting
	done.clear()
	q.waiting = done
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
