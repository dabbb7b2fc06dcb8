package topology

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// A reader converts one YAML value. It parses the value's text and ignores its YAML
// type, so that "7" can be a number and NO, for Norway, a name.
type reader[T any] func(yamldoc.Value) (T, error)

// fields says what to do with the value of each key of a mapping.
type fields map[string]func(yamldoc.Value) error

func into[T any](field *T, read reader[T]) func(yamldoc.Value) error {
	return func(y yamldoc.Value) (err error) {
		*field, err = read(y)
		return err
	}
}

// readFields reads a mapping. A key with no value counts as absent, unless it is one that restricts.
func readFields(y yamldoc.Value, what string, known fields, required ...string) error {
	if y.Kind() != yamldoc.Mapping {
		return positionOf(y).errorf("%s must be a mapping with keys among %s", what, keysOf(known))
	}
	for key, value := range y.Pairs() {
		read := known[key.Text()]
		if read == nil {
			return positionOf(key).errorf("unknown key %.40q; %s has %s", key.Text(), what, keysOf(known))
		}
		if value.IsNull() && config.Restricts(key.Text()) {
			return positionOf(key).errorf("%s %w", key.Text(), config.ErrEmptyRestriction)
		} else if value.IsNull() {
			continue
		}
		if err := read(value); hasPosition(err) {
			return err
		} else if err != nil {
			return positionOf(value).errorf("%s: %w", key.Text(), err)
		}
		required = slices.DeleteFunc(required, func(name string) bool { return name == key.Text() })
	}
	if len(required) > 0 {
		return positionOf(y).errorf("%s needs the key %q", what, required[0])
	}
	return nil
}

func listOf[T any](read reader[T]) reader[[]T] {
	return func(y yamldoc.Value) ([]T, error) {
		if y.Kind() != yamldoc.List {
			return nil, errors.New("expected a list such as [a, b]")
		}
		list := make([]T, y.Len())
		for i, item := range y.Items() {
			var err error
			if list[i], err = read(item); hasPosition(err) {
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
	return func(y yamldoc.Value) ([]T, error) {
		if y.Len() > limit {
			return nil, fmt.Errorf("%d entries; the limit is %d", y.Len(), limit)
		}
		return read(y)
	}
}

func scalar[T any](parse func(string) (T, error)) reader[T] {
	return func(y yamldoc.Value) (value T, err error) {
		if y.Kind() != yamldoc.Scalar || y.IsNull() {
			return value, errors.New("expected a single value")
		}
		return parse(y.Text())
	}
}

func optional[T any](read reader[T]) reader[*T] {
	return func(y yamldoc.Value) (*T, error) {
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

func hasPosition(err error) bool {
	_, ok := errors.AsType[*textfile.Error](err)
	return ok
}

func positionOf(y yamldoc.Value) position { return position{int32(y.Line()), int32(y.Column())} }
