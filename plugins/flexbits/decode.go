package flexbits

import (
	"strings"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// Decode reads the whole header without a view. With one it names the egresses.
func (scheme) Decode(header []byte, view sdk.View) ([]sdk.Field, error) {
	r := sdk.RecordHeader(header)
	if readFixed(&r, len(header)) {
		r.Note(slOffset, "deliver")
		return r.Fields()
	}
	r.Depth = 1
	for _, it := range readSubTree(&r, nil) {
		field := it.from*8 + bWidth
		if !it.explicit {
			field = (it.from + bitstringHeadLen) * 8
		}
		r.Note(field, egressNames(it, view))
	}
	return r.Fields()
}

func egressNames(it item, view sdk.View) string {
	var names []string
	for index := range it.indexes() {
		names = append(names, view.NodeName(sdk.NodeIndex(index)))
	}
	if names == nil {
		return "cleared"
	}
	return strings.Join(names, ", ")
}
