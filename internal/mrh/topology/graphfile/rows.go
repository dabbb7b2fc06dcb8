package graphfile

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
)

// maxLineLen bounds the cells of a row, each of which takes far more memory than its text.
const maxLineLen = 1 << 16

// separators are those of spreadsheets, in the order in which they are tried, and then white space.
const separators = "\t;|, "

// excelSeparator is a first line that tells Excel the separator.
var excelSeparator = regexp.MustCompile(`^(?i)"?sep=[\t;|, ]"?[,;]*\n`)

// A table is text in rows of cells.
type table struct {
	text      []byte
	separator rune
}

// A row has at least one cell that is not empty.
type row struct {
	line  int
	cells []string
}

func (r row) cell(column int) string {
	if column < 0 || column >= len(r.cells) {
		return ""
	}
	return r.cells[column]
}

// tableText checks the length of the lines, and empties those that hold no cells, such as Markdown
// fences. It takes the commas out of a Python dict, where they separate no cells.
func tableText(text []byte) ([]byte, error) {
	kept, number := make([]byte, 0, len(text)), 0
	for line := range bytes.Lines(text) {
		if number++; len(line) > maxLineLen {
			return nil, errorf(number, "a line of more than %d bytes", maxLineLen)
		}
		if start := bytes.TrimLeft(line, " \t"); excelSeparator.Match(line) || isComment(start) || bytes.HasPrefix(line, []byte("```")) {
			line = []byte("\n")
		}
		if dict := bytes.Index(line, []byte("{'")); dict >= 0 {
			line = slices.Concat(line[:dict], bytes.ReplaceAll(line[dict:], []byte(", '"), []byte(" '")))
		}
		kept = append(kept, line...)
	}
	return kept, nil
}

// isComment does not take the heading of a column of row numbers, "#", for a comment.
func isComment(line []byte) bool {
	return len(line) > 0 && (line[0] == '#' || line[0] == '%') && (len(line) == 1 || !bytes.ContainsAny(line[1:2], ",;\t"))
}

// errStop ends a walk over the rows early.
var errStop = errors.New("stop")

// walk calls visit for each row, until that returns an error. The cells are valid until it returns.
func (t table) walk(visit func(row) error) error {
	text := t.text
	if t.separator == ' ' {
		text = bytes.ReplaceAll(text, []byte("\t"), []byte(" "))
	}
	r := csv.NewReader(bytes.NewReader(text))
	r.Comma, r.FieldsPerRecord, r.ReuseRecord, r.TrimLeadingSpace = t.separator, -1, true, t.separator != '\t'
	for {
		cells, err := r.Read()
		if syntax, ok := errors.AsType[*csv.ParseError](err); ok {
			return errorf(syntax.StartLine, "not valid CSV: %w", syntax.Err)
		} else if errors.Is(err, io.EOF) {
			return nil
		}
		for i := range cells {
			cells[i] = clean(cells[i])
		}
		if cmp.Or(cells...) == "" {
			continue
		}
		line, _ := r.FieldPos(0)
		if err := visit(row{line, cells}); errors.Is(err, errStop) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// head returns the first rows, as far as they can be read.
func (t table) head() (rows []row) {
	const maxRows = 20
	_ = t.walk(func(r row) error { // the walk over all rows reports the error
		if rows = append(rows, row{r.line, slices.Clone(r.cells)}); len(rows) == maxRows {
			return errStop
		}
		return nil
	})
	return rows
}

var (
	spreadsheetNumber = regexp.MustCompile(`^[0-9][0-9.,' ’]*$`)
	// groupedNumber has one mark, which may be a decimal mark or may set off the thousands.
	groupedNumber = regexp.MustCompile(`^[1-9][0-9]{0,2}[.,][0-9]{3}$`)
)

// decimalMark returns the mark, '.' or ',', that a number shows its writer to use, or zero.
func decimalMark(number string) byte {
	last := strings.LastIndexAny(number, ".,")
	switch {
	case last < 0 || groupedNumber.MatchString(number):
		return 0
	case strings.IndexByte(number, number[last]) < last: // a repeated mark sets off the thousands
		return '.' + ',' - number[last]
	}
	return number[last]
}

// plainNumber rewrites a spreadsheet's number with a decimal point and no other marks.
func plainNumber(number string, mark byte) string {
	if !spreadsheetNumber.MatchString(number) {
		return strings.Replace(number, string(mark), ".", 1)
	}
	return strings.Map(func(r rune) rune {
		if r == rune(mark) {
			return '.'
		} else if r < '0' || r > '9' {
			return -1
		}
		return r
	}, number)
}
