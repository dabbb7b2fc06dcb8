package fib

import "net/netip"

// A Flow is a source and a group. Without a source it stands for any sender.
type Flow struct {
	Source, Group netip.Addr
}

// String returns the flow as (source, group) or (*, group).
func (f Flow) String() string {
	source := "*"
	if f.Source.IsValid() {
		source = f.Source.String()
	}
	return "(" + source + ", " + f.Group.String() + ")"
}

// A FlowTable maps flows to values, most specific first.
type FlowTable[V any] map[Flow]V

// Match returns the value for (source, group), or else that for (*, group).
func (t FlowTable[V]) Match(f Flow) (V, bool) {
	if v, ok := t[f]; ok {
		return v, true
	}
	v, ok := t[Flow{Group: f.Group}]
	return v, ok
}

// A Tree is what an ingress sends for each datagram of a flow. It is immutable,
// so two tables hold the same tree exactly when they hold the same pointer.
type Tree struct {
	Name   string
	Copies []Copy
}
