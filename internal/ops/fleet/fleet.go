// Package fleet reaches several nodes over gNMI, by name.
package fleet

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

const (
	parallel = 16
	// maxNamed is how many nodes an error names for one cause.
	maxNamed = 10
	// Timeout bounds one exchange with one node, such as reading and then configuring it.
	Timeout = time.Minute
)

// A Fleet holds a client for each node.
type Fleet map[string]*gnmiclient.Client

// Targets returns the gNMI target that a topology gives each of its routers.
func Targets(t *topology.Topology) (map[string]string, error) {
	targets := map[string]string{}
	for _, n := range t.Nodes {
		if n.Role == config.RoleClient {
			continue
		}
		if n.GNMI == "" {
			return nil, fmt.Errorf("%s: node %q has no gnmi target: add one, or name a lab with --lab", t.Name, n.Name)
		}
		targets[n.Name] = n.GNMI
	}
	return targets, nil
}

// Locations returns the places that a topology gives its nodes, which they do not know themselves.
func Locations(t *topology.Topology) map[string]topology.Location {
	locations := map[string]topology.Location{}
	for _, n := range t.Nodes {
		if n.Location != nil {
			locations[n.Name] = *n.Location
		}
	}
	return locations
}

// Dial prepares the clients, which connect when first used.
func Dial(targets map[string]string, o gnmiclient.Options) (Fleet, error) {
	f := Fleet{}
	for _, name := range slices.Sorted(maps.Keys(targets)) {
		client, err := gnmiclient.Dial(targets[name], o)
		if err != nil {
			f.Close()
			return nil, fmt.Errorf("node %q: %w", name, err)
		}
		f[name] = client
	}
	return f, nil
}

// Client returns the client of a node that the user has named.
func (f Fleet) Client(node string) (*gnmiclient.Client, error) {
	if client := f[node]; client != nil {
		return client, nil
	}
	return nil, fmt.Errorf("there is no node %q%s", node, suggest.Names(node, maps.Keys(f)))
}

// Close ends every connection.
func (f Fleet) Close() { f.CloseExcept(nil) }

// CloseExcept ends the connections that another fleet does not share.
func (f Fleet) CloseExcept(kept Fleet) {
	for name, client := range f {
		if kept[name] != client {
			_ = client.Close()
		}
	}
}

// A Result is what one node answered.
type Result[T any] struct {
	Node  string
	Value T
	Err   error
}

// Ask calls ask for every node, several at a time, and returns the results by ascending name.
func Ask[C, T any](ctx context.Context, f map[string]C, ask func(ctx context.Context, node string, c C) (T, error)) []Result[T] {
	results := make([]Result[T], len(f))
	var group errgroup.Group
	group.SetLimit(parallel)
	for i, name := range slices.Sorted(maps.Keys(f)) {
		group.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, Timeout)
			defer cancel()
			value, err := ask(ctx, name, f[name])
			results[i] = Result[T]{name, value, err}
			return nil
		})
	}
	_ = group.Wait() // the errors are in the results
	return results
}

// Failures returns one line that gives each cause of failure with its nodes, or nil.
func Failures[T any](results []Result[T]) error {
	var causes []string
	nodes := map[string][]string{}
	for _, r := range results {
		if r.Err == nil {
			continue
		}
		cause := r.Err.Error()
		if nodes[cause] == nil {
			causes = append(causes, cause)
		}
		nodes[cause] = append(nodes[cause], fmt.Sprintf("%q", r.Node))
	}
	if len(causes) == 0 {
		return nil
	}
	for i, cause := range causes {
		named := strings.Join(nodes[cause][:min(len(nodes[cause]), maxNamed)], ", ")
		if more := len(nodes[cause]) - maxNamed; more > 0 {
			named += fmt.Sprintf(" and %d more", more)
		}
		causes[i] = fmt.Sprintf("node %s: %s", named, cause)
	}
	return errors.New(strings.Join(causes, "; "))
}

// A Getter is the part of a [gnmiclient.Client] that Read needs.
type Getter interface {
	Get(ctx context.Context, paths ...string) (*gen.Root, error)
}

// Read gets the same paths from every node. A node that takes over five seconds counts as failed.
func Read[C Getter](ctx context.Context, f map[string]C, paths ...string) []Result[*gen.Mrh_Mrh] {
	return Ask(ctx, f, func(ctx context.Context, _ string, c C) (*gen.Mrh_Mrh, error) {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		root, err := c.Get(ctx, paths...)
		return root.GetMrh(), err
	})
}
