package compile

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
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

	// Retry is set while the tree waits for its plugin to come back.
	Retry            bool
	keptAfterFailure bool

	// digest identifies the tree as the encoder saw it. While it and the plugin stay the same, so
	// does the answer.
	plugin *pluginhost.Scheme
	digest [sha256.Size]byte
	answer []sdk.Copy
}

// Flow returns what enters the tree.
func (t *Tree) Flow() fib.Flow {
	return fib.Flow{Source: t.Config.Source.Addr(), Group: t.Config.Group.Addr()}
}

// A treeCompiler fills in a Result's trees.
type treeCompiler struct {
	*Result
	old *Result
	// duringFailure is set if failed links or the kernel's routes determine the trees.
	duringFailure bool
	restoring     bool
}

// A batch is trees of one scheme that wait for its plugin.
type batch struct {
	trees []*Tree
	roots []*sdk.Node
}

func (r *Result) compileTrees(ctx context.Context, old *Result, retryPlugins bool) error {
	failed := func(n *config.DomainNode) bool {
		return slices.ContainsFunc(n.Links, func(l config.DomainLink) bool { return l.Disabled })
	}
	duringFailure := r.Config.Node.NIFTFromRoutes || slices.ContainsFunc(r.Config.Domain, failed)
	return treeCompiler{r, old, duringFailure, retryPlugins && old.Config == nil}.compile(ctx)
}

func (r treeCompiler) compile(ctx context.Context) error {
	old := r.old
	r.Trees = make(map[string]*Tree, len(r.Config.Trees))
	sameInputs := r.Domain == old.Domain && r.Tables == old.Tables && r.Config.Node.Name == old.Config.Node.Name
	partners, err := spf.Partners(r.Config.Trees)
	if bad, ok := errors.AsType[*spf.PairError](err); ok {
		return at(bad.Err, "trees", "tree", bad.Tree)
	}
	batches := map[*Scheme]*batch{}
	for _, s := range r.Schemes {
		batches[s] = new(batch)
	}
	for _, c := range r.Config.Trees {
		s, was := r.Scheme(c.Scheme), old.Trees[c.Name]
		if err := checkTree(c, s); err != nil {
			return at(err, "trees", "tree", c.Name)
		}
		if sameInputs && was != nil && was.Config == c && was.partner == partners[c.Name] && was.plugin == s.Plugin && !was.Retry {
			r.Trees[c.Name] = was
			continue
		}
		if err := r.computeTree(c, partners[c.Name], s, was, batches[s]); err != nil {
			if err := r.degradeOrRefuse(r.Trees[c.Name], err); err != nil {
				return err
			}
		}
		if len(batches[s].trees) == encodeBatch {
			if err := r.encode(ctx, s, batches[s]); err != nil {
				return err
			}
		}
	}
	for _, s := range r.Schemes {
		if err := r.encode(ctx, s, batches[s]); err != nil {
			return err
		}
	}
	return r.indexFlows(old)
}

func checkTree(c *config.Tree, s *Scheme) error {
	switch {
	case s == nil:
		return fmt.Errorf("there is no scheme %s: add it under /mrh/schemes", c.Scheme)
	case s.Entry.Disabled:
		return fmt.Errorf("scheme %s is disabled", c.Scheme)
	case !config.HasRoutableGroup(c.Group):
		return fmt.Errorf("%s: %w", fib.FormatPrefix(c.Group), errLinkLocalGroup)
	case c.Source.IsSingleIP() && !packet.RoutableSource(c.Source.Addr()):
		return fmt.Errorf("what %s sends may not leave its link", c.Source.Addr())
	}
	return nil
}

// computeTree computes a tree's paths, and adds it to the batch unless its last encoding still holds.
func (r *Result) computeTree(c, partner *config.Tree, s *Scheme, was *Tree, b *batch) error {
	t := &Tree{Tree: &fib.Tree{Name: c.Name}, Config: c, partner: partner, plugin: s.Plugin}
	r.Trees[c.Name] = t
	if s.Err != nil {
		t.Degraded = fmt.Sprintf("scheme %s does not run: %v", c.Scheme, s.Err)
		return nil
	}
	paths, err := r.Domain.TreeWithPartner(r.Config.Node.Name, c, partner, s.Plugin.Info(), r.Tables.NextHop)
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
		b.trees, b.roots = append(b.trees, t), append(b.roots, paths.Root)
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

// encode asks the plugin about a batch's trees, and empties the batch.
func (r treeCompiler) encode(ctx context.Context, s *Scheme, b *batch) error {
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
		if err := r.degradeOrRefuse(t, fmt.Errorf("scheme %s: %w", s.Entry.Name, err)); err != nil {
			return err
		}
	}
	*b = batch{}
	return nil
}

// degradeOrRefuse handles a tree that cannot be encoded. A new or changed tree is refused. One
// that was accepted before, and that a failure has broken, is marked degraded and keeps its
// last headers if it can, so that it does not hold up the repair of the other trees.
func (r treeCompiler) degradeOrRefuse(t *Tree, cause error) error {
	was := r.old.Trees[t.Name]
	t.Retry = errors.Is(cause, pluginhost.ErrUnavailable)
	accepted := r.restoring || was != nil && was.Config == t.Config && was.plugin == t.plugin && (was.partner == nil) == (t.partner == nil)
	t.keptAfterFailure = accepted && (r.duringFailure || t.Retry || was != nil && was.keptAfterFailure)
	if !t.keptAfterFailure {
		return at(cause, "trees", "tree", t.Name)
	}
	t.Degraded, t.digest, t.answer, t.Copies = "cannot be encoded anew: "+cause.Error(), [sha256.Size]byte{}, nil, nil
	if was != nil && r.accept(t, was.answer) == nil {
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

func (r *Result) indexFlows(old *Result) error {
	sameFlow := func(a, b *config.Tree) bool {
		return a == b || a.Name == b.Name && a.Group == b.Group && a.Source == b.Source
	}
	if old.Config != nil && slices.EqualFunc(old.Config.Trees, r.Config.Trees, sameFlow) {
		// As after a join or a repair. Cloning a map is far cheaper than filling one.
		r.Flows = maps.Clone(old.Flows)
		for name, t := range r.Trees {
			if t != old.Trees[name] {
				r.Flows[t.Flow()] = t.Tree
			}
		}
		return nil
	}
	r.Flows = make(fib.FlowTable[*fib.Tree], len(r.Trees))
	for _, c := range r.Config.Trees {
		t := r.Trees[c.Name]
		if other := r.Flows[t.Flow()]; other != nil {
			return at(fmt.Errorf("%s already enters tree %q", t.Flow(), other.Name), "trees", "tree", c.Name)
		}
		r.Flows[t.Flow()] = t.Tree
	}
	return nil
}
