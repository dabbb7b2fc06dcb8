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
	// two turns of the eviction clock.
	evictionPause = 250 * time.Millisecond
)

// decisionTable mirrors the decisions in the plan maps.
type decisionTable struct {
	limit   int
	live    int
	perSize [4]int // retired ones too, as they still fill their map
	slotOf  map[uint64]uint32
	slots   []decisionSlot
	pool    slotPool
	hand    int
	evicted time.Time
}

type decisionSlot struct {
	key         uint64
	size        uint8
	routingType uint8
	live        bool
}

type offer struct {
	seed, key uint64
	header    [MaxHeaderLen]byte
	headerLen int
	decision  fib.Decision
}

// SetCacheSize bounds the decisions that are taken from now on.
func (k *Kernel) SetCacheSize(n int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.decisions.limit = n
}

// Offer asks the kernel to take over a header whose decision Fits. It returns at
// once, and the offer may be declined. It keeps the copies' headers. It must not run at the same time as a
// Forget that outdates the decision.
func (k *Kernel) Offer(header []byte, d fib.Decision) {
	if len(k.offers) == cap(k.offers) {
		return
	}
	d.Copies = slices.Clone(d.Copies)
	o := offer{seed: k.seed(header[2]), decision: d}
	o.key, o.headerLen = hashHeader(o.seed, header), copy(o.header[:], header)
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
	for slot, d := range k.decisions.slots {
		if d.live && d.routingType == routingType {
			k.retireDecision(uint32(slot))
		}
	}
}

func (k *Kernel) installOffers() {
	for {
		select {
		case <-k.done:
			return
		case o := <-k.offers:
			k.install(o.seed, o.key, o.header[:o.headerLen], o.decision)
		}
	}
}

func (k *Kernel) install(seed, key uint64, header []byte, d fib.Decision) {
	k.mu.Lock()
	defer k.mu.Unlock()
	t := &k.decisions
	if _, known := t.slotOf[key]; known || seed != k.seed(header[2]) {
		return
	}
	size := k.sizeFor(header, d.Copies)
	switch {
	case t.live >= t.limit:
		k.evict(t.limit, func(decisionSlot) bool { return true })
		return
	case t.perSize[size] >= k.sizes[size].maxDecisions:
		k.evict(k.sizes[size].maxDecisions, func(s decisionSlot) bool { return int(s.size) == size })
		return
	}
	slot, ok := t.pool.take(bpfLimitMAX_DECISIONS)
	if !ok {
		return
	}
	head := bpfPlan{Slot: slot, Unreachable: d.Unreachable, Flags: planFlags(d)}
	k.shared.Marks[slot].Live, k.shared.Marks[slot].Used = 1, 0
	if k.sizes[size].store(key, head, header, d.Copies, header[0]) != nil {
		t.pool.put(slot) // out of memory: user space keeps the header
		return
	}
	if int(slot) >= len(t.slots) {
		t.slots = append(t.slots, make([]decisionSlot, int(slot)+1-len(t.slots))...)
	}
	t.slots[slot] = decisionSlot{key: key, size: uint8(size), routingType: header[2], live: true}
	t.slotOf[key] = slot
	t.perSize[size]++
	t.live++
}

func planFlags(d fib.Decision) uint8 {
	flags := bpfPlanFlag(d.Drop)
	if d.Deliver {
		flags |= bpfPlanFlagPLAN_DELIVERS
	}
	if d.Deliver || slices.ContainsFunc(d.Copies, func(c fib.Copy) bool { return len(c.Header) == 0 }) {
		flags |= bpfPlanFlagPLAN_OPENS
	}
	return uint8(flags)
}

// evict turns the clock at most once, and retires up to an eighth of a full
// table: decisions that no packet has used since the last turn.
func (k *Kernel) evict(capacity int, eligible func(decisionSlot) bool) {
	t := &k.decisions
	if time.Since(t.evicted) < evictionPause {
		return
	}
	t.evicted = time.Now()
	for steps, wanted := len(t.slots), capacity/8+1; steps > 0 && wanted > 0; steps-- {
		t.hand = (t.hand + 1) % len(t.slots)
		switch mark := &k.shared.Marks[t.hand]; {
		case !t.slots[t.hand].live || !eligible(t.slots[t.hand]):
		case mark.Used != 0:
			mark.Used = 0
		default:
			k.retireDecision(uint32(t.hand))
			wanted--
		}
	}
}

func (k *Kernel) retireDecision(slot uint32) {
	t := &k.decisions
	d := t.slots[slot]
	k.shared.Marks[slot].Live, t.slots[slot].live = 0, false
	t.live--
	k.retire(retiredPlan{k.sizes[d.size].plans, d.key, func() {
		delete(t.slotOf, d.key)
		t.perSize[d.size]--
		t.pool.put(slot)
	}})
}
