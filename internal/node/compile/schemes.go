package compile

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
)

// A Scheme is one scheme, with its settings. Two results share the pointer if those are the same.
type Scheme struct {
	Entry config.Scheme
	// RoutingType is zero if it is unknown, or if an enabled scheme has taken it.
	RoutingType uint8
	// Plugin is nil if the scheme is disabled, or if Err is set.
	Plugin *pluginhost.Scheme
	// Err is why the plugin would not start.
	Err error
	// Encoded counts trees for as long as a scheme of this name exists.
	Encoded *atomic.Uint64

	cacheSize int
}

// A Forwarder is a scheme with one set of the node's tables.
type Forwarder struct {
	*pluginhost.Forwarder
	Scheme *Scheme
	Tables *fib.Tables
}

// Load gives tables to a scheme that runs. Close the result once it is out of use.
func (s *Scheme) Load(ctx context.Context, tables *fib.Tables) (*Forwarder, error) {
	f, err := s.Plugin.LoadWithKernel(ctx, tables.ForScheme(s.Plugin.Info()))
	if err != nil {
		return nil, at(err, "schemes", "scheme", s.Entry.Name)
	}
	return &Forwarder{f, s, tables}, nil
}

// DecidesAlike reports whether two tables make no difference to a scheme that runs. One that uses
// no NIFT thus keeps its cache and its trees when only that changes.
func (s *Scheme) DecidesAlike(a, b *fib.Tables) bool {
	return a == b || !s.Plugin.Info().NeedsNIFT && a.SameLinks(b)
}

// Scheme returns the scheme of that name, or nil.
func (r *Result) Scheme(name string) *Scheme {
	i, ok := slices.BinarySearchFunc(r.Schemes, name, func(s *Scheme, name string) int { return strings.Compare(s.Entry.Name, name) })
	if !ok {
		return nil
	}
	return r.Schemes[i]
}

func (r *Result) compileSchemes(ctx context.Context, host *pluginhost.Host, old *Result, in Input) error {
	wanted := map[string]*Scheme{}
	for _, plugin := range bundled.Plugins() {
		for _, s := range plugin.Schemes {
			info := s.Info()
			wanted[info.Name] = &Scheme{Entry: config.Scheme{Name: info.Name}, RoutingType: info.RoutingType}
		}
	}
	for _, entry := range r.Config.Schemes {
		if wanted[entry.Name] == nil {
			wanted[entry.Name] = &Scheme{}
		}
		wanted[entry.Name].Entry = entry
	}

	var starting errgroup.Group
	for _, name := range slices.Sorted(maps.Keys(wanted)) {
		s := wanted[name]
		s.cacheSize, s.Encoded = r.Config.Node.CacheSize, new(atomic.Uint64)
		r.Schemes = append(r.Schemes, s)
		starting.Go(func() error {
			if err := s.start(ctx, host, old.Scheme(name), in); err != nil {
				return at(err, "schemes", "scheme", name)
			}
			return nil
		})
	}
	if err := starting.Wait(); err != nil {
		return err
	}
	if err := r.assignRoutingTypes(); err != nil {
		return err
	}
	for i, s := range r.Schemes {
		if was := old.Scheme(s.Entry.Name); was != nil && s.Plugin != nil && s.Plugin == was.Plugin && s.cacheSize == was.cacheSize && reflect.DeepEqual(s.Entry, was.Entry) {
			r.Schemes[i] = was
		}
	}
	return nil
}

// start gives s its plugin, taking over that of its predecessor if it can.
func (s *Scheme) start(ctx context.Context, host *pluginhost.Host, was *Scheme, in Input) error {
	same := was != nil && reflect.DeepEqual(was.Entry, s.Entry)
	if was != nil {
		s.Encoded = was.Encoded
		s.RoutingType = cmp.Or(s.RoutingType, was.RoutingType)
	}
	s.RoutingType = cmp.Or(s.Entry.RoutingType, s.RoutingType)
	switch {
	case s.Entry.Disabled:
		return nil
	case same && was.Err != nil && !in.RetryPlugins:
		s.Err = was.Err
		return nil
	case same && was.Err != nil && in.Started.errOf(s.Entry.Name) != nil:
		s.Err = in.Started.errOf(s.Entry.Name)
		return nil
	case same && was.Err == nil:
		s.Plugin = was.Plugin
	default:
		if s.Plugin, s.Err = host.Open(ctx, s.Entry); s.Err != nil && in.RetryPlugins {
			return nil
		} else if s.Err != nil {
			return s.Err
		}
	}
	s.RoutingType = s.Plugin.Settings().RoutingType
	return nil
}

// assignRoutingTypes leaves each type with one scheme. One that does not run
// keeps its type if it can, so that its packets are counted and not left to the host.
func (r *Result) assignRoutingTypes() error {
	owners := map[uint8]*Scheme{}
	for _, s := range r.Schemes {
		if s.Plugin == nil {
			continue
		}
		if other := owners[s.RoutingType]; other != nil {
			return at(fmt.Errorf("routing type %d is also that of scheme %s: give one of them another, or disable one",
				s.RoutingType, other.Entry.Name), "schemes", "scheme", s.Entry.Name)
		}
		owners[s.RoutingType] = s
	}
	for _, s := range r.Schemes {
		if owner := owners[s.RoutingType]; owner == nil {
			owners[s.RoutingType] = s
		} else if owner != s {
			s.RoutingType = 0
		}
	}
	return nil
}
