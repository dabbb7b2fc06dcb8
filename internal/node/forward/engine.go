//go:build linux

package forward

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// An Engine forwards one node's packets. One goroutine owns it, and alone installs state, trees and filters, reserves
// devices, sends markers and closes it. Any other may read it, send probes, or set repairs.
type Engine struct {
	log           hclog.Logger
	kernel        *netdev.Kernel // nil on the socket datapath
	openSender    openSenderFunc
	reason        string
	readers       []*netdev.Receiver
	readerWorkers []*worker
	sendQueue     *sendQueue      // nil on a single CPU
	ctx           context.Context // ends when the Engine closes
	stop          context.CancelFunc
	workers       sync.WaitGroup
	// stopHeartbeat is nil unless the datapath is kept.
	stopHeartbeat func()

	loops      *netdev.LoopGuard
	waiting    *waitQueue
	counters   counters
	meter      meter
	policer    policer
	repairs    activeRepairs
	probes     probeLog
	fragments  reassembler
	fragmentID atomic.Uint32                   // starts at random, to differ from other nodes' and from before a restart
	behind     atomic.Bool                     // a reader with cached packets has lately fallen behind
	refusals   atomic.Pointer[map[uint8]error] // of kernel forwarders
	onMarker   atomic.Pointer[func(netdev.Upstream, packet.Marker)]
	icmpLimit  *rate.Limiter
	logLimits  map[fib.Drop]*rate.Limiter

	// Only the owner uses these.
	claim         netdev.Claim // of the last Install
	written       kernelRecord
	hooks         attacher
	customerPorts map[string]fib.Port
	queues        map[uint8]*missQueue
	filters       groupFilters

	// mu is read-held while a batch of packets is being forwarded. Once a writer has held it, no
	// packet is still being forwarded by an earlier view.
	mu      sync.RWMutex
	view    *view
	members fib.FlowTable[[]fib.Port]
	trees   fib.RangeTable[*tree]
	// injector sends probes and waiting datagrams, under the write lock.
	injector *worker
}

// Start opens the datapath. The Engine touches no device until Install names one.
// If keepFor is not zero, the kernel datapath outlives the process by that long.
func Start(datapath Datapath, size netdev.Size, keepFor time.Duration, log hclog.Logger) (*Engine, error) {
	e := newEngine(log, openPacketSender)
	if err := e.open(datapath, size, keepFor); err != nil {
		e.Close()
		return nil, err
	}
	return e, nil
}

func newEngine(log hclog.Logger, openSender openSenderFunc) *Engine {
	e := &Engine{
		log: log, openSender: openSender, loops: new(netdev.LoopGuard), waiting: newWaitQueue(),
		view: &view{}, members: fib.FlowTable[[]fib.Port]{},
		icmpLimit: rate.NewLimiter(100, 10), logLimits: map[fib.Drop]*rate.Limiter{},
		customerPorts: map[string]fib.Port{}, queues: map[uint8]*missQueue{}, filters: groupFilters{},
	}
	for _, d := range fib.Drops() {
		e.logLimits[d] = rate.NewLimiter(rate.Every(10*time.Second), 1)
	}
	e.probes.arrivals = make(chan struct{}, 1)
	e.fragmentID.Store(rand.Uint32())
	e.ctx, e.stop = context.WithCancel(context.Background())
	return e
}

func (e *Engine) open(datapath Datapath, size netdev.Size, keepFor time.Duration) (err error) {
	// First, because without sockets neither datapath works.
	if e.injector, err = e.newWorker(); err != nil {
		return err
	}
	e.reason = "chosen with --datapath"
	if datapath != Socket {
		e.kernel, err = size.LoadKernel()
		switch {
		case datapath == Kernel && err != nil:
			return err
		case err != nil:
			e.reason = err.Error()
		case datapath == Auto:
			e.reason = "eBPF is available"
		}
	}
	if e.kernel != nil {
		e.loops = e.kernel.LoopGuard()
	}
	if err := e.startSendWorkers(); err != nil {
		return err
	}
	if e.readers, err = openReaders(size, e.kernel != nil); err != nil {
		return err
	}
	keeps := keepFor > 0 && e.kernel != nil
	if keeps {
		e.startHeartbeat(keepFor)
	}
	e.hooks = &tcHooks{kernel: e.kernel, readers: e.readers, byDevice: map[int]*hook{}, keeps: keeps}
	for _, r := range e.readers {
		w, err := e.newWorker()
		if err != nil {
			return err
		}
		w.reader, e.readerWorkers = r, append(e.readerWorkers, w)
		e.workers.Go(func() {
			defer w.close()
			w.read()
		})
	}
	return nil
}

func openReaders(size netdev.Size, behindKernel bool) ([]*netdev.Receiver, error) {
	if behindKernel {
		return size.OpenPunts()
	}
	return size.OpenSockets()
}

// Datapath returns the datapath in use, and why.
func (e *Engine) Datapath() (Datapath, string) {
	if e.kernel != nil {
		return Kernel, e.reason
	}
	return Socket, e.reason
}

// Detach stops forwarding, and takes the hooks off every device.
func (e *Engine) Detach() {
	e.swap(&view{}, nil)
	if e.hooks != nil {
		e.hooks.release(e.view)
	}
}

// Close detaches the Engine, and frees it.
func (e *Engine) Close() {
	e.Detach()
	e.free()
}

func (e *Engine) free() {
	e.stop()
	for _, r := range e.readers {
		r.Close()
	}
	if e.sendQueue != nil {
		e.sendQueue.close()
	}
	e.workers.Wait()
	if e.injector != nil {
		e.injector.close()
	}
	if e.kernel != nil {
		e.kernel.Close()
	}
}

// mayLog rate-limits the log lines about one kind of drop.
func (e *Engine) mayLog(d fib.Drop) bool { return e.logLimits[d].Allow() }

// IsStalled reports whether the socket datapath has been stuck on one batch of frames for seconds. It takes no lock.
func (e *Engine) IsStalled() bool {
	const limit = 2 * time.Second
	return e.kernel == nil && slices.ContainsFunc(e.readerWorkers, func(w *worker) bool {
		began := w.busySince.Load()
		return began != 0 && time.Since(startTime)-time.Duration(began) > limit
	})
}

var startTime = time.Now()
