package pluginhost

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/mrh-nos/mrh-nos/gen/pluginv1"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// encodeBatchNodes bounds the tree nodes in one Encode call, so that the answer fits a
// message even with a full-length header for each node, and the call's timeout
// suffices however many trees there are.
const encodeBatchNodes = 4096

// A Scheme is a plugin's scheme with settings that it has accepted. Its methods
// return their context's error if that ends first.
type Scheme struct {
	declaration
	plugin        *supervisor
	settings      sdk.Settings
	protoSettings *pluginv1.Settings
	close         sync.Once
}

// An Encoding is the packets for one tree, or why the plugin refused it.
type Encoding struct {
	// The headers of Copies share one allocation, which holds no other tree's.
	Copies []sdk.Copy
	// Err wraps ErrBadAnswer if the scheme panicked on the tree.
	Err error
}

// open returns a scheme, which counts as a user of the plugin until it is closed.
func (s *supervisor) open(ctx context.Context, entry config.Scheme) (*Scheme, error) {
	names := make([]string, len(s.declared))
	for i, d := range s.declared {
		names[i] = d.info.Name
	}
	i := slices.Index(names, entry.Name)
	if i < 0 {
		return nil, fmt.Errorf("plugin %s has no scheme %q, only %s", s.name, entry.Name, strings.Join(names, ", "))
	}
	settings, err := settingsFor(s.declared[i].info, entry)
	if err != nil {
		return nil, err
	}
	scheme := &Scheme{declaration: s.declared[i], plugin: s, settings: settings, protoSettings: settingsToProto(entry.Name, settings)}
	// Have the plugin check the settings, unless it has accepted the same ones for an open
	// scheme. That exception lets Open succeed while the plugin is down.
	if !s.inUse(scheme.protoSettings) {
		if _, err := scheme.encodeBatch(ctx, nil); err != nil {
			return nil, err
		}
	}
	s.host.retain(s)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.schemes[scheme] = struct{}{}
	return scheme, nil
}

func (s *supervisor) inUse(settings *pluginv1.Settings) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for scheme := range s.schemes {
		if proto.Equal(scheme.protoSettings, settings) {
			return true
		}
	}
	return false
}

// settingsFor checks an entry against what the scheme declares, and fills in defaults.
func settingsFor(info sdk.Info, entry config.Scheme) (sdk.Settings, error) {
	s := sdk.Settings{
		RoutingType:  cmp.Or(entry.RoutingType, info.RoutingType),
		HeaderBudget: cmp.Or(entry.HeaderBudget, sdk.MaxHeaderLen),
		Options:      map[string]string{},
	}
	if s.HeaderBudget < sdk.HeaderUnit || s.HeaderBudget > sdk.MaxHeaderLen {
		return s, fmt.Errorf("a header budget runs from %d to %d bytes, not %d", sdk.HeaderUnit, sdk.MaxHeaderLen, s.HeaderBudget)
	}
	for _, o := range info.Options {
		value, set := entry.Options[o.Name]
		if !set {
			value = o.Default
		} else if len(o.Values) > 0 && !slices.Contains(o.Values, value) {
			return s, fmt.Errorf("option %s must be one of %s, not %q", o.Name, strings.Join(o.Values, ", "), value)
		}
		s.Options[o.Name] = value
	}
	for _, name := range slices.Sorted(maps.Keys(entry.Options)) {
		if _, ok := s.Options[name]; !ok {
			known := cmp.Or(strings.Join(slices.Sorted(maps.Keys(s.Options)), ", "), "none")
			return s, fmt.Errorf("unknown option %q; %s has %s", name, info.Name, known)
		}
	}
	return s, nil
}

// Info returns what the plugin declares. The caller must not change it.
func (s *Scheme) Info() sdk.Info { return s.info }

// Settings returns the settings with defaults filled in. The caller must not change them.
func (s *Scheme) Settings() sdk.Settings { return s.settings }

// Status returns the state of the scheme's plugin process.
func (s *Scheme) Status() Status {
	status := s.plugin.status()
	if s.Bundled() && status.Plugin == allBundled {
		status.Plugin = defaultPlugin(s.info.Name)
	}
	return status
}

// Bundled reports whether the plugin is part of this executable.
func (s *Scheme) Bundled() bool { return s.plugin.program.bundled }

// Close ends the plugin, unless another scheme shares it. Forwarders do not keep it running.
func (s *Scheme) Close() {
	s.close.Do(func() {
		s.plugin.mu.Lock()
		delete(s.plugin.schemes, s)
		s.plugin.mu.Unlock()
		s.plugin.host.release(s.plugin)
	})
}

// Encode returns an Encoding for each tree, however many there are.
func (s *Scheme) Encode(ctx context.Context, trees []*sdk.Node) ([]Encoding, error) {
	all := make([]Encoding, 0, len(trees))
	var batch []*pluginv1.Tree
	nodes := 0
	for i, tree := range trees {
		message := treeToProto(tree)
		batch, nodes = append(batch, message), nodes+len(message.Nodes)
		if nodes < encodeBatchNodes && i < len(trees)-1 {
			continue
		}
		encodings, err := s.encodeBatch(ctx, batch)
		if err != nil {
			return nil, err
		}
		all, batch, nodes = append(all, encodings...), nil, 0
	}
	return all, nil
}

func (s *Scheme) encodeBatch(ctx context.Context, trees []*pluginv1.Tree) ([]Encoding, error) {
	p, err := s.plugin.current()
	if err != nil {
		return nil, err
	}
	resp, err := await(ctx, func() (*pluginv1.EncodeResponse, error) {
		return call(p, s.plugin.host.config.CallTimeout, p.rpc.Encode, &pluginv1.EncodeRequest{Settings: s.protoSettings, Trees: trees})
	})
	if err != nil {
		return nil, err
	}
	return encodingsFromProto(resp, len(trees))
}

// Decode returns a header's fields. If the plugin finds the header malformed, it
// returns the fields before the fault with the error. The error wraps
// [errors.ErrUnsupported] if the scheme has no decoder.
func (s *Scheme) Decode(ctx context.Context, header []byte, view sdk.View) ([]sdk.Field, error) {
	if !s.decodes {
		return nil, fmt.Errorf("scheme %s cannot explain its headers: %w", s.info.Name, errors.ErrUnsupported)
	}
	p, err := s.plugin.current()
	if err != nil {
		return nil, err
	}
	req := &pluginv1.DecodeRequest{Scheme: s.info.Name, Header: slices.Clone(header), At: uint32(view.At), Nodes: viewsToProto(view.Nodes)}
	resp, err := await(ctx, func() (*pluginv1.DecodeResponse, error) {
		return call(p, s.plugin.host.config.CallTimeout, p.rpc.Decode, req)
	})
	if err != nil {
		return nil, err
	}
	fields, err := fieldsFromProto(resp.Fields, len(header))
	if err == nil && resp.Refusal != nil {
		err = refusalFromProto(resp.Refusal)
	}
	return fields, err
}
