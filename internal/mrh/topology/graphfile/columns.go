package graphfile

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// columns says where an edge list keeps what.
type columns struct {
	table
	// header is zero if the list has none.
	header row
	// skip is the number of lines above the first link.
	skip int
	// ends and interfaces hold the source's column and the target's. An absent one is -1.
	ends, interfaces [2]int
}

var (
	// clearEnds are pairs of headings that cannot be names of nodes. possibleEnds could be either headings or
	// nodes.
	clearEnds = [][2]string{
		{"source", "target"}, {"source", "destination"}, {"source", "dest"}, {"src", "dst"}, {"src", "dest"}, {"from", "to"},
		{"origin", "destination"}, {"local", "remote"},
	}
	possibleEnds = [][2]string{{"a", "b"}, {"a", "z"}, {"1", "2"}, {"u", "v"}, {"start", "end"}}

	// headingFiller is what a heading such as "Source node" or "Router_A" has beside the end's name.
	headingFiller    = regexp.MustCompile(`[^\pL\pN]|node|router|device|host|site|side|name|endpoint|id\b|\bend\b.|.\bend\b`)
	interfaceHeading = regexp.MustCompile(`interface|iface|intf|port`)
)

// findColumns looks for a header under any titles, and else takes the first two columns.
func findColumns(text []byte) (columns, error) {
	var best table
	var rows []row
	for _, separator := range separators {
		t := table{text, separator}
		head := t.head()
		for _, r := range head {
			if c, ok := t.columnsNamed(r, clearEnds); ok {
				return c, nil
			}
		}
		// Skip the rows with one cell: those are titles, or rows that use another separator.
		for len(head) > 0 && len(filled(head[0])) < 2 {
			head = head[1:]
		}
		if len(head) > 0 && (rows == nil || !allDivided(rows) && allDivided(head) && head[0].line <= rows[0].line) {
			best, rows = t, head
		}
	}
	if rows == nil {
		return columns{}, cmp.Or(table{text, ','}.walk(func(row) error { return nil }), errorf(0, "no row has two nodes"))
	}
	return best.guessColumns(rows)
}

func filled(r row) []string {
	return slices.DeleteFunc(slices.Clone(r.cells), func(cell string) bool { return cell == "" })
}

func allDivided(rows []row) bool {
	return !slices.ContainsFunc(rows, func(r row) bool { return len(filled(r)) < 2 })
}

// guessColumns takes the first row as a header if it reads like one, and its "nodes" are in no other row.
func (t table) guessColumns(rows []row) (columns, error) {
	first, plain := rows[0], columns{t, row{}, rows[0].line - 1, [2]int{0, 1}, [2]int{-1, -1}}
	if len(rows) > 1 && first.cell(0) == "" && first.cell(1) != "" && first.cell(1) == rows[1].cell(0) {
		return plain, errorf(first.line, "an adjacency matrix is not read; give each link a row")
	}
	c, named := t.columnsNamed(first, possibleEnds)
	if !named {
		c = plain
		c.header, c.skip = first, first.line
	}
	hasText := slices.ContainsFunc(filled(first)[2:], func(cell string) bool { return !isNumber(cell) })
	inWords := named && len(filled(first)) == 2 && len(filled(first)[0]) > 1
	halfHeader := !named && slices.ContainsFunc(first.cells, func(cell string) bool { return slices.Contains(clearEnds[0][:], strings.ToLower(cell)) })
	withCost := halfHeader && strings.EqualFold(first.cell(1), DefaultCost)
	if hasDict(first) || !hasText && !inWords && !withCost || !c.namesNoNode() {
		return plain, nil
	}
	if halfHeader {
		return plain, errorf(first.line, "the header needs both a source and a target")
	}
	return c, nil
}

func (t table) columnsNamed(r row, ends [][2]string) (columns, bool) {
	nodes, interfaces := make([]string, len(r.cells)), make([]string, len(r.cells))
	for i, cell := range r.cells {
		heading := headingFiller.ReplaceAllString(strings.ToLower(cell), "")
		if end := interfaceHeading.ReplaceAllString(heading, ""); end != heading {
			interfaces[i] = end
		} else {
			nodes[i] = heading
		}
	}
	for _, names := range ends {
		find := func(headings []string) [2]int {
			return [2]int{slices.Index(headings, names[0]), slices.Index(headings, names[1])}
		}
		if found := find(nodes); min(found[0], found[1]) >= 0 {
			return columns{t, r, r.line, found, find(interfaces)}, true
		}
	}
	return columns{}, false
}

// namesNoNode reports whether other rows follow the header, and none has its headings as nodes.
func (c columns) namesNoNode() bool {
	headings := []string{c.header.cell(c.ends[0]), c.header.cell(c.ends[1])}
	rows, recurs := 0, false
	_ = c.walk(func(r row) error { // the walk that reads the links reports the error
		if r.line > c.skip {
			rows++
			recurs = slices.Contains(headings, r.cell(c.ends[0])) || slices.Contains(headings, r.cell(c.ends[1]))
		}
		if recurs || rows > MaxLinks {
			return errStop
		}
		return nil
	})
	return rows > 0 && !recurs
}
