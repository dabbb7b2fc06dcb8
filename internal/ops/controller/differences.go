package controller

import "github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"

// Differences compares two whole configurations, in the form in which [Apply] reports its changes.
func Differences(before, after *datatree.Node) []Difference {
	return allDifferences(nil, before, after)
}
