package yangconv

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// A codec copies values between Go fields and the leaves of one container or list
// entry, in either direction, so that one bind function both decodes and encodes.
// A leaf is named by its place in the config container. Encoding writes to no field.
type codec struct {
	decoding bool
	schema   *datatree.Schema
	node     *datatree.Node // what is being decoded, or has been encoded so far
	previous *datatree.Node // the version of node that the fields were last decoded from
	at       []string       // the words for [Path]
	err      *error         // the first error, shared with the enclosing codecs
}

func (c *codec) fail(err error) { *c.err = cmp.Or(*c.err, err) }

func (c *codec) failf(leaf, format string, args ...any) {
	c.fail(fmt.Errorf("%s: %s", Path(slices.Concat(c.at, []string{"config", leaf})...), fmt.Sprintf(format, args...)))
}

func (c *codec) leafSchema(leaf string) *datatree.Schema { return c.schema.Child("config", leaf) }

// get returns a leaf, or its default if it is absent.
func (c *codec) get(leaf string) *datatree.Node {
	return cmp.Or(c.node.Child("config", leaf), c.leafSchema(leaf).Default)
}

func (c *codec) put(leaf string, values ...string) {
	c.node = c.schema.Put(c.node, c.leafSchema(leaf).NewLeaf(values...))
}

// putScalar omits a field's zero value, unless the leaf is a key or its absence would mean something else. For
// example, a cache-size of 0 is not the default.
func (c *codec) putScalar(leaf, value string, zero bool) {
	s := c.leafSchema(leaf)
	isKey := len(c.schema.Keys) > 0 && c.schema.Keys[0].Name == leaf
	if !zero || isKey || (s.Default != nil || s.Mandatory) && s.Type.Allows(value) {
		c.put(leaf, strings.ToValidUTF8(value, "\uFFFD"))
	}
}

func text(c *codec, leaf string, field *string) {
	if c.decoding {
		*field = c.get(leaf).Value()
	} else {
		c.putScalar(leaf, *field, *field == "")
	}
}

func texts(c *codec, leaf string, field *[]string) {
	if c.decoding {
		*field = slices.Clone(c.get(leaf).Values())
	} else {
		c.put(leaf, slices.Clone(*field)...)
	}
}

func number[T ~uint8 | ~uint16 | ~uint32 | ~int | ~int64](c *codec, leaf string, field *T) {
	if !c.decoding {
		c.putScalar(leaf, strconv.FormatInt(int64(*field), 10), *field == 0)
		return
	}
	n, _ := strconv.ParseInt(cmp.Or(c.get(leaf).Value(), "0"), 10, 64) // the schema has checked it
	*field = T(n)
}

func duration(c *codec, leaf string, field *time.Duration, unit time.Duration) {
	count := *field / unit
	if number(c, leaf, &count); c.decoding {
		*field = count * unit
	}
}

func rate(c *codec, leaf string, field *config.Rate) {
	written := field.String()
	if text(c, leaf, &written); c.decoding && written != "" {
		var err error
		if *field, err = config.ParseRate(written); err != nil {
			c.failf(leaf, "%v", err)
		}
	} else if c.decoding {
		*field = 0
	}
}

// choice binds a bool to a leaf that has two values.
func choice(c *codec, leaf string, field *bool, ifTrue, ifFalse string) {
	switch {
	case c.decoding:
		*field = c.get(leaf).Value() == ifTrue
	case *field:
		c.put(leaf, ifTrue)
	default:
		c.put(leaf, ifFalse)
	}
}

func boolean(c *codec, leaf string, field *bool) { choice(c, leaf, field, "true", "false") }
func negated(c *codec, leaf string, field *bool) { choice(c, leaf, field, "false", "true") }

// enum binds Go constants that count from 0 in the model's order.
func enum[T ~uint8](c *codec, leaf string, field *T) {
	names := c.leafSchema(leaf).Type.EnumNames()
	if c.decoding {
		*field = T(max(0, slices.Index(names, c.get(leaf).Value())))
	} else {
		c.put(leaf, names[*field])
	}
}

func container[T any](c *codec, name string, field *T, bind func(*codec, *T)) {
	inner := &codec{decoding: c.decoding, schema: c.schema.Child(name), node: c.node.Child(name), at: append(slices.Clip(c.at), name), err: c.err}
	if bind(inner, field); !c.decoding {
		c.node = c.schema.Put(c.node, inner.node)
	}
}

// list binds a slice to the list at a path such as "trees/tree".
func list[T any](c *codec, path string, field *[]T, bind func(*codec, *T)) {
	if names := strings.Split(path, "/"); c.decoding {
		*field = decodeList(c, names, *field, bind)
	} else {
		encodeList(c, names, *field, bind)
	}
}

// decodeList decodes the entries that differ from c.previous, and takes the others
// from known, which was decoded from c.previous.
func decodeList[T any](c *codec, names []string, known []T, bind func(*codec, *T)) []T {
	before, after := c.previous.Child(names...), c.node.Child(names...)
	if before == after {
		return known
	}
	out := slices.Grow([]T(nil), len(after.Entries()))
	for was, entry := range datatree.Pairs(before, after) {
		if entry == was {
			out = append(out, known[0])
		} else if entry != nil {
			out = append(out, *new(T))
			at := slices.Concat(c.at, names, entry.Values())
			bind(&codec{decoding: true, schema: entry.Schema(), node: entry, at: at, err: c.err}, &out[len(out)-1])
		}
		if was != nil {
			known = known[1:]
		}
	}
	return slices.Clip(out)
}

func encodeList[T any](c *codec, names []string, items []T, bind func(*codec, *T)) {
	s := c.schema.Child(names...)
	entries := make([]*datatree.Node, len(items))
	for i := range items {
		entry := &codec{schema: s.Entry, err: c.err}
		bind(entry, &items[i])
		entries[i] = entry.node
	}
	encoded, err := s.NewList(entries)
	if err != nil && len(c.schema.Keys) > 0 {
		err = fmt.Errorf("%s %q: %w", c.schema.Name, c.get(c.schema.Keys[0].Name).Value(), err)
	}
	c.fail(err)
	c.node = c.schema.Put(c.node, encoded)
}

// pointer adapts a bind function to a slice of pointers.
func pointer[T any](bind func(*codec, *T)) func(*codec, **T) {
	return func(c *codec, field **T) {
		if c.decoding {
			*field = new(T)
		}
		bind(c, *field)
	}
}
