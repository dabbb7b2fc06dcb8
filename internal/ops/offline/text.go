package offline

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
)

const (
	// maxShownHeader is how many bytes of each hop's header a tree shows.
	maxShownHeader = 40
	// maxAlignedValue is the longest value that widens its column.
	maxAlignedValue = 24
	maxIndent       = 32

	noEgress = "no packets: the tree has no egress\n"
)

// table aligns the tab-separated cells that fill writes.
func table(fill func(row func(format string, args ...any))) string {
	var rows [][]string
	fill(func(format string, args ...any) {
		rows = append(rows, strings.Split(fmt.Sprintf(format, args...), "\t"))
	})
	return terminal.Table(rows)
}

func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

// Tree draws the trace with one line for each hop. It shows the headers that
// Hops holds, so a caller may first replace them with captured ones.
func (t *Trace) Tree() string {
	children := map[int][]int{}
	for i, h := range t.Hops {
		children[h.parent] = append(children[h.parent], i)
	}
	results := map[int]string{}
	for hop := range t.delivers {
		results[hop] = "delivers"
	}
	for _, d := range t.Dropped {
		results[d.hop] = strings.TrimPrefix(results[d.hop]+", "+d.Reason, ", ")
	}
	return table(func(row func(string, ...any)) {
		row("NODE\tLINK\tRESULT\tBYTES\tHEADER")
		row("%s\t\t%s\t\t", t.Start, results[noHop])
		var draw func(parent int, indent string)
		draw = func(parent int, indent string) {
			for n, i := range children[parent] {
				fork, below := "├─ ", "│  "
				if n == len(children[parent])-1 {
					fork, below = "└─ ", "   "
				}
				h := t.Hops[i]
				row("%s\t%d\t%s\t%d\t%s", indent+fork+h.To, h.Link, results[i], len(h.Header), h.shortHeader())
				draw(i, indent+below)
			}
		}
		draw(noHop, "")
	})
}

func (h Hop) shortHeader() string {
	switch {
	case h.to.Receives == fib.EncapBare:
		return "none: the bare datagram"
	case h.to.Receives == fib.EncapUnicast:
		return "none: unicast to " + h.to.Address.String()
	case len(h.Header) > maxShownHeader:
		return h.Header[:maxShownHeader].String() + "..."
	}
	return h.Header.String()
}

// Summary is one line of totals.
func (t *Trace) Summary() string {
	return fmt.Sprintf("%s from %s: %s on links, %s, %s", t.Scheme, t.Start,
		count(len(t.Hops), "copy", "copies"), count(len(t.Delivered), "delivery", "deliveries"), count(len(t.Dropped), "drop", "drops"))
}

// Text is the tree, the cause of each drop, and the summary.
func (t *Trace) Text() string {
	if t.noEgress {
		return noEgress
	}
	var b strings.Builder
	b.WriteString(t.Tree() + "\n")
	for _, d := range t.Dropped {
		fmt.Fprintf(&b, "dropped at %s: %s\n", d.Node, d.why())
	}
	if t.Pair != nil {
		b.WriteString(t.Pair.text())
	}
	return b.String() + t.Summary() + "\n"
}

func (p *Pair) text() string {
	if len(p.Shared.Nodes)+len(p.Shared.Links) == 0 {
		return fmt.Sprintf("disjoint from %s: nothing is shared\n", p.Partner)
	}
	return fmt.Sprintf("disjoint from %s, but for what no path can avoid:\n  shared nodes: %s\n  shared links: %s\n", p.Partner,
		cmp.Or(strings.Join(p.Shared.Nodes, ", "), "none"), cmp.Or(strings.Join(p.Shared.Links, ", "), "none"))
}

// Text shows each packet as hex and field by field.
func (e *Encoding) Text() string {
	if len(e.Packets) == 0 {
		return noEgress
	}
	var packets []string
	for i, p := range e.Packets {
		title := fmt.Sprintf("packet %d of %d: link %d to %s, ", i+1, len(e.Packets), p.Link, p.NextHop)
		if len(p.Header) == 0 {
			packets = append(packets, title+"a client, with no header\n")
		} else {
			packets = append(packets, title+p.text(e.Scheme, p.Header))
		}
	}
	return strings.Join(packets, "\n")
}

// Text shows what is known of the packet, and its header field by field.
func (d *Decoded) Text() string {
	var facts []string
	if !d.Time.IsZero() {
		facts = append(facts, d.Time.Format(time.TimeOnly+".000000"))
	}
	if d.HopLimit != nil {
		route := fmt.Sprintf("%s > %s", cmp.Or(d.SourceNode, d.Source.String()), cmp.Or(d.At, d.Destination.String()))
		facts = append(facts, route, fmt.Sprintf("hop limit %d", *d.HopLimit))
	} else if d.At != "" {
		facts = append(facts, "at "+d.At)
	}
	if d.Group.IsValid() {
		facts = append(facts, fmt.Sprintf("carrying %s > %s", d.Sender, d.Group))
	}
	text := d.text(d.Scheme, d.Header)
	if w := d.Wrapped; w != nil {
		text += "\nwrapped for a backup path: " + w.text(w.Scheme, w.Header)
	}
	return fmt.Sprintf("packet %d: %s", d.Number, strings.Join(append(facts, text), ", "))
}

func (e Explanation) text(scheme string, header Hex) string {
	text := fmt.Sprintf("%s, %d bytes\n%s\n", scheme, len(header), header)
	if len(e.Fields) > 0 {
		text += "\n" + table(func(row func(string, ...any)) {
			row("BYTE.BIT\tBITS\tFIELD\tVALUE\tMEANING")
			for _, f := range e.Fields {
				name, value, note := strings.Repeat("  ", min(max(f.Depth, 0), maxIndent))+f.Name, f.Value, f.Note
				if len(value) > maxAlignedValue {
					value, note = "", value+"  "+note
				}
				row("%6d.%d\t%4d\t%s\t%s\t%s", f.Offset/8, f.Offset%8, f.Width, name, value, note)
			}
		})
	}
	switch {
	case e.Error != "":
		return text + "malformed: " + e.Error + "\n"
	case len(e.Fields) == 0:
		return text + "(this scheme's plugin does not explain its headers)\n"
	}
	return text
}

// Text is a table with a row for each scheme and baseline.
func (c *Comparison) Text() string {
	title := fmt.Sprintf("%s to %s, one datagram of %d bytes\n\n", c.Ingress, count(c.Egresses, "egress", "egresses"), c.DatagramSize)
	if c.Tree != "" {
		title = c.Tree + ": " + title
	}
	var refusals string
	rows := table(func(row func(string, ...any)) {
		row("SCHEME\tPACKETS\tHEADER BYTES\tLARGEST\tCOPIES\tOVERHEAD\tTOTAL BYTES")
		for _, list := range [][]Cost{c.Schemes, c.Baselines} {
			for _, r := range list {
				if r.Error != "" {
					row("%s\t%7s\t%12[2]s\t%7[2]s\t%6[2]s\t%8[2]s\t%11[2]s", r.Name, "-")
					refusals += fmt.Sprintf("\n%s: %s\n", r.Name, r.Error)
					continue
				}
				row("%s\t%7d\t%12d\t%7d\t%6d\t%8d\t%11d", r.Name, r.Packets, r.HeaderBytes, r.LargestHeader, r.Copies, r.OverheadBytes, r.TotalBytes)
			}
		}
	})
	return title + rows + refusals
}
