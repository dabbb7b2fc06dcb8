// Package suggest helps with a mistyped name, by finding the known names nearest to it.
package suggest

import (
	"cmp"
	"iter"
	"slices"
	"strconv"
	"strings"
)

const (
	maxNearest = 3
	maxListed  = 8
	// maxCompared bounds the cost of one comparison, which is quadratic in the length.
	maxCompared = 64
)

// Names returns a phrase to append to an error about an unknown name:
//
//	; did you mean "paris"?
//	; choose from "news" or "tv"
//
// The second form is for when no known name is near, and there are few. If there are
// many, the phrase is empty.
func Names(unknown string, known iter.Seq[string]) string {
	names := slices.Compact(slices.Sorted(known))
	if near := nearest(unknown, names); len(near) > 0 {
		return "; did you mean " + alternatives(near) + "?"
	}
	if len(names) == 0 || len(names) > maxListed {
		return ""
	}
	return "; choose from " + alternatives(names)
}

// Among is [Names] for a list of things that have a name.
func Among[T any](unknown string, known []T, name func(T) string) string {
	names := make([]string, len(known))
	for i, item := range known {
		names[i] = name(item)
	}
	return Names(unknown, slices.Values(names))
}

// nearest returns the names at the least distance, if that is small for the name's
// length, or else the shortest names that contain the unknown one.
func nearest(unknown string, names []string) []string {
	want := folded(unknown)
	var near, containing []string
	least := (len(want) + 1) / 3
	for _, name := range names {
		have := folded(name)
		if len(want) > 1 && strings.Contains(string(have), string(want)) {
			containing = append(containing, name)
		}
		if max(len(want)-len(have), len(have)-len(want)) > least {
			continue
		}
		switch d := distance(want, have); {
		case d < least:
			least, near = d, []string{name}
		case d == least:
			near = append(near, name)
		}
	}
	if len(near) == 0 {
		near = containing
		slices.SortStableFunc(near, func(a, b string) int { return cmp.Compare(len(a), len(b)) })
	}
	return near[:min(len(near), maxNearest)]
}

func folded(name string) []rune {
	runes := []rune(strings.ToLower(name))
	return runes[:min(len(runes), maxCompared)]
}

// distance counts the insertions, deletions, replacements and swaps of neighboring
// letters that turn a into b (the optimal string alignment distance).
func distance(a, b []rune) int {
	var rows [3][maxCompared + 1]int
	for i := range len(a) + 1 {
		row, above, twoAbove := &rows[i%3], &rows[(i+2)%3], &rows[(i+1)%3]
		for j := range len(b) + 1 {
			switch {
			case i == 0 || j == 0:
				row[j] = i + j
			case a[i-1] == b[j-1]:
				row[j] = above[j-1]
			default:
				row[j] = 1 + min(above[j-1], above[j], row[j-1])
				if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
					row[j] = min(row[j], twoAbove[j-2]+1)
				}
			}
		}
	}
	return rows[len(a)%3][len(b)]
}

func alternatives(names []string) string {
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = strconv.Quote(name)
	}
	last := len(quoted) - 1
	if last == 0 {
		return quoted[0]
	}
	return strings.Join(quoted[:last], ", ") + " or " + quoted[last]
}
