//go:build linux

package main

import (
	"fmt"
	"slices"
)

// A Target is a ratio that the kernel forwarders should reach, and the worst scheme's. Those of
// the suites on labs are mostly times.
type Target struct {
	Name string `json:"name"`
	// A figure that is only for comparison has neither bound.
	AtLeast float64 `json:"at-least,omitempty"`
	AtMost  float64 `json:"at-most,omitempty"`
	// Measured is 0 if its suite did not run.
	Measured float64 `json:"measured"`
	Scheme   string  `json:"scheme,omitempty"`
}

// worst returns a target for the ratio of a forwarder's rate to a peer's.
func (r *report) worst(name string, atLeast float64, ofCase, forwarder, peer string) Target {
	t := Target{Name: name, AtLeast: atLeast}
	for _, x := range r.Rates {
		if ratio := r.ratio(x, peer); x.Case == ofCase && x.Forwarder == forwarder && (t.Measured == 0 || ratio < t.Measured) {
			t.Measured, t.Scheme = ratio, x.Scheme
		}
	}
	return t
}

func (r *report) targets() []Target {
	const cachedPathOneHeader = 1.07 // a kernel forwarder may be 3% slower
	return []Target{
		r.worst("every header new vs the bridge", 1, newHeaders, kernel, bridge),
		r.worst("100,000 headers, shuffled, vs the bridge", 1, shuffledHeaders, kernel, bridge),
		r.worst("one header vs the bridge", 0.97*cachedPathOneHeader, oneHeader, kernel, bridge),
		r.worst("128-byte headers vs the bridge", 0.95, longHeaders, kernel, bridge),
		r.worst("two generators vs one", 1.8, twoGenerators, kernel, kernel),
		r.worst("the same for the bridge", 0, twoGenerators, bridge, bridge),
		// Resident sizes move a little by themselves, so 1% counts as the same.
		{Name: "memory after ten million headers vs after one", AtMost: 1.01, Measured: r.quotient(afterManyHeaders, afterOneHeader)},
	}
}

// figure returns a figure's value, or 0 if it was not measured.
func (r *report) figure(name string) float64 {
	if i := slices.IndexFunc(r.Figures, func(f Figure) bool { return f.Name == name }); i >= 0 {
		return r.Figures[i].Value
	}
	return 0
}

// quotient divides one figure by another, or returns 0 if they were not measured.
func (r *report) quotient(name, by string) float64 {
	if r.figure(by) == 0 {
		return 0
	}
	return r.figure(name) / r.figure(by)
}

func (t Target) row() []string {
	var wanted, met string
	switch {
	case t.AtLeast > 0:
		wanted, met = fmt.Sprintf("at least %.3f", t.AtLeast), fmt.Sprint(t.Measured >= t.AtLeast)
	case t.AtMost > 0:
		wanted, met = fmt.Sprintf("at most %.3f", t.AtMost), fmt.Sprint(t.Measured <= t.AtMost)
	}
	if t.Measured == 0 {
		return []string{t.Name, wanted, "not measured", "", ""}
	}
	return []string{t.Name, wanted, fmt.Sprintf("%.3f", t.Measured), t.Scheme, met}
}
