package topology

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

// A reader converts one YAML value. It parses the value's text and ignores its YAML
// type, so that "7" can be a number and NO, for Norway, a name.
type reader[T any] func(*yaml.Node) (T, error)

// fields says what to do with the value of each key of a mapping.
type fields map[string]func(*yaml.Node) error

func into[T any](field *T, read reader[T]) func(*yaml.Node) error {
	return func(y *yaml.Node) (err error) {
		*field, err = read(y)
		return err
	}
}

// readFields reads a mapping. A key with no value counts as absent.
func readFields(y *yaml.Node, what string, known fields, required ...string) error {
	if y.Kind != yaml.MappingNode {
		return positionOf(y).errorf("%s must be a mapping with keys among %s", what, keysOf(known))
	}
	for pair := range slices.Chunk(y.Content, 2) {
		key, value := pair[0], pair[1]
		read := known[key.Value]
		if read == nil {
			return positionOf(key).errorf("unknown key %.40q; %s has %s", key.Value, what, keysOf(known))
		}
		if isNull(value) {
			continue
		}
		if err := read(value); errors.As(err, new(*textfile.Error)) {
			return err
		} else if err != nil {
			return positionOf(value).errorf("%s: %w", key.Value, err)
		}
		required = slices.DeleteFunc(required, func(name string) bool { return name == key.Value })
	}
	if len(required) > 0 {
		return positionOf(y).errorf("%s needs the key %q", what, required[0])
	}
	return nil
}

func listOf[T any](read reader[T]) reader[[]T] {
	return func(y *yaml.Node) ([]T, error) {
		if y.Kind != yaml.SequenceNode {
			return nil, errors.New("expected a list such as [a, b]")
		}
		list := make([]T, len(y.Content))
		for i, item := range y.Content {
			if err := into(&list[i], read)(item); errors.As(err, new(*textfile.Error)) {
				return nil, err
			} else if err != nil {
				return nil, positionOf(item).errorf("%w", err)
			}
		}
		return list, nil
	}
}

// atMost refuses a long list before it reads any of it.
func atMost[T any](limit int, read reader[[]T]) reader[[]T] {
	return func(y *yaml.Node) ([]T, error) {
		if y.Kind == yaml.SequenceNode && len(y.Content) > limit {
			return nil, fmt.Errorf("%d entries; the limit is %d", len(y.Content), limit)
		}
		return read(y)
	}
}

func scalar[T any](parse func(string) (T, error)) reader[T] {
	return func(y *yaml.Node) (value T, err error) {
		if y.Kind != yaml.ScalarNode || isNull(y) {
			return value, errors.New("expected a single value")
		}
		return parse(y.Value)
	}
}

func optional[T any](read reader[T]) reader[*T] {
	return func(y *yaml.Node) (*T, error) {
		value, err := read(y)
		return &value, err
	}
}

func number[T ~uint8 | ~uint16 | ~uint32 | ~int](lowest, highest int) reader[T] {
	return scalar(func(text string) (T, error) {
		n, err := parseNumber(text, lowest, highest)
		return T(n), err
	})
}

func oneOf[T any](choices map[string]T) reader[T] {
	return scalar(func(text string) (T, error) {
		value, ok := choices[strings.ToLower(strings.TrimSpace(text))]
		if !ok {
			return value, notA(text, "one of "+keysOf(choices))
		}
		return value, nil
	})
}

var (
	anyText = scalar(func(text string) (string, error) { return text, nil })
	boolean = oneOf(map[string]bool{"true": true, "false": false, "yes": true, "no": false, "on": true, "off": false})
)

func notA(text, what string) error { return fmt.Errorf("%.60q is not %s", text, what) }

func keysOf[T any](m map[string]T) string { return strings.Join(slices.Sorted(maps.Keys(m)), ", ") }

func isNull(y *yaml.Node) bool { return y.Tag == "!!null" }

func positionOf(y *yaml.Node) position { return position{y.Line, y.Column} }
