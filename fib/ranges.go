package fib

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
)

// A Range is the flows whose source and group lie in two prefixes, which have no host bits
// set. Without a source it stands for any sender.
type Range struct {
	Source, Group netip.Prefix
}

// Range returns the range that holds only f, or without a source all of its group.
func (f Flow) Range() Range {
	return Range{netip.PrefixFrom(f.Source, f.Source.BitLen()), netip.PrefixFrom(f.Group, f.Group.BitLen())}
}

// String returns the range as (source, group) or (*, group).
func (r Range) String() string {
	return "(" + cmp.Or(FormatPrefix(r.Source), "*") + ", " + FormatPrefix(r.Group) + ")"
}

// FormatPrefix writes a prefix of full length as its address, and the zero one as nothing.
func FormatPrefix(p netip.Prefix) string {
	switch {
	case !p.IsValid():
		return ""
	case p.IsSingleIP():
		return p.Addr().String()
	}
	return p.String()
}

// Lengths are those of a Range's prefixes, with IPv4 counted as IPv4-mapped. Any source has 0.
type Lengths struct {
	Source, Group uint8
}

const mappedBits = 128 - 32

// Lengths returns how many bits of a flow the range fixes.
func (r Range) Lengths() Lengths {
	length := func(p netip.Prefix) uint8 {
		if p.Addr().Is4() {
			return uint8(mappedBits + p.Bits())
		}
		return uint8(max(p.Bits(), 0))
	}
	return Lengths{length(r.Source), length(r.Group)}
}

// A RangeTable maps ranges to values. The zero value is empty, and a copy needs Clone.
type RangeTable[V any] struct {
	values map[Range]V
	// lengths holds the distinct pairs of prefix lengths, longest first. Match tries each, and there are few
	// in practice.
	lengths []Lengths
	uses    map[Lengths]int
}

// Match returns the value of the range that holds a flow: the one with the longest group
// prefix, and of those the one with the longest source prefix.
func (t *RangeTable[V]) Match(f Flow) (value V, ok bool) {
	offset := 0
	if f.Group.Is4() {
		offset = mappedBits
	}
	for _, l := range t.lengths {
		// Lengths that come from the other address family may be out of range here. The prefix is then
		// invalid, and matches nothing.
		var r Range
		r.Group, _ = f.Group.Prefix(int(l.Group) - offset)
		if l.Source > 0 {
			r.Source, _ = f.Source.Prefix(int(l.Source) - offset)
			if !r.Source.IsValid() {
				continue
			}
		}
		if value, ok = t.values[r]; ok {
			break
		}
	}
	return value, ok
}

// Get returns the value of exactly this range, or the zero value.
func (t *RangeTable[V]) Get(r Range) V { return t.values[r] }

// Set adds or replaces a range's value.
func (t *RangeTable[V]) Set(r Range, value V) {
	if t.values == nil {
		t.values, t.uses = map[Range]V{}, map[Lengths]int{}
	}
	if _, exists := t.values[r]; !exists {
		t.use(r.Lengths(), 1)
	}
	t.values[r] = value
}

// Delete removes a range, if the table has it.
func (t *RangeTable[V]) Delete(r Range) {
	if _, exists := t.values[r]; exists {
		delete(t.values, r)
		t.use(r.Lengths(), -1)
	}
}

func (t *RangeTable[V]) use(l Lengths, more int) {
	if t.uses[l] += more; t.uses[l] == 0 {
		delete(t.uses, l)
	}
	if len(t.uses) != len(t.lengths) {
		t.lengths = slices.SortedFunc(maps.Keys(t.uses), func(a, b Lengths) int {
			return cmp.Or(cmp.Compare(b.Group, a.Group), cmp.Compare(b.Source, a.Source))
		})
	}
}

// Len returns the number of ranges.
func (t *RangeTable[V]) Len() int { return len(t.values) }

// All yields the ranges in no order. The loop may delete them.
func (t *RangeTable[V]) All() iter.Seq2[Range, V] { return maps.All(t.values) }

// Lengths returns the different lengths of the ranges, in the order that Match tries them.
// The slice never changes.
func (t *RangeTable[V]) Lengths() []Lengths { return t.lengths }

// Clone returns a copy. That is far cheaper than filling a table.
func (t *RangeTable[V]) Clone() RangeTable[V] {
	return RangeTable[V]{maps.Clone(t.values), t.lengths, maps.Clone(t.uses)}
}
