// Package history lists, compares and restores the configurations that a node has stored.
package history

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
	"github.com/mrh-nos/mrh-nos/internal/ops/controller"
)

// Running stands for the configuration in effect, where a number is needed. Stored ones count from 1.
const Running = 0

// A Record describes one stored configuration.
type Record struct {
	Number uint64    `json:"number"`
	Time   time.Time `json:"time"`
	User   string    `json:"user,omitempty"`
	// Urgent is set if only urgent Sets made it, such as those of an earlier release's controller.
	Urgent bool `json:"urgent"`
}

// Records is a node's history, oldest first.
type Records []Record

// List reads a node's history.
func List(ctx context.Context, client *gnmiclient.Client) (Records, error) {
	root, err := client.Get(ctx, "/mrh/history")
	if err != nil {
		return nil, explain(err)
	}
	stored := root.GetMrh().GetHistory()
	if stored == nil {
		return nil, errors.New("the node has no state directory, and so no history")
	}
	var records Records
	for _, number := range slices.Sorted(maps.Keys(stored.Configuration)) {
		s := stored.GetConfiguration(number).GetState()
		records = append(records, Record{number, time.Unix(0, int64(s.GetTime())).UTC(), s.GetUser(), s.GetUrgent()})
	}
	return records, nil
}

// Text returns the records as a table.
func (records Records) Text() string {
	rows := [][]string{{"NUMBER", "TIME", "USER"}}
	for _, r := range records {
		user := cmp.Or(r.User, "-")
		if r.Urgent {
			user += " (urgent)"
		}
		rows = append(rows, []string{strconv.FormatUint(r.Number, 10), r.Time.Format(time.RFC3339), user})
	}
	return terminal.Table(rows)
}

// Read returns a stored configuration, or the [Running] one, without defaults.
func Read(ctx context.Context, client *gnmiclient.Client, number uint64) (*datatree.Node, error) {
	if number == Running {
		return client.GetConfig(ctx, "/mrh")
	}
	config, err := client.GetStored(ctx, number)
	return config, explain(err)
}

// Compare returns what changes from one configuration to another.
func Compare(ctx context.Context, client *gnmiclient.Client, from, to uint64) ([]controller.Difference, error) {
	before, err := Read(ctx, client, from)
	if err != nil {
		return nil, err
	}
	after, err := Read(ctx, client, to)
	if err != nil {
		return nil, err
	}
	return controller.Differences(before, after), nil
}

// Restore puts a stored configuration into effect, in one Set. The node reads it from its own
// disk, so it comes back whole even if it has leaves that this release lacks.
func Restore(ctx context.Context, client *gnmiclient.Client, number uint64) error {
	return explain(client.SetWith(ctx, []*gnmi_ext.Extension{extension.Stored(number)}))
}

func explain(err error) error {
	if status.Code(err) == codes.Unimplemented {
		return errors.New("the node's release keeps no history")
	}
	return err
}
