package auth

import (
	"maps"
	"net/netip"
	"strings"
	"sync"

	"golang.org/x/time/rate"
)

const (
	// A source may try this many wrong passwords for one name in a burst, and then one a second.
	failureBurst = 10
	// For all names together, a source may fail this many times as often. One name's failures thus do not
	// block the others.
	namesPerSource = 3
	maxFailureKeys = 4096
)

// failures limits the rate of wrong passwords.
type failures struct {
	mu       sync.Mutex
	limiters map[failureKey]*rate.Limiter
}

// A failureKey has an IPv4 address or an IPv6 /64, and an empty name for all names.
type failureKey struct {
	source netip.Prefix
	name   string
}

func newFailures() failures { return failures{limiters: map[failureKey]*rate.Limiter{}} }

// keys returns the limiters that a failed login counts against. Once the table is full, all new keys share
// one. The caller holds mu.
func (f *failures) keys(from netip.Addr, name string) [2]failureKey {
	from = from.Unmap()
	source, _ := from.Prefix(min(from.BitLen(), 64))
	keys := [2]failureKey{{source, ""}, {source, strings.Clone(name[:min(len(name), maxName)])}}
	for i, key := range keys {
		if f.limiters[key] == nil && len(f.limiters) >= maxFailureKeys {
			keys[i] = failureKey{}
		}
	}
	return keys
}

func (f *failures) blocked(from netip.Addr, name string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, key := range f.keys(from, name) {
		if l := f.limiters[key]; l != nil && l.Tokens() < 1 {
			return true
		}
	}
	return false
}

func (f *failures) add(from netip.Addr, name string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.limiters, func(_ failureKey, l *rate.Limiter) bool { return l.Tokens() >= float64(l.Burst()) })
	for _, key := range f.keys(from, name) {
		switch {
		case f.limiters[key] != nil:
		case key.name == "":
			f.limiters[key] = rate.NewLimiter(namesPerSource, namesPerSource*failureBurst)
		default:
			f.limiters[key] = rate.NewLimiter(1, failureBurst)
		}
		f.limiters[key].Allow()
	}
}
