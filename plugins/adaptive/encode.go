package adaptive

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

type encoder struct {
	scheme
	sdk.Settings
	formName string
	allowed  form
	unshared bool
}

// A group is the links of one block, by ascending number.
type group struct {
	form    form
	members []member
}

// A member is a branch of the tree, or a split link and the group behind it.
type member struct {
	sdk.Branch
	split *group
}

// Encode builds the packets for each link of the ingress (section 4.1).
func (e *encoder) Encode(ingress *sdk.Node) ([]sdk.Copy, error) {
	return sdk.EncodeBranches(ingress, e.HeaderBudget, e.header)
}

func (e *encoder) header(n *sdk.Node) ([]byte, error) {
	layout := sdk.Layout{Unshared: e.unshared}
	sl, err := e.placeNode(&layout, n)
	if err != nil {
		return nil, err
	}
	h := layout.Header(e.RoutingType, fixedLen)
	sdk.PutBits(h, slOffset, slWidth, sl)
	return h, nil
}

// placeNode lays out n's sub-tree from its last block to n's first, and returns its pointer.
func (e *encoder) placeNode(layout *sdk.Layout, n *sdk.Node) (int, error) {
	if len(n.Branches) == 0 {
		return 0, nil
	}
	links, err := n.Links()
	if err != nil {
		return 0, err
	}
	members := make([]member, len(links))
	for i, b := range links {
		if !hasPointer(b.Link) && !b.IsLeaf() {
			return 0, fmt.Errorf("node %q, link %d: the tree cannot go on behind an egress link", n.Name, b.Link.Number)
		}
		members[i].Branch = b
	}
	g := e.arrange(members, n.SplitLink)
	if g == nil {
		return 0, fmt.Errorf("node %q, link %d: the link number is too high for form %s",
			n.Name, links[len(links)-1].Link.Number, e.formName)
	}
	return e.placeGroup(layout, n, g)
}

func (e *encoder) placeGroup(layout *sdk.Layout, n *sdk.Node, g *group) (pointer int, err error) {
	entries, highest := make([]entry, len(g.members)), 0
	for i, m := range slices.Backward(g.members) {
		entries[i].link = m.Link
		if m.split != nil {
			entries[i].pointer, err = e.placeGroup(layout, n, m.split)
		} else if m.To != nil {
			entries[i].pointer, err = e.placeNode(layout, m.To)
		}
		if err != nil {
			return 0, err
		}
		highest = max(highest, entries[i].pointer)
	}
	var w sdk.BitWriter
	switch g.form {
	case linkNumbers:
		writeLinkNumbers(&w, entries)
	case halfFlexible:
		writeHalfFlexible(&w, entries)
	case flexible:
		e.writeFlexible(&w, entries)
	}
	if pointer = layout.Place(sdk.Block{Bytes: string(w.Bytes()), Highest: highest}); pointer > maxPointer {
		return 0, fmt.Errorf("node %q, link %d: the sub-tree is longer than the %d bytes that a pointer reaches",
			n.Name, entries[0].link.Number, maxPointer)
	}
	return pointer, nil
}

// The sizes below leave out the pointers of real links, because those are the same in every arrangement.
const (
	impossible = math.MaxInt32
	pointerLen = pointerWidth / 8
	// smallestSplit is two blocks of two bytes, and the pointer between them.
	smallestSplit = 2 + pointerLen + 2
)

// arrange returns the shortest arrangement of a node's links, or nil if there is
// none. With a single form, as in section 5.2, it splits only what one block cannot hold.
func (e *encoder) arrange(members []member, split sdk.LinkNumber) *group {
	last := members[len(members)-1].Link.Number
	f, size := e.bitstring(members[0].Link.Number, last)
	if n := len(members); e.listable(last) && n <= maxListLen && listSize(n) <= size {
		f, size = linkNumbers, listSize(n)
	}
	if split != 0 && (size == impossible || size > smallestSplit && e.formName == defaultForm) {
		if p, splitSize := e.bestCandidate(members, split); splitSize < size {
			return e.build(p, members, split)
		}
	}
	if size == impossible {
		return nil
	}
	return &group{f, members}
}

func (e *encoder) listable(link sdk.LinkNumber) bool {
	return e.allowed&linkNumbers != 0 && link <= maxListLink
}

// bitstring returns the shorter bitstring that covers the links from first to last.
func (e *encoder) bitstring(first, last sdk.LinkNumber) (f form, size int) {
	size = impossible
	if n := bitstringSize(e.start(first), last); e.allowed&flexible != 0 && n <= maxSize {
		f, size = flexible, flexibleHeadLen+n
	}
	if n := bitstringSize(1, last); e.allowed&halfFlexible != 0 && n <= maxSize && halfFlexibleHeadLen+n <= size {
		f, size = halfFlexible, halfFlexibleHeadLen+n
	}
	return f, size
}

// A candidate is a partial arrangement in the search for the shortest one. It covers a
// node's lowest links by a sequence of steps, each of which leaves one link to a list
// or puts a run of consecutive members in a bitstring. A link inside a bitstring's
// range adds no bytes there, so some shortest arrangement consists only of such steps.
//
// The blocks must also be connected by split links (Figure 8). A bitstring that covers
// the split link needs one pointer to it and holds one to another block, so it can
// always be chained in front. Every other bitstring needs a split-link entry in a
// list, unless it is the only block left. So besides its size, only the counts listed
// and ends affect how a candidate can be completed.
type candidate struct {
	step     step
	from, to int // the members that the last step covers
	previous *candidate

	size   int // of the bitstrings, each with a pointer to it
	listed int // links left to lists
	ends   int // bitstrings without the split link
}

type step uint8

const (
	listedLink     step = iota
	endBitstring        // of a run of links
	splitBitstring      // of a run of links and the split link
)

func (p *candidate) noWorseThan(q *candidate) bool {
	return p.size <= q.size && p.listed <= q.listed && p.ends <= q.ends
}

// extend adds to best each of the earlier candidates with one more step. It keeps only
// those for which no other is at least as good in size and both counts.
func extend(best, earlier []*candidate, next candidate) []*candidate {
	for _, previous := range earlier {
		p := next
		p.previous = previous
		p.size, p.listed, p.ends = p.size+previous.size, p.listed+previous.listed, p.ends+previous.ends
		if !slices.ContainsFunc(best, func(q *candidate) bool { return q.noWorseThan(&p) }) {
			kept := p
			best = append(slices.DeleteFunc(best, kept.noWorseThan), &kept)
		}
	}
	return best
}

// bestCandidate returns the shortest candidate for all members, and its size.
func (e *encoder) bestCandidate(members []member, split sdk.LinkNumber) (best *candidate, size int) {
	candidates := make([][]*candidate, len(members)+1) // by the number of members covered
	candidates[0] = []*candidate{{}}
	for to := 1; to <= len(members); to++ {
		candidates[to] = e.candidatesUpTo(candidates, members[:to], split)
	}
	size = impossible
	for _, p := range candidates[len(members)] {
		// The first block needs no pointer to it.
		if lists, ok := e.listsSize(p, split); ok && p.size+lists-pointerLen < size {
			best, size = p, p.size+lists-pointerLen
		}
	}
	return best, size
}

// candidatesUpTo tries every step that ends at the last of members.
func (e *encoder) candidatesUpTo(candidates [][]*candidate, members []member, split sdk.LinkNumber) (best []*candidate) {
	to := len(members)
	last := members[to-1].Link.Number
	if e.listable(last) {
		best = extend(best, candidates[to-1], candidate{step: listedLink, from: to - 1, to: to, listed: 1})
	}
	// Of the runs with one size, only the longest is worth trying.
	endSize, splitSize := impossible, impossible
	for from := max(0, to-8*maxSize); from < to; from++ {
		first := members[from].Link.Number
		if _, size := e.bitstring(min(first, split), max(last, split)); size < splitSize {
			splitSize = size
			best = extend(best, candidates[from], candidate{step: splitBitstring, from: from, to: to, size: size + pointerLen})
		}
		if _, size := e.bitstring(first, last); size < endSize {
			endSize = size
			best = extend(best, candidates[from], candidate{step: endBitstring, from: from, to: to, size: size + pointerLen, ends: 1})
		}
	}
	return best
}

// listsSize returns the size of the lists that complete p, each with a pointer to
// it. Full lists waste least, so all but one are full.
func (e *encoder) listsSize(p *candidate, split sdk.LinkNumber) (size int, ok bool) {
	if p.listed == 0 && p.ends <= 1 {
		return 0, true
	}
	n := p.listed + p.ends
	if (p.ends > 0 || n > maxListLen) && !e.listable(split) {
		return 0, false
	}
	for ; n > maxListLen; n -= maxListLen - 1 {
		size += listSize(maxListLen) + pointerLen
	}
	return size + listSize(n) + pointerLen, true
}

// build turns a candidate into groups, and returns the first.
func (e *encoder) build(p *candidate, members []member, split sdk.LinkNumber) *group {
	splitTo := func(g *group) member {
		return member{sdk.Branch{Link: sdk.Link{Number: split, Type: sdk.LinkSplit}}, g}
	}
	var unplaced []member
	var inFront [][]member
	for ; p.previous != nil; p = p.previous {
		switch run := members[p.from:p.to]; p.step {
		case listedLink:
			unplaced = append(unplaced, run...)
		case endBitstring:
			unplaced = append(unplaced, splitTo(e.bitstringGroup(run)))
		case splitBitstring:
			inFront = append(inFront, run)
		}
	}
	slices.Reverse(unplaced)
	for len(unplaced) > 1 || len(unplaced) == 1 && unplaced[0].split == nil {
		rest := max(0, len(unplaced)-maxListLen)
		unplaced = append(unplaced[:rest], splitTo(&group{linkNumbers, ascending(unplaced[rest:])}))
	}
	for _, run := range inFront {
		unplaced = []member{splitTo(e.bitstringGroup(slices.Concat(run, unplaced)))}
	}
	return unplaced[0].split
}

func (e *encoder) bitstringGroup(members []member) *group {
	members = ascending(members)
	f, _ := e.bitstring(members[0].Link.Number, members[len(members)-1].Link.Number)
	return &group{f, members}
}

func ascending(members []member) []member {
	return slices.SortedStableFunc(slices.Values(members), func(a, b member) int {
		return cmp.Compare(a.Link.Number, b.Link.Number)
	})
}
