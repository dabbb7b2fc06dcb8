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

func TestAnEmptyKeyOpensNothing(t *testing.T) {
	const lan = "interfaces: {interface: [{name: lan, config: {role: customer}, %s}]}"
	for text, path := range map[string]string{
		fmt.Sprintf(lan, "boundary: {send: {config: {groups: }}}"):         "send/config/groups",
		fmt.Sprintf(lan, "boundary: {join: {config: }}"):                   "join/config",
		fmt.Sprintf(lan, "boundary: "):                                     "boundary",
		"trees: {tree: [{name: t, config: {group: 239.1.1.1, source: }}]}": "config/source",
		"schemes: {scheme: [{name: s, config: {sha256: }}]}":               "config/sha256",
	} {
		_, err := yangconv.Parse([]byte(text))
		expect.Error(t, err, path, "is empty")
	}
	expect.Value(yangconv.Parse([]byte("trees:\nnode: {config: {name: }}")))(t)
}
