//go:build linux

package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
)

// A Rate is one forwarder's throughput in one case.
type Rate struct {
	Case       string `json:"case"`
	Forwarder  string `json:"contender"`
	Scheme     string `json:"scheme,omitempty"`
	FanOut     int    `json:"fan-out"`
	Size       int    `json:"frame-bytes"`
	Headers    int    `json:"headers"`
	Generators int    `json:"generators"`
	// CopiesPerSecond is the median of the rounds, and Spread their range as a share of that.
	CopiesPerSecond float64 `json:"copies-per-second"`
	Spread          float64 `json:"spread"`
	// CPUPerCopy is that of the whole machine, the generator and the sinks included.
	CPUPerCopy float64 `json:"cpu-ns-per-copy"`

	comparison int // the same for rates measured in the same rounds
	rounds     []float64
}

// A Overload is what a cached stream lost in one second.
type Overload struct {
	Forwarder     string  `json:"contender"`
	Scheme        string  `json:"scheme"`
	PluginStopped bool    `json:"plugin-stopped"`
	TopRate       float64 `json:"top-packets-per-second"`
	Sent          int     `json:"cached-packets"`
	NewHeaders    int     `json:"new-headers"`
	Lost          int     `json:"lost-copies"`
}

// A Latency is one forwarder's delay in the headline case.
type Latency struct {
	Forwarder string  `json:"contender"`
	Scheme    string  `json:"scheme,omitempty"`
	P50       float64 `json:"p50-us"`
	P99       float64 `json:"p99-us"`
}

// A Figure is any other measurement.
type Figure struct {
	Suite string  `json:"suite"`
	Name  string  `json:"name"`
	Value float64 `json:"value"`
	Unit  string  `json:"unit"`
}

type report struct {
	Machine string `json:"machine"`
	// These are the worst scheme's, in the headline case.
	VsBridge    map[string]float64 `json:"vs-bridge"`
	VsCloneOnly map[string]float64 `json:"vs-clone-only"`
	VsVXLAN     map[string]float64 `json:"ingress-vs-vxlan"`
	// These two are of each datapath's cache, so without kernel forwarders.
	VsOneHeader   map[string]float64 `json:"100000-headers-vs-one"`
	VsOneShuffled map[string]float64 `json:"100000-shuffled-headers-vs-one"`
	Targets       []Target           `json:"targets"`

	Rates     []Rate     `json:"rates"`
	Overloads []Overload `json:"floods"`
	Latencies []Latency  `json:"latencies"`
	Figures   []Figure   `json:"figures"`
}

func (r *report) add(suite, name string, value float64, unit string) {
	r.Figures = append(r.Figures, Figure{suite, name, value, unit})
}

// ratio divides a rate by a peer's first one in the same rounds, or returns 0 if there was none.
// It is the median of the rounds' own ratios, because the machine's speed drifts from round to round.
func (r *report) ratio(x Rate, peer string) float64 {
	for _, y := range r.Rates {
		if y.comparison == x.comparison && y.Forwarder == peer && (y.Scheme == "" || y.Scheme == x.Scheme) {
			ratios := slices.Clone(x.rounds)
			for i := range ratios {
				ratios[i] /= y.rounds[i]
			}
			return median(ratios)
		}
	}
	return 0
}

func (r *report) summarize() {
	r.Targets = slices.Concat(r.targets(), r.burstTargets(), r.copyTargets(), r.failureTargets(), r.rangeTargets(), r.groupTargets(), r.discoveryTargets(), r.fragmentTargets(), r.peerTargets())
	for _, m := range []*map[string]float64{&r.VsBridge, &r.VsCloneOnly, &r.VsVXLAN, &r.VsOneHeader, &r.VsOneShuffled} {
		*m = map[string]float64{}
	}
	worst := func(into map[string]float64, key string, ratio float64) {
		into[key] = min(cmp.Or(into[key], ratio), ratio)
	}
	for _, x := range r.Rates {
		if x.FanOut != headlineFanOut || x.Size != headlineSize || datapathOf(x.Forwarder) != kernel && x.Forwarder != socket {
			continue
		}
		switch {
		case x.Case == "transit":
			worst(r.VsBridge, x.Forwarder, r.ratio(x, bridge))
			worst(r.VsCloneOnly, x.Forwarder, r.ratio(x, cloneOnly))
		case x.Case == "ingress":
			worst(r.VsVXLAN, x.Forwarder, r.ratio(x, vxlan))
		case x.Case == "cold":
			worst(r.VsBridge, "cold", r.ratio(x, bridge))
		case x.Case == "shuffled":
			worst(r.VsOneShuffled, datapathOf(x.Forwarder), r.ratio(x, x.Forwarder))
		case x.Case == "headers" && x.Headers == manyHeaders:
			worst(r.VsOneHeader, datapathOf(x.Forwarder), r.ratio(x, x.Forwarder))
		}
	}
}

func (r *report) print(out io.Writer, asJSON bool) error {
	r.summarize()
	if asJSON {
		return json.NewEncoder(out).Encode(r)
	}
	f := fmt.Sprintf
	fmt.Fprintln(out, r.Machine)
	section(out, "CASE FAN-OUT BYTES HEADERS CONTENDER SCHEME COPIES/S SPREAD CPU/COPY RATIO", r.Rates, func(x Rate) []string {
		ratio := f("%.2f x bridge", r.ratio(x, bridge))
		switch x.Case {
		case "headers", "shuffled":
			ratio = f("%.2f x one header", r.ratio(x, x.Forwarder))
		case singleGroup, staticRange, dynamicRange:
			ratio = f("%.2f x one group", r.ratio(x, x.Forwarder))
		case allCustomers, someCustomers:
			ratio = f("%.2f x 16 interfaces", r.ratio(x, x.Forwarder))
		case besideSMCRoute:
			ratio = f("%.2f x smcroute", r.ratio(x, smcroute))
		case twoGenerators:
			ratio = f("%.2f x one generator", r.ratio(x, x.Forwarder))
		}
		return []string{
			x.Case, f("%d", x.FanOut), f("%d", x.Size), f("%d", x.Headers), x.Forwarder, x.Scheme,
			f("%.2f M", x.CopiesPerSecond/1e6), f("%.0f%%", 100*x.Spread), f("%.0f ns", x.CPUPerCopy), ratio,
		}
	})
	section(out, "FLOOD SCHEME PLUGIN-STOPPED TOP-RATE CACHED-PACKETS NEW-HEADERS LOST-COPIES", r.Overloads, func(x Overload) []string {
		return []string{x.Forwarder, x.Scheme, f("%t", x.PluginStopped), f("%.0f", x.TopRate), f("%d", x.Sent), f("%d", x.NewHeaders), f("%d", x.Lost)}
	})
	section(out, "LATENCY SCHEME P50 P99", r.Latencies, func(x Latency) []string {
		return []string{x.Forwarder, x.Scheme, f("%.1f us", x.P50), f("%.1f us", x.P99)}
	})
	section(out, "SUITE FIGURE VALUE", r.Figures, func(x Figure) []string { return []string{x.Suite, x.Name, f("%.3g %s", x.Value, x.Unit)} })
	_, err := fmt.Fprintf(out, "\nThe worst scheme, at fan-out %d and %d bytes:\n%s", headlineFanOut, headlineSize, terminal.Table([][]string{
		{"", "vs the bridge", ratios(r.VsBridge)},
		{"", "vs cloning only", ratios(r.VsCloneOnly)},
		{"", "ingress vs VXLAN", ratios(r.VsVXLAN)},
		{"", "100,000 cached headers vs one", ratios(r.VsOneHeader)},
		{"", "the same, shuffled", ratios(r.VsOneShuffled)},
	}))
	section(out, "TARGET WANTED MEASURED WORST MET", r.Targets, Target.row)
	return err
}

func section[T any](out io.Writer, columns string, items []T, row func(T) []string) {
	rows := [][]string{strings.Fields(columns)}
	for _, item := range items {
		rows = append(rows, row(item))
	}
	if len(items) > 0 {
		fmt.Fprint(out, "\n", terminal.Table(rows))
	}
}

func ratios(byName map[string]float64) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		parts = append(parts, fmt.Sprintf("%s %.2f", name, byName[name]))
	}
	return cmp.Or(strings.Join(parts, ", "), "not measured")
}

func describeMachine() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // fails only for a bad pointer
	info, _ := os.ReadFile("/proc/cpuinfo")
	cpu := runtime.GOARCH
	if model := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); model != nil {
		cpu = string(model[1])
	}
	release, _, _ := strings.Cut(unix.ByteSliceToString(name.Release[:]), "-")
	return fmt.Sprintf("%d CPUs (%s), Linux %s, %s", runtime.NumCPU(), cpu, release, runtime.Version())
}
