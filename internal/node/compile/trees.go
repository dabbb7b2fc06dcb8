package compile

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// encodeBatch bounds the trees that are held in their large, unencoded form.
const encodeBatch = 256

// A Request asks for a configured tree, with some more egresses.
type Request struct {
	Of *config.Tree
	// Joined are the nodes whose hosts want the tree, ascending.
	Joined []sdk.NodeIndex
	// Was is the tree's last encoding, if it has one.
	Was *Tree
}

// A Tree is an encoded tree. It is immutable.
type Tree struct {
	*fib.Tree
	Of     *config.Tree
	Joined []sdk.NodeIndex
	// Egresses are the configured and the joined ones, and Reached those that the paths lead to.
	Egresses []string
	Reached  []sdk.NodeIndex
	Limits   packet.PathLimits
	// Degraded says what a failure has cost the tree, if anything.
	Degraded string
	// Err is why it could not be encoded. It then has its last headers, if those are still valid.
	Err error
	// Shared is what it has in common with its partner, the other tree of a disjoint pair.
	Shared  spf.Shared
	partner *config.Tree
	// known and knownPartner are what the paths are computed from.
	known, knownPartner *config.Tree

	routes *routing.Routes
	plugin *pluginhost.Scheme
	// digest identifies the tree as the encoder saw it. While it and the plugin stay the same, so
	// does the answer.
	digest [sha256.Size]byte
	answer []sdk.Copy
}

// WaitsForPlugin reports whether encoding the tree again may succeed although nothing has changed.
func (t *Tree) WaitsForPlugin() bool { return errors.Is(t.Err, pluginhost.ErrUnavailable) }

// hasSettings reports whether a tree, which may be nil, was made from what this configuration says of it.
func (r *Result) hasSettings(t *Tree, of *config.Tree) bool {
	return t != nil && t.Of == of && t.partner == r.partners[of.Name] && t.plugin == r.Scheme(of.Scheme).Plugin
}

// IsCurrent reports whether encoding a tree, which may be nil, again would change nothing.
func (r *Result) IsCurrent(t *Tree, of *config.Tree, routes *routing.Routes) bool {
	if !r.hasSettings(t, of) {
		return false
	}
	was := t.routes
	return was == routes || t.plugin == nil ||
		was.Self == routes.Self && was.Topology == routes.Topology && r.Scheme(of.Scheme).DecidesAlike(was.Tables, routes.Tables)
}

// Encode makes trees of one scheme. It never fails: each tree has its own Err.
func (r *Result) Encode(ctx context.Context, s *Scheme, routes *routing.Routes, requests []Request) (trees []*Tree) {
	for some := range slices.Chunk(requests, encodeBatch) {
		var waiting []int
		var roots []*sdk.Node
		made := make([]*Tree, len(some))
		for i, q := range some {
			var root *sdk.Node
			if made[i], root = r.computePaths(q, s, routes); root != nil {
				waiting, roots = append(waiting, i), append(roots, root)
			}
		}
		if trees = append(trees, made...); len(roots) == 0 {
			continue
		}
		encodings, callErr := s.Plugin.Encode(ctx, roots)
		s.Encoded.Add(uint64(len(encodings)))
		for n, i := range waiting {
			err := callErr
			if err == nil {
				err = encodings[n].Err
			}
			if err == nil {
				err = made[i].accept(encodings[n].Copies)
			}
			if err != nil {
				made[i].fail(fmt.Errorf("scheme %s: %w", s.Entry.Name, err), some[i].Was)
			}
		}
	}
	return trees
}

// computePaths returns a tree, and its root if the plugin must still encode that.
func (r *Result) computePaths(q Request, s *Scheme, routes *routing.Routes) (*Tree, *sdk.Node) {
	whole := withJoined(q.Of, q.Joined, routes)
	t := &Tree{
		Tree: &fib.Tree{Name: q.Of.Name}, Of: q.Of, Joined: q.Joined, Egresses: whole.Egresses,
		partner: r.partners[q.Of.Name], routes: routes, plugin: s.Plugin,
	}
	if s.Err != nil {
		t.Degraded = fmt.Sprintf("scheme %s does not run: %v", s.Entry.Name, s.Err)
		return t, nil
	}
	var unknown []string
	if t.known, t.knownPartner = whole, t.partner; r.Config.Node.Discovery.Enabled {
		if t.known, unknown = routes.KnownPart(routes.Self, whole); t.partner != nil {
			t.knownPartner, _ = routes.KnownPart(routes.Self, t.partner)
		}
	}
	paths, err := t.paths()
	if err != nil {
		t.fail(err, q.Was)
		return t, nil
	}
	if paths.Degraded != "" {
		unknown = append(unknown, paths.Degraded)
	}
	t.Degraded, t.Shared, t.digest = strings.Join(unknown, "; "), paths.Shared, sha256.Sum256(appendEncoderInput(nil, paths.Root))
	for _, egress := range paths.Root.Egresses() {
		t.Reached = append(t.Reached, egress.Index)
	}
	slices.Sort(t.Reached)
	t.Limits = routes.Limits(paths.Root, t.isBestEffort())
	switch was := q.Was; {
	case len(paths.Root.Branches) == 0:
		if was != nil && was.Name == t.Name && len(was.Copies) == 0 {
			t.Tree = was.Tree
		}
	case was == nil || was.plugin != t.plugin || was.digest != t.digest:
		return t, paths.Root
	default:
		if err := t.accept(was.answer); err != nil {
			t.fail(err, was)
		} else if was.Name == t.Name && slices.EqualFunc(t.Copies, was.Copies, sameCopy) {
			t.Tree = was.Tree
		}
	}
	return t, nil
}

// paths computes the tree's paths. A Tree does not keep them, as they take much memory.
func (t *Tree) paths() (spf.ComputedTree, error) {
	return t.routes.TreeWithPartner(t.routes.Self, t.known, t.knownPartner, t.plugin.Info(), t.routes.Tables.NextHop)
}

func (t *Tree) isBestEffort() bool { return t.plugin.Info().NeedsNIFT && t.partner == nil }

// withJoined adds egresses to a tree. It leaves out any that would keep the others from being served.
func withJoined(c *config.Tree, joined []sdk.NodeIndex, routes *routing.Routes) *config.Tree {
	if len(joined) == 0 {
		return c
	}
	tree := *c
	tree.Egresses = slices.Clone(c.Egresses)
	for _, index := range joined {
		if n := routes.NodeAt(index); n != nil && n.Role == config.RoleEdge && routes.Connects(routes.Self, n.Name) {
			tree.Egresses = append(tree.Egresses, n.Name)
		}
	}
	slices.Sort(tree.Egresses)
	tree.Egresses = slices.Compact(tree.Egresses)
	return &tree
}

func (t *Tree) fail(cause error, was *Tree) {
	t.Err, t.Degraded = cause, "cannot be encoded anew: "+cause.Error()
	if was != nil && was.plugin == t.plugin && t.accept(was.answer) == nil {
		t.digest, t.Shared, t.Limits = was.digest, was.Shared, was.Limits
	} else {
		t.digest, t.answer, t.Copies = [sha256.Size]byte{}, nil, nil
	}
}

func (t *Tree) accept(answer []sdk.Copy) (err error) {
	if len(answer) == 0 {
		return errors.New("the plugin encoded the tree as no packet at all")
	}
	t.answer = answer
	t.Copies, err = t.routes.Tables.CheckEncoding(answer, t.plugin.Settings())
	return err
}

func sameCopy(a, b fib.Copy) bool {
	return a.Port == b.Port && a.OwnSource == b.OwnSource && bytes.Equal(a.Header, b.Header)
}

// appendEncoderInput writes out all that an encoder can see of a tree.
func appendEncoderInput(b []byte, n *sdk.Node) []byte {
	numbers := func(flag bool, values ...int) {
		b = strconv.AppendBool(b, flag)
		for _, v := range values {
			b = binary.AppendVarint(b, int64(v))
		}
	}
	numbers(n.Egress, int(n.Index), int(n.LocalLink), int(n.SplitLink), int(n.MaxLink), len(n.Branches), len(n.Name))
	b = append(b, n.Name...)
	for _, branch := range n.Branches {
		numbers(branch.Link.Client, int(branch.Link.Number), int(branch.Link.Type), int(branch.Link.Neighbor))
		b = appendEncoderInput(b, branch.To)
	}
	return b
}
