package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/mrh-nos/mrh-nos/fib"
)

// ParsePrefix reads a prefix, or an address as the prefix that holds it alone.
func ParsePrefix(text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(text)
	if a, notAddress := netip.ParseAddr(text); notAddress == nil {
		p, err = netip.PrefixFrom(a, a.BitLen()), nil
	}
	switch {
	case strings.Contains(text, "%"):
		return netip.Prefix{}, fmt.Errorf("%.60q has a zone: give the address alone", text)
	case err != nil || p.Addr().Is4In6():
		return netip.Prefix{}, fmt.Errorf("%.60q is neither an address nor a prefix", text)
	case p != p.Masked():
		return netip.Prefix{}, fmt.Errorf("%.60q has bits set beyond its length: the prefix is %s", text, p.Masked())
	}
	return p, nil
}

var (
	multicast4, multicast6 = netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("ff00::/8")
	linkLocalGroups        = netip.MustParsePrefix("224.0.0.0/24")
)

func within(inner, outer netip.Prefix) bool {
	return inner.Bits() >= outer.Bits() && outer.Contains(inner.Addr())
}

// IsGroupPrefix reports whether p holds only multicast addresses.
func IsGroupPrefix(p netip.Prefix) bool { return within(p, multicast4) || within(p, multicast6) }

// HasRoutableGroup reports whether p is a group prefix, with some group that may leave its link.
func HasRoutableGroup(p netip.Prefix) bool {
	if !within(p, multicast6) {
		return within(p, multicast4) && !within(p, linkLocalGroups)
	}
	// The scope is the low half of the second byte. Bits beyond the prefix can make it larger.
	const linkLocalScope, scopeEnd = 2, 16
	free := byte(1<<max(scopeEnd-p.Bits(), 0) - 1)
	return (p.Addr().As16()[1]|free)&0xf > linkLocalScope
}

// IsUnicast reports whether a is the address of one interface, in any scope.
func IsUnicast(a netip.Addr) bool {
	return a.IsGlobalUnicast() || a.IsLinkLocalUnicast() || a.IsLoopback()
}

// IsSourcePrefix reports whether p is a unicast address, or a prefix outside the multicast ones.
func IsSourcePrefix(p netip.Prefix) bool {
	if p.IsSingleIP() {
		return IsUnicast(p.Addr())
	}
	return p.IsValid() && !IsGroupPrefix(p)
}

// A Boundary says which flows may cross a customer interface. The zero value lets all.
type Boundary struct {
	// Send is for what hosts send, and Join for what they join and get.
	Send, Join Limit
}

// A Limit is one direction of a Boundary. An empty list stands for any address.
type Limit struct {
	Denied          bool // nothing may cross
	Groups, Sources []netip.Prefix
}

// AllowsGroup reports whether some flow of a group may cross.
func (l Limit) AllowsGroup(group netip.Addr) bool { return !l.Denied && holds(l.Groups, group) }

// AllowsSource reports whether the flows of a source may cross, if their group may.
func (l Limit) AllowsSource(source netip.Addr) bool { return holds(l.Sources, source) }

// Allows reports whether a flow may cross.
func (l Limit) Allows(f fib.Flow) bool { return l.AllowsGroup(f.Group) && l.AllowsSource(f.Source) }

// Equal reports whether two limits are written alike.
func (l Limit) Equal(other Limit) bool {
	return l.Denied == other.Denied && slices.Equal(l.Groups, other.Groups) && slices.Equal(l.Sources, other.Sources)
}

// IsZero reports whether the limit is absent.
func (l Limit) IsZero() bool { return l.Equal(Limit{}) }

func holds(prefixes []netip.Prefix, a netip.Addr) bool {
	return len(prefixes) == 0 || slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}
