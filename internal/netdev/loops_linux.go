package netdev

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
)

// A LoopGuard remembers, for about a second, the datagrams that a node has taken in or delivered.
// One has looped if it comes again with a lower TTL, or with the same TTL from elsewhere. A sender
// that repeats itself does neither. The guard is a hash table in which a new datagram replaces an
// old one, so it may miss a loop on one round and stop it on the next. It is safe for concurrent use.
type LoopGuard [1 << bpfSightingSIGHTING_INDEX_BITS]uint64

// LoopGuard returns the guard that the kernel datapath uses. It is valid until Close.
func (k *Kernel) LoopGuard() *LoopGuard { return (*LoopGuard)(&k.shared.Sightings) }

// A Sighting is one arrival of a datagram, laid out as enum sighting in the program says.
type Sighting uint64

const (
	sightingFieldBits = uint64(bpfSightingSIGHTING_FIELD_BITS)
	sightingFieldMask = uint64(bpfSightingSIGHTING_FIELD_MASK)
)

// bootedAt is when the kernel's monotonic clock started.
var bootedAt = func() time.Time {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has this clock
	return time.Now().Add(-time.Duration(now.Nano()))
}()

// An Origin is where a datagram came from. TTL 1 is never lowered, so for such a datagram it
// also tells one previous router from another.
type Origin struct{ usual, atTTL1 uint64 }

const firstCustomerOrigin = uint64(bpfSightingFIRST_CUSTOMER_ORIGIN)

// FromCustomer is the Origin of a frame on a customer device.
func FromCustomer(ifindex int, sender MAC) Origin {
	origin := func(n uint64) uint64 { return firstCustomerOrigin + n%(firstCustomerOrigin-1) }
	return Origin{origin(uint64(ifindex)), origin(mix(uint64(ifindex), macWord(sender)) >> 32)}
}

// FromCore is the Origin of an MRH packet, given its outer source and its lowered hop limit.
func FromCore(source [16]byte, hopLimit uint8) Origin {
	hash := mix(mix(uint64(hopLimit), binary.NativeEndian.Uint64(source[:])), binary.NativeEndian.Uint64(source[8:]))
	return Origin{0, hash >> 32 % firstCustomerOrigin}
}

// SightingOf describes a datagram with a valid IP header.
func SightingOf(datagram []byte, flow fib.Flow, from Origin, now time.Time) Sighting {
	headerLen, ttl, fragmentWord := ipv6.HeaderLen, datagram[7], []byte{0, 0, 0, 0}
	if flow.Group.Is4() {
		headerLen, ttl, fragmentWord = 4*int(datagram[0]&0xf), datagram[8], datagram[4:8]
	}
	// UDP's length and checksum are left out, since offloads change them.
	var start [8 * bpfSightingFINGERPRINT_WORDS]byte
	copy(start[:], datagram[headerLen:])
	copy(start[4:], fragmentWord)
	step := func(hash, word uint64) uint64 { return (hash ^ word) * goldenRatio }
	hash := hashFlow(0, flow, step)
	for i := 0; i < len(start); i += 8 {
		hash = step(hash, binary.NativeEndian.Uint64(start[i:]))
	}
	origin := from.usual
	if ttl == 1 {
		origin = from.atTTL1
	}
	tick := uint64(now.Sub(bootedAt)) >> bpfSightingSIGHTING_TICK_SHIFT & sightingFieldMask
	return Sighting(hash>>32<<32 | uint64(ttl)<<(2*sightingFieldBits) | origin<<sightingFieldBits | tick)
}

func (s Sighting) ttl() uint8 { return uint8(s >> (2 * sightingFieldBits)) }

func (g *LoopGuard) slot(s Sighting) *uint64 { return &g[s>>(64-bpfSightingSIGHTING_INDEX_BITS)] }

// Record notes a datagram that the node takes in.
func (g *LoopGuard) Record(s Sighting) { atomic.StoreUint64(g.slot(s), uint64(s)) }

// MayDeliver records a datagram from the core, unless it has looped. One that has come from two
// origins with one TTL is from then on refused from every origin, since either may be the loop.
func (g *LoopGuard) MayDeliver(s Sighting) bool {
	if !g.HasLooped(s) {
		g.Record(s)
		return true
	}
	if slot := g.slot(s); (atomic.LoadUint64(slot)^uint64(s))>>(2*sightingFieldBits) == 0 {
		atomic.OrUint64(slot, sightingFieldMask<<sightingFieldBits)
	}
	return false
}

// HasLooped reports whether a datagram is one that was recorded, and has come back.
func (g *LoopGuard) HasLooped(now Sighting) bool {
	before := Sighting(atomic.LoadUint64(g.slot(now)))
	if (before^now)>>32 != 0 || uint64(now-before+1)&sightingFieldMask > uint64(bpfSightingSIGHTING_TICKS) {
		return false
	}
	return now.ttl() < before.ttl() || now.ttl() == before.ttl() && (before^now)>>sightingFieldBits != 0
}
