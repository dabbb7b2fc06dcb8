//go:build linux

package node

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"reflect"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/internal/base/atomicfile"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/discovery"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
)

// discover fills in what the configuration leaves open.
func (l *loop) discover(now time.Time, nodes []linkstate.Node) {
	r := &l.next
	r.sessions = l.neighbors.sessions.Reports()
	was, found := l.now.Load(), l.discovery.Expand(now, discovery.Input{Configured: r.compiled.Config, Devices: r.devices, Sessions: r.sessions, Nodes: nodes}, r.config)
	if !sameInterfaces(found.Config, r.config) {
		l.mark(kernelInput) // the local interface's addresses and the watcher's focus follow these
	}
	if !found.Equal(r.found) {
		r.config, r.found = found.Config, found
	}
	if !r.config.Node.Discovery.Enabled {
		return
	}
	l.identity.note(l.discovery.Identity)
	if n := r.config.Node; was.config == nil || was.config.Node.Address != n.Address || was.config.Node.Index != n.Index {
		l.log.Info("this node", "name", n.Name, "address", n.Address, "index", n.Index)
	}
}

// sameInterfaces reports whether two configurations have the same interfaces, node address and index. b may be nil.
func sameInterfaces(a, b *config.Config) bool {
	return a == b || b != nil && a.Node.Address == b.Node.Address && a.Node.Index == b.Node.Index && reflect.DeepEqual(a.Interfaces, b.Interfaces)
}

func (l *loop) logDiscoveries(old, r *running) {
	if old.found == r.found {
		return
	}
	for number, link := range r.found.Links {
		if old.found.Links[number].Neighbor != link.Neighbor {
			l.log.Info("found a neighbor", "link", number, "interface", link.Interface, "address", link.Neighbor)
		}
	}
	for address, problem := range r.found.Problems {
		if old.found.Problems[address] != problem {
			l.log.Warn("two nodes are alike; is one a clone of the other?", "node", address, "problem", problem)
		}
	}
	if old.compiled == r.compiled {
		return
	}
	matched := slices.Collect(maps.Values(r.found.Patterns))
	for _, in := range r.compiled.Config.Interfaces {
		if config.IsPattern(in.Name) && !slices.Contains(matched, in.Name) && !slices.ContainsFunc(interfacesOf(old.compiled.Config), named(in.Name)) {
			l.log.Info("waiting for a device that matches", "pattern", in.Name)
		}
	}
}

func named(name string) func(config.Interface) bool {
	return func(in config.Interface) bool { return in.Name == name }
}

// interfacesOf accepts a nil c, as there is no configuration before the first.
func interfacesOf(c *config.Config) []config.Interface {
	if c == nil {
		return nil
	}
	return c.Interfaces
}

const identityFileName = "identity.json"

// An identityFile keeps what discovery has picked. Without a path, it keeps nothing.
type identityFile struct {
	path    string
	noted   []byte
	pending chan []byte // holds one at most
}

// readJSON leaves a value as it is if there is no file.
func readJSON[T discovery.Identity | Shorthand](path string, into *T) error {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return json.Unmarshal(data, into)
}

// note never waits for the disk. One goroutine calls it.
func (f *identityFile) note(id discovery.Identity) {
	data, _ := json.Marshal(id) // its types cannot fail
	if f.path == "" || slices.Equal(data, f.noted) {
		return
	}
	select {
	case <-f.pending:
	default:
	}
	f.noted = data
	f.pending <- data
}

// keep writes what is noted, until ctx ends.
func (f *identityFile) keep(ctx context.Context, log hclog.Logger) {
	for ctx.Err() == nil || len(f.pending) > 0 {
		select {
		case <-ctx.Done():
		case data := <-f.pending:
			if err := atomicfile.Write(f.path, data); err != nil {
				log.Warn("cannot store this node's index and link numbers", "error", err)
			}
		}
	}
}
