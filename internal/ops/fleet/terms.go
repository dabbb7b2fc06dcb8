package fleet

import (
	"errors"
	"regexp"
	"strconv"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

// modelPath matches a path into the model, or else quoted text, which may be a name that only looks like one.
var modelPath = regexp.MustCompile(`"(?:\\.|[^"\\])*"|/mrh(?:/[a-z0-9-]+(?:\[(?:\\.|[^\]\\])*\])*)+`)

// InTopologyTerms rewrites the paths in nodes' refusals for someone who wrote a topology file:
// /mrh/trees/tree[name=tv]/config/group becomes `tree "tv": group`.
func InTopologyTerms(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(modelPath.ReplaceAllStringFunc(err.Error(), func(text string) string {
		path, err := datatree.ParsePath(text)
		if err != nil || text[0] == '"' {
			return text
		}
		var words []string
		for i, elem := range path.GetElem() {
			for key, value := range elem.GetKey() {
				if key == "name" {
					value = strconv.Quote(value)
				}
				words = append(words, elem.GetName()+" "+value)
			}
			if i == len(path.GetElem())-1 && len(elem.GetKey()) == 0 {
				words = append(words, elem.GetName())
			}
		}
		return strings.Join(words, ": ")
	}))
}
