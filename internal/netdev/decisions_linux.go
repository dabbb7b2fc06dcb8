package netdev

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
)

const (
	offerQueue = 1024
	// evictionPause gives a decision in use the time to be hit again between
	// two sweeps of the eviction clock.
	evictionPause = 250 * time.Millisecond
	// maxDecisionBytes bounds decisions whose headers are long or whose fan-out is wide.
	maxDecisionBytes = 128 << 20
)

// decisionTable lists the decisions in the index.
type decisionTable struct {
	limit   int
	entries []decisionEntry
	hand    int
	evicted time.Time
}

type decisionEntry struct {
	hash uint64
	block
	distance, routingType uint8
}

type offer struct {
	seed, hash uint64
	header     [MaxHeaderLen]byte
	headerLen  int
	decision   fib.Decision
}

// SetCacheSize bounds the decisions that are taken from now on.
func (k *Kernel) SetCacheSize(n int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.decisions.limit = min(n, int(bpfLimitMAX_DECISIONS))
}

// Offer asks the kernel to take over a header whose decision Fits. It returns at once, and the offer may be
// declined. It keeps the copies' headers, so the caller must not change them. It must not run at the same time
// as a Forget that outdates the decision.
func (k *Kernel) Offer(header []byte, d fib.Decision) {
	if len(k.offers) == cap(k.offers) || atomic.LoadUint32(&k.shared.Forwarders[header[2]]) != 0 {
		return
	}
	d.Copies = slices.Clone(d.Copies)
	o := offer{seed: k.seed(header[2]), decision: d}
	o.hash, o.headerLen = hashHeader(o.seed, header), copy(o.header[:], header)
	select {
	case k.offers <- o:
	default:
	}
}

// Forget drops every decision of a routing type, those still on offer included.
// No packet that arrives after it returns can use one.
func (k *Kernel) Forget(routingType uint8) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.reseed(routingType, k.seed(routingType) != 0)
}

func (k *Kernel) seed(routingType uint8) uint64 {
	return atomic.LoadUint64(&k.shared.Seeds[routingType])
}

func (k *Kernel) reseed(routingType uint8, claimed bool) {
	var seed uint64
	if claimed {
		seed = rand.Uint64() | 1
	}
	atomic.StoreUint64(&k.shared.Seeds[routingType], seed)
	for i := len(k.decisions.entries) - 1; i >= 0; i-- {
		if k.decisions.entries[i].routingType == routingType {
			k.retireDecision(i)
		}
	}
}

func (k *Kernel) index() *decisionIndex { return (*decisionIndex)(&k.shared.Index) }

func (k *Kernel) installOffers() {
	for {
		select {
		case <-k.done:
			return
		case o := <-k.offers:
			k.install(o.seed, o.hash, o.header[:o.headerLen], o.decision)
		}
	}
}

func (k *Kernel) install(seed, hash uint64, header []byte, d fib.Decision) {
	k.mu.Lock()
	defer k.mu.Unlock()
	t := &k.decisions
	if _, known := k.index().find(hash); known || seed != k.seed(header[2]) {
		return
	}
	if len(t.entries) >= t.limit || k.memory.forDecisions >= maxDecisionBytes {
		k.evict()
		return
	}
	// Longest first, so that the frame is resized as seldom as it can be, and so that the ECN
	// mark that a copy without an MRH puts on the datagram reaches no copy with one.
	slices.SortStableFunc(d.Copies, func(a, b fib.Copy) int { return len(b.Header) - len(a.Header) })
	b, err := k.memory.store(&replicationList{match: header, copies: d.Copies, nextHeader: header[0], flags: listFlags(d), unreachable: d.Unreachable}, true)
	if err != nil {
		return // out of memory: user space keeps the header
	}
	if distance, ok := k.index().add(hash, b.offset); ok {
		t.entries = append(t.entries, decisionEntry{hash, b, uint8(distance), header[2]})
	} else {
		k.memory.free(b)
	}
}

func listFlags(d fib.Decision) bpfListFlag {
	flags := bpfListFlag(d.Drop)
	if d.Deliver {
		flags |= bpfListFlagLIST_DELIVERS
	}
	if d.Deliver || slices.ContainsFunc(d.Copies, func(c fib.Copy) bool { return len(c.Header) == 0 }) {
		flags |= bpfListFlagLIST_DECAPSULATES
	}
	return flags
}

// evict runs the CLOCK algorithm, at most to the end of its present sweep. It retires up to an
// eighth of the table: decisions that no packet has used since the last sweep.
func (k *Kernel) evict() {
	t := &k.decisions
	if time.Since(t.evicted) < evictionPause {
		return
	}
	t.evicted = time.Now()
	if t.hand == 0 || t.hand > len(t.entries) {
		t.hand = len(t.entries)
	}
	// The sweep runs backwards, because retiring moves the last entry into the gap.
	for wanted := len(t.entries)/8 + 1; t.hand > 0 && wanted > 0; {
		t.hand--
		if p := listAt(k.memory.bytes(t.entries[t.hand].block)); p.Used != 0 {
			p.Used = 0
		} else {
			k.retireDecision(t.hand)
			wanted--
		}
	}
}

// retireDecision moves the last entry into the gap.
func (k *Kernel) retireDecision(i int) {
	t := &k.decisions
	e, last := t.entries[i], len(t.entries)-1
	k.index().remove(e.hash, int(e.distance))
	k.retire(e.block)
	t.entries[i] = t.entries[last]
	t.entries = t.entries[:last]
}
