// Package show turns a node's state into tables.
package show

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// A Topic is one table that a node can show.
type Topic struct {
	Name, Summary string
	columns       []string
	read          reader
}

// OfAllNodes reports whether the table can join the rows of several nodes. The others are of one.
func (t Topic) OfAllNodes() bool { return t.Name == "flows" }

type reader func(context.Context, fleet.Fleet) (rows []row, warnings []string, err error)

func fromOneNode(read func(context.Context, *gnmiclient.Client) ([]row, error)) reader {
	return func(ctx context.Context, nodes fleet.Fleet) ([]row, []string, error) {
		rows, err := read(ctx, slices.Collect(maps.Values(nodes))[0])
		if status.Code(err) == codes.Unimplemented {
			err = errors.New("the node's release does not have this table")
		}
		return rows, nil, err
	}
}

// fromPath returns a reader that makes rows of the data at some paths.
func fromPath(path string, rows func(*gen.Mrh_Mrh) []row, more ...string) reader {
	return fromOneNode(func(ctx context.Context, client *gnmiclient.Client) ([]row, error) {
		root, err := client.Get(ctx, append([]string{path}, more...)...)
		if err != nil {
			return nil, err
		}
		return rows(root.GetOrCreateMrh()), nil
	})
}

type row []cell

// A cell is one value, as text and as JSON.
type cell struct {
	text string
	json json.RawMessage
	// name is set where the value is a node's index. It is the node's name in JSON, for the key COLUMN-name.
	name json.RawMessage
}

func str(s string) cell {
	if s == "" {
		return cell{text: "-", json: json.RawMessage("null")}
	}
	quoted, _ := json.Marshal(s) // strings cannot fail
	return cell{text: s, json: quoted}
}

func optional(s *string) cell {
	if s == nil {
		return str("")
	}
	return str(*s)
}

func number[T uint8 | uint16 | uint32 | uint64](n *T) cell {
	if n == nil {
		return str("")
	}
	return cell{text: fmt.Sprint(*n), json: fmt.Append(nil, *n)}
}

func boolean(b *bool) cell {
	if b == nil {
		return str("")
	}
	return cell{text: fmt.Sprint(*b), json: fmt.Append(nil, *b)}
}

func enum[T interface {
	~int64
	fmt.Stringer
}](v T) cell {
	if v == 0 {
		return str("")
	}
	return str(v.String())
}

// maxListed keeps a long list from widening the whole table. JSON has all of it.
const maxListed = 6

func list(items []string) cell {
	encoded, _ := json.Marshal(append([]string{}, items...)) // strings cannot fail
	shown := strings.Join(items[:min(len(items), maxListed)], ",")
	if len(items) > maxListed {
		shown += fmt.Sprintf(" and %d more", len(items)-maxListed)
	}
	return cell{text: cmp.Or(shown, "-"), json: encoded}
}

// each returns a row for every entry of a list, by ascending key.
func each[K cmp.Ordered, V any](entries map[K]V, toRow func(V) row) []row {
	var rows []row
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		rows = append(rows, toRow(entries[key]))
	}
	return rows
}

// A Table is a topic at one moment.
type Table struct {
	topic Topic
	rows  []row
	// Warnings say what it lacks.
	Warnings []string
}

// Read gets the topic's table from one node, or from any number if it is OfAllNodes.
func (t Topic) Read(ctx context.Context, nodes fleet.Fleet) (Table, error) {
	rows, warnings, err := t.read(ctx, nodes)
	return Table{t, rows, warnings}, err
}

// Text returns the table with its heading.
func (t Table) Text() string {
	lines := [][]string{strings.Fields(strings.ToUpper(strings.ReplaceAll(strings.Join(t.topic.columns, " "), "-per-second", "/s")))}
	for _, r := range t.rows {
		line := make([]string, len(r))
		for i, c := range r {
			line[i] = c.text
		}
		lines = append(lines, line)
	}
	return terminal.Table(lines)
}

// MarshalJSON returns {"TOPIC": [{"COLUMN": VALUE}]}, with null for an absent value.
func (t Table) MarshalJSON() ([]byte, error) {
	objects := make([]map[string]json.RawMessage, len(t.rows))
	for i, r := range t.rows {
		objects[i] = map[string]json.RawMessage{}
		for j, c := range r {
			objects[i][t.topic.columns[j]] = c.json
			if c.name != nil {
				objects[i][t.topic.columns[j]+"-name"] = c.name
			}
		}
	}
	return json.Marshal(map[string][]map[string]json.RawMessage{t.topic.Name: objects})
}
