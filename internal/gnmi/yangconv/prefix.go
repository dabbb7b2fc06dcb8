package yangconv

import (
	"net/netip"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// A prefixKind says which addresses and prefixes a leaf accepts.
type prefixKind struct {
	description string
	accepts     func(netip.Prefix) bool
}

var (
	groupPrefix     = prefixKind{"a multicast address or prefix", config.IsGroupPrefix}
	anySourcePrefix = prefixKind{"a unicast address or prefix", config.IsSourcePrefix}
)

func sourcePrefix(group netip.Prefix) prefixKind {
	return prefixKind{"a unicast address or prefix of the group's family", func(p netip.Prefix) bool {
		return p.Addr().Is4() == group.Addr().Is4() && config.IsSourcePrefix(p)
	}}
}

func prefix(c *codec, leaf string, field *netip.Prefix, kind prefixKind) {
	if c.decoding {
		*field = parsePrefix(c, leaf, c.get(leaf).Value(), kind)
	} else {
		c.putScalar(leaf, fib.FormatPrefix(*field), !field.IsValid())
	}
}

func prefixes(c *codec, leaf string, field *[]netip.Prefix, kind prefixKind) {
	if c.decoding {
		for _, value := range c.get(leaf).Values() {
			*field = append(*field, parsePrefix(c, leaf, value, kind))
		}
		return
	}
	var values []string
	for _, p := range *field {
		values = append(values, fib.FormatPrefix(p))
	}
	c.put(leaf, values...)
}

// parsePrefix returns the zero prefix for an absent leaf, and after an error.
func parsePrefix(c *codec, leaf, value string, kind prefixKind) netip.Prefix {
	if value == "" {
		return netip.Prefix{}
	}
	p, err := config.ParsePrefix(value)
	switch {
	case err != nil:
		c.failf(leaf, "%v", err)
	case !kind.accepts(p):
		c.failf(leaf, "%q is not %s", value, kind.description)
	default:
		return p
	}
	return netip.Prefix{}
}
