package yangconv_test

import (
	"fmt"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

func TestDenseYAMLIsRead(t *testing.T) {
	var nodes, egresses []byte
	for i := range 400 {
		nodes = fmt.Appendf(nodes, "{name: %d, config: {name: %[1]d, index: %d}},", i, i+1)
		egresses = fmt.Appendf(egresses, "%d,", i)
	}
	text := []byte("mrh:\n node: {config: {name: \"a \\\"b\\\" \\\\\", index: 1, address: 'fd00::1'}}\n")
	text = fmt.Appendf(text, " domain: {nodes: {node: [%s]}}\n trees:\n  tree:\n", nodes)
	for i := range 1500 {
		text = fmt.Appendf(text, "  - {name: %d, config: {name: %[1]d, group: 'ff3e::%[1]d:1', egresses: [%s]}}\n", i, egresses)
	}
	c := expect.Value(new(yangconv.Decoder).Decode(expect.Value(yangconv.Parse(text))(t)))(t)
	if c.Node.Name != `a "b" \` || len(c.Trees) != 1500 || len(c.Trees[1499].Egresses) != 400 {
		t.Errorf("got the node %q with %d trees", c.Node.Name, len(c.Trees))
	}
}
