package yangconv

import (
	"net/netip"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

type addressOrPrefix interface {
	netip.Addr | netip.Prefix
	IsValid() bool
}

// An addressKind says which addresses or prefixes a leaf accepts, and how they are written.
type addressKind[T addressOrPrefix] struct {
	description string
	accepts     func(T) bool
	parse       func(string) (T, error)
	format      func(T) string
}

func plainAddresses(description string, accepts func(netip.Addr) bool) addressKind[netip.Addr] {
	isPlain := func(a netip.Addr) bool { return a.Zone() == "" && !a.Is4In6() && accepts(a) }
	return addressKind[netip.Addr]{description, isPlain, netip.ParseAddr, netip.Addr.String}
}

func prefixes(description string, accepts func(netip.Prefix) bool) addressKind[netip.Prefix] {
	return addressKind[netip.Prefix]{description, accepts, config.ParsePrefix, fib.FormatPrefix}
}

var (
	nodeAddress     = plainAddresses("an IPv6 unicast address", func(a netip.Addr) bool { return a.Is6() && config.IsUnicast(a) })
	groupAddress    = plainAddresses("a multicast address", netip.Addr.IsMulticast)
	groupPrefix     = prefixes("a multicast address or prefix", config.IsGroupPrefix)
	anySourcePrefix = prefixes("a unicast address or prefix", config.IsSourcePrefix)
)

func sourceAddress(group netip.Addr) addressKind[netip.Addr] {
	return plainAddresses("a unicast address of the group's family", func(a netip.Addr) bool {
		return a.Is4() == group.Is4() && config.IsUnicast(a)
	})
}

func sourcePrefix(group netip.Prefix) addressKind[netip.Prefix] {
	return prefixes("a unicast address or prefix of the group's family", func(p netip.Prefix) bool {
		return p.Addr().Is4() == group.Addr().Is4() && config.IsSourcePrefix(p)
	})
}

func address[T addressOrPrefix](c *codec, leaf string, field *T, kind addressKind[T]) {
	if c.decoding {
		*field = kind.decode(c, leaf, c.get(leaf).Value())
	} else if (*field).IsValid() {
		c.put(leaf, kind.format(*field))
	} else {
		c.putScalar(leaf, "", true)
	}
}

func addresses[T addressOrPrefix](c *codec, leaf string, field *[]T, kind addressKind[T]) {
	if c.decoding {
		for _, value := range c.get(leaf).Values() {
			*field = append(*field, kind.decode(c, leaf, value))
		}
		return
	}
	var values []string
	for _, a := range *field {
		values = append(values, kind.format(a))
	}
	c.put(leaf, values...)
}

// decode returns the zero value for an absent leaf, and after an error.
func (k addressKind[T]) decode(c *codec, leaf, value string) (none T) {
	if value == "" {
		return none
	}
	a, err := k.parse(value)
	switch {
	case err != nil:
		c.failf(leaf, "%v", err)
	case !k.accepts(a):
		c.failf(leaf, "%q is not %s", value, k.description)
	default:
		return a
	}
	return none
}
