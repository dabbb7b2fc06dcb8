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

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// encodeBatch bounds the trees that are held in their large, unencoded form.
const encodeBatch = 256

// A Tree is an encoded tree.
type Tree struct {
	*fib.Tree
	Config *config.Tree
	// Degraded says what a failure has cost the tree, if anything.
	Degraded string
	// Reached are the egresses that its paths lead to.
	Reached []sdk.NodeIndex
	// partner is the other tree of a disjoint pair, and Shared what the two have in common.
	partner *config.Tree
	Shared  spf.Shared

	// The tree of a flow is made from these.
	of     *config.Tree
	joined []string

	// retry is set while the tree waits for its plugin to come back.
	retry            bool
	keptAfterFailure bool

	// digest identifies the tree as the encoder saw it. While it and the plugin stay the same, so
	// does the answer.
	plugin *pluginhost.Scheme
	digest [sha256.Size]byte
	answer []sdk.Copy
}

func newTree(c *config.Tree, s *Scheme) *Tree {
	return &Tree{Tree: &fib.Tree{Name: c.Name}, Config: c, plugin: s.Plugin}
}

// A treeCompiler fills in a Result's trees.
type treeCompiler struct {
	*Result
	old     *Result
	batches map[*Scheme]*batch
	// sameInputs is set if a tree that is itself unchanged still has the same paths.
	sameInputs bool
	// duringFailure is set if failed links or the kernel's routes determine the trees.
	duringFailure bool
	restoring     bool
}

// A batch is trees of one scheme that wait for its plugin, each with its predecessor or nil.
type batch struct {
	trees, were []*Tree
	roots       []*sdk.Node
}

func (r *Result) compileTrees(ctx context.Context, old *Result, retryPlugins bool) error {
	failed := func(n *config.DomainNode) bool {
		return slices.ContainsFunc(n.Links, func(l config.DomainLink) bool { return l.Disabled })
	}
	c := treeCompiler{
		Result: r, old: old, batches: map[*Scheme]*batch{},
		sameInputs:    r.Domain == old.Domain && r.Tables == old.Tables && r.Config.Node.Name == old.Config.Node.Name,
		duringFailure: r.Config.Node.NIFTFromRoutes || slices.ContainsFunc(r.Config.Domain, failed),
		restoring:     retryPlugins && old.Config == nil,
	}
	for _, s := range r.Schemes {
		c.batches[s] = new(batch)
	}
	err := c.compileConfigured(ctx)
	if err == nil {
		err = r.indexRanges(old)
	}
	if err == nil {
		err = c.compileFlows(ctx)
	}
	for _, s := range r.Schemes {
		if err == nil {
			err = c.encode(ctx, s)
		}
	}
	return err
}

func (r treeCompiler) compileConfigured(ctx context.Context) error {
	r.Trees = make(map[string]*Tree, len(r.Config.Trees))
	partners, err := spf.Partners(r.Config.Trees)
	if bad, ok := errors.AsType[*spf.PairError](err); ok {
		return at(bad.Err, "trees", "tree", bad.Tree)
	}
	for _, c := range r.Config.Trees {
		s, was, partner := r.Scheme(c.Scheme), r.old.Trees[c.Name], partners[c.Name]
		if err := checkTree(c, partner, s); err != nil {
			return at(err, "trees", "tree", c.Name)
		}
		if r.stillHolds(was, s) && was.Config == c && was.partner == partner {
			r.Trees[c.Name] = was
			continue
		}
		t := newTree(c, s)
		t.partner, r.Trees[c.Name] = partner, t
		if err := r.add(ctx, t, was, s); err != nil {
			return err
		}
	}
	return nil
}

// stillHolds reports whether an earlier tree, which may be nil, is right unless its own settings have changed.
func (r treeCompiler) stillHolds(was *Tree, s *Scheme) bool {
	return r.sameInputs && was != nil && was.plugin == s.Plugin && !was.retry
}

// add has a tree encoded, by the time that its scheme's batch is.
func (r treeCompiler) add(ctx context.Context, t, was *Tree, s *Scheme) error {
	if err := r.computeTree(t, was, s); err != nil {
		return r.degradeOrRefuse(t, was, err)
	}
	if len(r.batches[s].trees) == encodeBatch {
		return r.encode(ctx, s)
	}
	return nil
}

func checkTree(c, partner *config.Tree, s *Scheme) error {
	switch {
	case s == nil:
		return fmt.Errorf("there is no scheme %s: add it under /mrh/schemes", c.Scheme)
	case s.Entry.Disabled:
		return fmt.Errorf("scheme %s is disabled", c.Scheme)
	case !config.HasRoutableGroup(c.Group):
		return fmt.Errorf("%s: %w", fib.FormatPrefix(c.Group), errLinkLocalGroup)
	case c.Source.IsSingleIP() && !packet.RoutableSource(c.Source.Addr()):
		return fmt.Errorf("what %s sends may not leave its link", c.Source.Addr())
	case partner != nil && c.IsDynamicRange():
		return errors.New("a dynamic range cannot be one of a disjoint pair")
	}
	return nil
}

// computeTree computes a tree's paths, and adds it to the batch unless its last encoding still holds.
func (r treeCompiler) computeTree(t, was *Tree, s *Scheme) error {
	if s.Err != nil {
		t.Degraded = fmt.Sprintf("scheme %s does not run: %v", t.Config.Scheme, s.Err)
		return nil
	}
	paths, err := r.Domain.TreeWithPartner(r.Config.Node.Name, t.Config, t.partner, s.Plugin.Info(), r.Tables.NextHop)
	if err != nil {
		return err
	}
	t.Degraded, t.Shared, t.digest = paths.Degraded, paths.Shared, sha256.Sum256(appendEncoderInput(nil, paths.Root))
	for _, egress := range paths.Root.Egresses() {
		t.Reached = append(t.Reached, egress.Index)
	}
	switch {
	case len(paths.Root.Branches) == 0:
	case was != nil && was.plugin == t.plugin && was.digest == t.digest:
		if err := r.accept(t, was.answer); err != nil {
			return err
		}
		if slices.EqualFunc(t.Copies, was.Copies, sameCopy) {
			t.Tree = was.Tree
		}
	default:
		b := r.batches[s]
		b.trees, b.were, b.roots = append(b.trees, t), append(b.were, was), append(b.roots, paths.Root)
	}
	return nil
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

// encode asks the plugin about its batch of trees, and empties that.
func (r treeCompiler) encode(ctx context.Context, s *Scheme) error {
	b := r.batches[s]
	if len(b.trees) == 0 {
		return nil
	}
	encodings, callErr := s.Plugin.Encode(ctx, b.roots)
	s.Encoded.Add(uint64(len(encodings)))
	for i, t := range b.trees {
		err := callErr
		if err == nil {
			err = encodings[i].Err
		}
		if err == nil {
			err = r.accept(t, encodings[i].Copies)
		}
		if err == nil {
			continue
		}
		if err := r.degradeOrRefuse(t, b.were[i], fmt.Errorf("scheme %s: %w", s.Entry.Name, err)); err != nil {
			return err
		}
	}
	*b = batch{}
	return nil
}

// degradeOrRefuse handles a tree that cannot be encoded. A new or changed tree is refused. One
// that was accepted before, and that a failure has broken, is marked degraded and keeps its
// last headers if it can, so that it does not hold up the repair of the other trees. So is
// any tree of a flow.
func (r treeCompiler) degradeOrRefuse(t, was *Tree, cause error) error {
	t.retry = errors.Is(cause, pluginhost.ErrUnavailable)
	r.TreesWait = r.TreesWait || t.retry
	accepted := r.restoring || was != nil && was.Config == t.Config && was.plugin == t.plugin && (was.partner == nil) == (t.partner == nil)
	t.keptAfterFailure = t.of != nil || accepted && (r.duringFailure || t.retry || was != nil && was.keptAfterFailure)
	if !t.keptAfterFailure {
		return at(cause, "trees", "tree", t.Name)
	}
	t.Degraded, t.digest, t.answer, t.Copies = "cannot be encoded anew: "+cause.Error(), [sha256.Size]byte{}, nil, nil
	if was != nil && was.plugin == t.plugin && r.accept(t, was.answer) == nil {
		t.digest, t.Shared = was.digest, was.Shared
	}
	return nil
}

func (r *Result) accept(t *Tree, answer []sdk.Copy) (err error) {
	if len(answer) == 0 {
		return errors.New("the plugin encoded the tree as no packet at all")
	}
	t.answer = answer
	t.Copies, err = r.Tables.CheckEncoding(answer, t.plugin.Settings())
	return err
}
