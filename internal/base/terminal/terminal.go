// Package terminal lays out what commands print for people.
package terminal

import (
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

// Safe escapes control and other non-graphic characters, so that a terminal shows them
// instead of acting on them.
func Safe(s string) string {
	var b strings.Builder
	for _, r := range s {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// Width returns how many columns of a terminal a Safe text takes.
func Width(s string) (columns int) {
	for _, r := range s {
		switch kind := width.LookupRune(r).Kind(); {
		case r > unicode.MaxLatin1 && unicode.In(r, unicode.Mn, unicode.Me): // a mark on the character before
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			columns += 2
		default:
			columns++
		}
	}
	return columns
}

// Table aligns rows of cells, each made Safe. The last cell of a row widens no column.
func Table(rows [][]string) string {
	const gap = 2
	var widths []int
	safe := make([][]string, len(rows))
	for r, row := range rows {
		widths = append(widths, make([]int, max(0, len(row)-len(widths)))...)
		for i, cell := range row {
			if safe[r] = append(safe[r], Safe(cell)); i < len(row)-1 {
				widths[i] = max(widths[i], Width(safe[r][i]))
			}
		}
	}
	var out strings.Builder
	for _, row := range safe {
		var line strings.Builder
		for i, cell := range row {
			line.WriteString(cell)
			line.WriteString(strings.Repeat(" ", max(0, widths[i]+gap-Width(cell))))
		}
		out.WriteString(strings.TrimRight(line.String(), " ") + "\n")
	}
	return out.String()
}

// Percent writes parts per million as a percentage, to two digits.
func Percent(ppm uint32) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(float64(ppm)/1e4, 'g', 2, 64), 64) // it has just been written
	return strconv.FormatFloat(rounded, 'f', -1, 64) + "%"
}
