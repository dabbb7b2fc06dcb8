package ping

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// A Report is the outcome of one run.
type Report struct {
	Tree     string     `json:"tree"`
	Group    netip.Addr `json:"group,omitzero"`
	Source   netip.Addr `json:"source,omitzero"`
	Ingress  string     `json:"ingress"`
	Sent     int        `json:"sent"`
	Egresses []Egress   `json:"egresses"`
}

// An Egress is what became of the probes for one egress.
type Egress struct {
	Name     string `json:"name"`
	Received int    `json:"received"`
	// Client is set for a client, to which no probe is sent: Received is that of
	// the router before it.
	Client bool `json:"client,omitempty"`
	// Where probes are missing, LastSeen is the last node that saw them all, and
	// Next is where it should have sent them, if anywhere.
	LastSeen string `json:"last-seen,omitempty"`
	Next     string `json:"next,omitempty"`
	// Error is why Next, or the egress, could not be asked.
	Error string `json:"error,omitempty"`
	// LosingLinks are on the way to it, whether or not they have lost a probe.
	LosingLinks []LosingLink `json:"losing-links,omitempty"`
}

func newReport(req Request, routes []route, seen map[string]probeCount) *Report {
	report := &Report{Tree: req.Tree, Group: req.Group, Source: req.Source, Ingress: req.Ingress, Sent: req.Count, Egresses: []Egress{}}
	for _, r := range routes {
		e := Egress{Name: r.egress.Name, Received: seen[r.egress.Name].delivered, Client: r.egress.Role == config.RoleClient}
		if n := len(r.path); e.Client && r.path[n-1] == e.Name {
			e.Received = seen[r.path[n-2]].received
		}
		if e.Received < req.Count {
			last := lastToSee(r.path, req.Count, seen)
			e.LastSeen = r.path[last]
			if last+1 < len(r.path) {
				e.Next = r.path[last+1]
			}
			if err := cmp.Or(seen[e.Next].err, seen[e.Name].err); err != nil {
				e.Error = err.Error()
			}
		}
		report.Egresses = append(report.Egresses, e)
	}
	return report
}

// Err is nil if there are egresses, and every one got each probe exactly once, over links that lose nothing.
func (r *Report) Err() error {
	switch {
	case len(r.Egresses) == 0 && r.Group.IsValid():
		return fmt.Errorf("tree %q from %q has no egress for %s: no host at another node has joined", r.Tree, r.Ingress, r.Group)
	case len(r.Egresses) == 0:
		return fmt.Errorf("tree %q from %q has no egress; a dynamic tree gets one when a host joins", r.Tree, r.Ingress)
	}
	failed, lossy := 0, 0
	for _, e := range r.Egresses {
		// A tree that is split over packets passes a router more than once.
		if e.Received < r.Sent || e.Received > r.Sent && !e.Client {
			failed++
		} else if len(e.LosingLinks) > 0 {
			lossy++
		}
	}
	if failed > 0 {
		return fmt.Errorf("%d of %d egresses did not get each probe once", failed, len(r.Egresses))
	}
	if lossy > 0 {
		return fmt.Errorf("%d of %d egresses lie behind a link that loses packets", lossy, len(r.Egresses))
	}
	return nil
}

// Text returns a table with a row for each egress.
func (r *Report) Text() string {
	if len(r.Egresses) == 0 {
		return ""
	}
	rows := [][]string{{"EGRESS", "PROBES", "RESULT"}}
	for _, e := range r.Egresses {
		var results []string
		if e.Received != r.Sent || len(e.LosingLinks) == 0 {
			results = append(results, e.verdict(r.Sent))
		}
		for _, l := range e.LosingLinks {
			results = append(results, l.String())
		}
		rows = append(rows, []string{e.Name, fmt.Sprintf("%d/%d", e.Received, r.Sent), strings.Join(results, "; ")})
	}
	title := fmt.Sprintf("Tree %s from %s", r.Tree, r.Ingress)
	if r.Group.IsValid() {
		title += ", for " + fib.Flow{Source: r.Source, Group: r.Group}.String()
	}
	return terminal.Safe(title) + "\n" + terminal.Table(rows)
}

func (e Egress) verdict(sent int) string {
	switch {
	case e.Received >= sent && e.Client:
		return "ok, as far as the router before this client"
	case e.Received == sent:
		return "ok"
	case e.Received > sent:
		return "duplicated"
	case e.Error != "":
		return fmt.Sprintf("last seen at %s; beyond it: %s", e.LastSeen, e.Error)
	case e.Next != "":
		return fmt.Sprintf("last seen at %s, lost on the way to %s", e.LastSeen, e.Next)
	case e.LastSeen == e.Name:
		return "arrived, but not delivered"
	}
	return fmt.Sprintf("last seen at %s, which knows no way on", e.LastSeen)
}
