package netdev

import (
	"fmt"
	"sync/atomic"

	"github.com/mrh-nos/mrh-nos/fib"
)

// Totals counts what the kernel handled without user space.
type Totals struct {
	Packets uint64
	Drops   map[fib.Drop]uint64
	// Hits counts MRH packets that had a cached decision, by routing type.
	Hits [256]uint64
	// Decisions is how many the kernel holds now.
	Decisions int
	// Decided counts MRH packets that a Forwarder decided on, by routing type.
	Decided [256]uint64
	// Unlisted counts the datagrams whose flow FlowCounts had no room for.
	Unlisted uint64
}

// Totals reads the datapath's counters.
func (k *Kernel) Totals() (Totals, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.shared == nil {
		return Totals{}, fmt.Errorf("read the kernel's counters: %w", errClosed)
	}
	sum := Totals{Drops: map[fib.Drop]uint64{}, Decisions: len(k.decisions.entries)}
	for cpu := range k.counters {
		c := &k.counters[cpu]
		sum.Packets += atomic.LoadUint64(&c.Entered)
		sum.Unlisted += atomic.LoadUint64(&c.Unlisted)
		for _, d := range fib.Drops() {
			sum.Drops[d] += atomic.LoadUint64(&c.Drops[d])
		}
		for t := range c.Hits {
			hits, decided := atomic.LoadUint64(&c.Hits[t]), atomic.LoadUint64(&c.Decided[t])
			sum.Hits[t] += hits
			sum.Decided[t] += decided
			sum.Packets += hits + decided
		}
	}
	return sum, nil
}

// Sent reads a port's counters.
func (k *Kernel) Sent(port fib.Port) (Traffic, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.checkPort(port); err != nil {
		return Traffic{}, fmt.Errorf("read the counters of port %d: %w", port, err)
	}
	var sum Traffic
	for cpu := range k.counters {
		sum = sum.Plus(k.counters[cpu].Sent[port].read())
	}
	return sum, nil
}

func (t *bpfTraffic) read() Traffic {
	return Traffic{atomic.LoadUint64(&t.Packets), atomic.LoadUint64(&t.Octets)}
}
