package yamldoc

import (
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

// A long scalar counts as one more value for every bytesPerValue bytes.
const bytesPerValue = 32

// A size is that of a value with its aliases expanded.
type size struct{ values, height int }

type expander struct {
	values int
	// anchors holds the size of each anchored value that has ended. An alias adds that size without
	// visiting the value again, so aliases that multiply cost no more than their text.
	anchors map[*yaml.Node]size
}

// expand replaces each alias by its value and each << key by the pairs that it merges. It checks the limits and the keys.
func expand(root *yaml.Node) error {
	if err := checkSpaces(root, false); err != nil {
		return err
	}
	_, err := (&expander{anchors: map[*yaml.Node]size{}}).visit(root, 0)
	return err
}

// visit returns how many levels of lists and mappings lie below n.
func (e *expander) visit(n *yaml.Node, depth int) (height int, err error) {
	own, before := size{values: 1 + len(n.Value)/bytesPerValue}, e.values
	if n.Kind == yaml.AliasNode {
		if own = e.anchors[n.Alias]; own.values == 0 {
			return 0, positionOf(n).errorf("the alias *%.40s is inside its own anchor", n.Value)
		}
	}
	if e.values += own.values; e.values > MaxValues {
		return 0, positionOf(n).errorf("more than %d values, counting each use of an alias", MaxValues)
	}
	if depth+own.height > textfile.MaxDepth {
		return 0, positionOf(n).errorf("%s", tooDeep)
	}
	for i, child := range n.Content {
		// A value on its key's line is free text.
		if isKey := n.Kind == yaml.MappingNode && i%2 == 0; isKey || n.Kind != yaml.MappingNode || child.Line != n.Content[i-1].Line {
			if err := checkSpaces(child, isKey); err != nil {
				return 0, err
			}
		}
		below, err := e.visit(child, depth+1)
		if err != nil {
			return 0, err
		}
		if own.height = max(own.height, below+1); child.Kind == yaml.AliasNode {
			n.Content[i] = child.Alias
		}
	}
	if n.Anchor != "" {
		e.anchors[n] = size{e.values - before, own.height}
	}
	if n.Kind == yaml.MappingNode {
		err = merge(n)
	}
	return own.height, err
}

// merge leaves a mapping with its own pairs, and then the merged ones whose keys are new.
func merge(mapping *yaml.Node) error {
	var sources []*yaml.Node
	pairs, seen := mapping.Content[:0], make(map[string]bool, len(mapping.Content)/2)
	for pair := range slices.Chunk(mapping.Content, 2) {
		switch key, value := pair[0], pair[1]; {
		case key.Kind != yaml.ScalarNode:
			return positionOf(key).errorf("%sa key must be plain text", notValid)
		case key.Tag == mergeTag && value.Kind == yaml.SequenceNode:
			sources = append(sources, value.Content...)
		case key.Tag == mergeTag:
			sources = append(sources, value)
		case seen[key.Value]:
			return positionOf(key).errorf("the key %.40q is given twice", key.Value)
		default:
			pairs, seen[key.Value] = append(pairs, key, value), true
		}
	}
	for _, source := range sources {
		if source.Kind != yaml.MappingNode {
			return positionOf(mapping).errorf("<< merges only mappings")
		}
		for pair := range slices.Chunk(source.Content, 2) {
			if !seen[pair[0].Value] {
				pairs, seen[pair[0].Value] = append(pairs, pair...), true
			}
		}
	}
	mapping.Content = pairs
	return nil
}
