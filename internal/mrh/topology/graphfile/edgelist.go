package graphfile

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/norm"
)

// dictEntry is an entry of the Python dict in which NetworkX writes an edge's attributes.
var dictEntry = regexp.MustCompile(`'([^']*)': *(?:np\.\w+\()?'?([^,')} ]*)`)

func hasDict(r row) bool { return strings.HasPrefix(r.cell(2), "{") }

type edgeList struct {
	*builder
	columns
	// mark is the decimal mark of the costs.
	mark byte
}

// readEdgeList reads a link from each row of CSV, or of columns set apart by white space. A row
// and its opposite are one link. Without a header, a row is two nodes and perhaps a cost.
func readEdgeList(data []byte, cost string) (*Graph, error) {
	l := &edgeList{builder: newBuilder(cost)}
	l.costs.inColumn = true
	text, legacy, err := decode(data, charmap.Windows1252)
	if err != nil {
		return nil, err
	} else if legacy {
		l.warnf(0, "not UTF-8, so read as Windows-1252; if names look wrong, save the file as UTF-8")
	}
	if text, err = tableText(text); err != nil {
		return nil, err
	}
	if l.columns, err = findColumns(text); err != nil {
		return nil, err
	}
	if _, known := l.columnsNamed(l.header, slices.Concat(clearEnds, possibleEnds)); !known && l.header.line > 0 {
		l.warnf(l.header.line, "no columns are named source and target, so taking %.40q and %.40q", l.header.cell(0), l.header.cell(1))
	}
	if err := l.findDecimalMark(); err != nil {
		return nil, err
	}
	if err := l.walkEdges(l.add); err != nil {
		return nil, err
	}
	l.warnOfSimilarNames()
	return l.graph()
}

// warnOfSimilarNames catches one router that is spelled in two ways. An edge list declares no nodes,
// so each spelling is a router of its own.
func (l *edgeList) warnOfSimilarNames() {
	firstSpelling := map[string]*node{}
	for _, n := range l.inOrder {
		key := spellingKey(n.id)
		if first := firstSpelling[key]; first == nil {
			firstSpelling[key] = n
		} else if key != "" {
			l.warnf(n.line, "%.40q and %.40q on line %d are two routers; if they are one, spell them alike", n.id, first.id, first.line)
		}
	}
}

// spellingKey drops a name's letter case, accents, spaces and punctuation. It keeps numbers
// apart, so that r1-11 differs from r11-1.
func spellingKey(name string) string {
	var key []rune
	afterGap := false
	for _, r := range norm.NFKD.String(name) {
		const firstAccent, lastAccent = 0x300, 0x36f
		if !unicode.In(r, unicode.L, unicode.N, unicode.M, unicode.S) || firstAccent <= r && r <= lastAccent {
			afterGap = true
			continue
		}
		if afterGap && unicode.IsDigit(r) && len(key) > 0 && unicode.IsDigit(key[len(key)-1]) {
			key = append(key, ' ')
		}
		key, afterGap = append(key, unicode.ToLower(r)), false
	}
	return string(key)
}

func (l *edgeList) walkEdges(visit func(edge) error) error {
	rows := 0
	return l.walk(func(r row) error {
		if r.line <= l.skip || slices.Equal(r.cells, l.header.cells) {
			return nil
		} else if rows++; rows > MaxLinks+1 {
			return errStop // the row before was refused, or will be
		}
		e, err := l.edge(r)
		if err != nil {
			return err
		}
		return visit(e)
	})
}

func (l *edgeList) edge(r row) (edge, error) {
	if l.header.line == 0 && l.separator == '\t' { // several tabs may line the columns up
		r.cells = filled(r)
	}
	end := func(i int) End { return End{Node: r.cell(l.ends[i]), Interface: r.cell(l.interfaces[i])} }
	e := edge{Link: Link{Line: r.line, A: end(0), B: end(1), directed: true}}
	beyond := func(column int) bool { return cmp.Or(r.cells[min(column, len(r.cells)):]...) != "" }
	switch {
	case e.A.Node == "" || e.B.Node == "":
		return e, errorf(r.line, "a row needs two nodes, but this has only %.40q", cmp.Or(r.cells...))
	case l.header.line > 0 && beyond(len(l.header.cells)):
		return e, errorf(r.line, "more cells than the header has; put a cell that holds %q in quotes", l.separator)
	case l.header.line > 0:
		for i, heading := range l.header.cells {
			if !slices.Contains(l.ends[:], i) {
				l.costs.offer(&e.cost, heading, r.cell(i))
			}
			if strings.EqualFold(heading, "type") && strings.EqualFold(r.cell(i), "undirected") { // as Gephi writes it
				e.directed = false
			}
		}
	case hasDict(r):
		for _, entry := range dictEntry.FindAllStringSubmatch(strings.Join(r.cells[2:], " "), -1) {
			l.costs.offer(&e.cost, entry[1], entry[2])
		}
	case beyond(3) || beyond(2) && !isNumber(r.cell(2)):
		return e, errorf(r.line, "a row is two nodes and perhaps a cost, unless a header names the columns source and target")
	default:
		e.cost = r.cell(2)
	}
	return e, nil
}

// findDecimalMark infers the file's decimal mark from its unambiguous costs, to decide what one such as 1,234
// means.
func (l *edgeList) findDecimalMark() error {
	var doubtful edge
	err := l.walkEdges(func(e edge) error {
		switch mark := decimalMark(e.cost); {
		case mark == 0 && doubtful.cost == "" && groupedNumber.MatchString(e.cost):
			doubtful = e
		case mark == 0 || !isNumber(e.cost):
		case l.mark != 0 && l.mark != mark:
			return errorf(e.Line, "the cost %.40q has another decimal mark than the %q of earlier rows", e.cost, l.mark)
		default:
			l.mark = mark
		}
		return nil
	})
	switch {
	case err != nil || l.mark != 0:
		return err
	case strings.Contains(doubtful.cost, ","):
		return errorf(doubtful.Line, "the cost %q may be a fraction or thousands; write it with a decimal point, or with no mark", doubtful.cost)
	case doubtful.cost != "" && l.separator == ';':
		l.warnf(doubtful.Line, "reading the cost %q as a fraction, not as thousands", doubtful.cost)
	}
	l.mark = '.'
	return nil
}

func (l *edgeList) add(e edge) error {
	for _, id := range []string{e.A.Node, e.B.Node} {
		if l.nodes[id] != nil {
			continue
		}
		if err := l.addNode(node{line: e.Line, id: id}); err != nil {
			return err
		}
	}
	e.cost = plainNumber(e.cost, l.mark)
	return l.addEdge(e)
}
