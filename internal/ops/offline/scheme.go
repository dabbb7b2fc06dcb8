package offline

import (
	"context"
	"errors"
	"fmt"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// maxLoaded bounds the nodes whose tables are kept loaded, since each NIFT grows with the network.
const maxLoaded = 256

// A Scheme is one scheme running on every node of a network.
type Scheme struct {
	network *Network
	plugin  *pluginhost.Scheme
	loaded  map[*topology.Node]*router
	nift    niftSource
}

// A router is a node's tables, and the plugin's forwarder for them.
type router struct {
	tables    *fib.Tables
	forwarder *pluginhost.Forwarder
}

// Open starts a scheme's plugin.
func (n *Network) Open(ctx context.Context, host *pluginhost.Host, entry config.Scheme) (*Scheme, error) {
	plugin, err := host.Open(ctx, entry)
	if err != nil {
		return nil, fmt.Errorf("scheme %s: %w", entry.Name, err)
	}
	return &Scheme{network: n, plugin: plugin, nift: n.wholeNIFT, loaded: map[*topology.Node]*router{}}, nil
}

// Close ends the plugin, unless another scheme shares it.
func (s *Scheme) Close() {
	s.unload()
	s.plugin.Close()
}

func (s *Scheme) name() string { return s.plugin.Info().Name }

func (s *Scheme) unload() {
	for _, r := range s.loaded {
		r.forwarder.Close()
	}
	clear(s.loaded)
}

func (s *Scheme) useNIFTs(nift niftSource) {
	s.unload()
	s.nift = nift
}

// load returns a router that is valid until the next call.
func (s *Scheme) load(ctx context.Context, node *topology.Node) (*router, error) {
	if r := s.loaded[node]; r != nil {
		return r, nil
	}
	if len(s.loaded) == maxLoaded {
		s.unload()
	}
	tables, err := s.network.tables(node, s.plugin.Info(), s.nift)
	if err != nil {
		return nil, err
	}
	forwarder, err := s.plugin.Load(ctx, tables.ForScheme(s.plugin.Info()))
	if err != nil {
		return nil, fmt.Errorf("%s refuses the tables of %q: %w", s.name(), node.Name, err)
	}
	s.loaded[node] = &router{tables, forwarder}
	return s.loaded[node], nil
}

// send returns the hops that the ingress sends for one datagram.
func (s *Scheme) send(ctx context.Context, tree *topology.Tree) ([]Hop, error) {
	ingress, err := s.network.router(tree.Ingress)
	if err != nil {
		return nil, err
	}
	tables, err := s.network.tables(ingress, s.plugin.Info(), s.network.wholeNIFT)
	if err != nil {
		return nil, err
	}
	root, err := s.network.computeTree(tree, s.plugin.Info(), tables.NextHop)
	if err != nil || len(root.Branches) == 0 {
		return nil, err
	}
	encodings, err := s.plugin.Encode(ctx, []*sdk.Node{root})
	if err == nil {
		err = encodings[0].Err
	}
	if err != nil {
		return nil, fmt.Errorf("%s cannot encode the tree: %w", s.name(), err)
	}
	copies, err := tables.CheckEncoding(encodings[0].Copies, s.plugin.Settings())
	if err != nil {
		return nil, fmt.Errorf("%s encoded the tree badly: %w", s.name(), err)
	}
	hops := make([]Hop, len(copies))
	for i, c := range copies {
		hops[i] = s.network.hop(ingress, tables, c, noHop)
	}
	return hops, nil
}

// computeTree returns the root of a tree. A degraded tree is an error.
func (n *Network) computeTree(tree *topology.Tree, info sdk.Info, nextHop func(sdk.NodeIndex) sdk.NodeIndex) (*sdk.Node, error) {
	computed, err := n.network.Domain().TreeWithPartner(tree.Ingress, &tree.Tree, n.topology.Partner(tree), info, nextHop)
	if err == nil && computed.Degraded != "" {
		err = errors.New("unreachable: " + computed.Degraded)
	}
	return computed.Root, err
}

func (n *Network) hop(from *topology.Node, tables *fib.Tables, c fib.Copy, parent int) Hop {
	link := tables.Link(c.Port)
	to := n.byIndex[link.NeighborIndex]
	return Hop{From: from.Name, To: to.Name, Link: link.Number, Header: c.Header, parent: parent, to: to}
}

// An Encoding is what an ingress sends for one datagram.
type Encoding struct {
	Scheme  string   `json:"scheme"`
	Packets []Packet `json:"packets"`
}

// A Packet is one packet of an [Encoding].
type Packet struct {
	Link    sdk.LinkNumber `json:"link"`
	NextHop string         `json:"next-hop"`
	// Header is empty toward a client.
	Header Hex `json:"header"`
	Explanation
}

// Encode returns the tree's packets, each explained as its next hop reads it.
func (s *Scheme) Encode(ctx context.Context, tree *topology.Tree) (*Encoding, error) {
	hops, err := s.send(ctx, tree)
	if err != nil {
		return nil, err
	}
	views, err := s.network.views()
	if err != nil {
		return nil, err
	}
	e := &Encoding{Scheme: s.name(), Packets: make([]Packet, len(hops))}
	for i, h := range hops {
		p := Packet{Link: h.Link, NextHop: h.To, Header: h.Header, Explanation: Explanation{Fields: []Field{}}}
		if len(h.Header) > 0 {
			if p.Explanation, err = explain(ctx, s.plugin, h.Header, sdk.View{At: h.to.Index, Nodes: views}); err != nil {
				return nil, err
			}
		}
		e.Packets[i] = p
		s.progress(i + 1)
	}
	return e, nil
}

func (s *Scheme) progress(hops int) {
	if s.network.Progress != nil {
		s.network.Progress(s.name(), hops)
	}
}
