//go:build linux

package forward

import (
	"cmp"
	"slices"
	"sync"

	"github.com/mrh-nos/mrh-nos/fib"
)

const (
	// A parcel takes a batch of small frames. A larger frame than this has one to itself.
	parcelLen = 16 << 10
	// maxParcels keeps the other senders at work while one waits its turn for a CPU.
	maxParcels = 512
	// parcelsAtOnce spreads the cost of a system call, and of the lock.
	parcelsAtOnce = 4
)

// A parcel is frames for one port.
type parcel struct {
	port    fib.Port
	ifindex int
	frames  packetList
	serial  uint64 // counts up as parcels are handed in
}

// A backlog shares out the sending of copies, which is nine tenths of the work,
// while one goroutine cannot keep up. Each port has a lane, and only one
// goroutine sends from a lane at a time, so copies keep their order.
type backlog struct {
	mu    sync.Mutex
	lanes map[fib.Port]*lane
	// ready are the lanes that have parcels and no sender.
	ready  []*lane
	free   []*parcel
	made   int // parcels in all
	queued int // parcels handed in and not yet sent
	serial uint64
	closed bool
	// readerCPU is where parcels were last handed in.
	readerCPU int
	// Helpers wait for work, and everybody else for progress.
	work, progress sync.Cond
}

type lane struct {
	parcels []*parcel
	sending bool
}

func newBacklog() *backlog {
	b := &backlog{lanes: map[fib.Port]*lane{}}
	b.work.L, b.progress.L = &b.mu, &b.mu
	return b
}

func (b *backlog) isEmpty() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.queued == 0
}

// spare returns an empty parcel, or nil if all are in use.
func (b *backlog) spare() *parcel {
	b.mu.Lock()
	defer b.mu.Unlock()
	if last := len(b.free) - 1; last >= 0 {
		p := b.free[last]
		b.free = b.free[:last]
		return p
	}
	if b.made == maxParcels {
		return nil
	}
	b.made++
	return &parcel{frames: packetList{bytes: make([]byte, 0, parcelLen)}}
}

// handIn queues parcels behind the others of their ports.
func (b *backlog) handIn(parcels []*parcel) {
	cpu := currentCPU()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.readerCPU = cpu
	for _, p := range parcels {
		b.serial++
		p.serial = b.serial
		l := b.lanes[p.port]
		if l == nil {
			l = new(lane)
			b.lanes[p.port] = l
		}
		if l.parcels = append(l.parcels, p); len(l.parcels) == 1 && !l.sending {
			b.makeReady(l)
		}
	}
	b.queued += len(parcels)
}

func (b *backlog) makeReady(l *lane) {
	b.ready = append(b.ready, l)
	b.work.Signal()
}

// makeRoom sends parcels, or waits for others to, until one is free.
func (b *backlog) makeRoom(out *sender) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for len(b.free) == 0 {
		if !b.sendSome(out) {
			b.progress.Wait()
		}
	}
}

// lendAHand sends from up to n lanes, and waits for none.
func (b *backlog) lendAHand(out *sender, n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for ; n > 0 && b.sendSome(out); n-- {
	}
}

// drain waits until all that was handed in has been sent.
func (b *backlog) drain() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.queued > 0 {
		b.progress.Wait()
	}
}

// close sends the helpers home, once they have sent everything.
func (b *backlog) close() {
	b.drain()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	b.work.Broadcast()
}

// sendSome sends the first parcels of a ready lane, if there is one. The caller
// holds mu, and is without it meanwhile.
func (b *backlog) sendSome(out *sender) bool {
	if len(b.ready) == 0 {
		return false
	}
	// Oldest first, so that a lane catches up after its sender has waited for a CPU.
	l := slices.MinFunc(b.ready, func(x, y *lane) int { return cmp.Compare(x.parcels[0].serial, y.parcels[0].serial) })
	b.ready = slices.DeleteFunc(b.ready, func(other *lane) bool { return other == l })
	var taken [parcelsAtOnce]*parcel
	n := copy(taken[:], l.parcels)
	l.parcels, l.sending = slices.Delete(l.parcels, 0, n), true

	b.mu.Unlock()
	for _, p := range taken[:n] {
		for frame := range p.frames.all() {
			copy(out.Next(p.port, p.ifindex, len(frame)), frame)
		}
		p.frames.clear()
	}
	out.Flush()
	b.mu.Lock()

	if l.sending = false; len(l.parcels) > 0 {
		b.makeReady(l)
	}
	b.free, b.queued = append(b.free, taken[:n]...), b.queued-n
	b.progress.Broadcast()
	return true
}
