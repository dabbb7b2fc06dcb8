package offline

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const (
	initialHopLimit = 255

	// A crafted header whose branches share blocks doubles its copies at each
	// hop, so a trace has bounds that no real tree comes near.
	maxTraceHops  = 1 << 18
	maxTraceBytes = 256 << 20

	// noHop stands for a hop index at the start of a trace, where no hop brought the packet.
	noHop = -1
)

// A Trace is every hop, delivery and drop that one packet causes.
type Trace struct {
	Scheme string `json:"scheme"`
	// Start is the ingress, or the node at which the header arrived.
	Start string `json:"start"`
	// Hops are in order of their distance from the start.
	Hops []Hop `json:"hops"`
	// Delivered is sorted, and names a node once for each copy that it delivers.
	Delivered []string `json:"delivered"`
	Dropped   []Drop   `json:"dropped"`
	// Pair is set for a tree of a disjoint pair.
	Pair *Pair `json:"pair,omitempty"`

	// delivers holds the hops whose far end delivers.
	delivers map[int]bool
	// noEgress marks the trace of a tree for which the ingress sends nothing.
	noEgress bool
}

// A Pair is the other tree of a disjoint pair, and what the two cannot avoid sharing.
type Pair struct {
	Partner string     `json:"partner"`
	Shared  spf.Shared `json:"shared"`
}

// A Hop is one copy on one link.
type Hop struct {
	From string `json:"from"`
	To   string `json:"to"`
	// Link is the link's number at From.
	Link sdk.LinkNumber `json:"link"`
	// Header is empty toward a client.
	Header Hex `json:"header"`

	to *topology.Node
	// parent is the index of the hop that brought the packet to From.
	parent int
}

// A Drop is a packet, or one copy of it, that went no further.
type Drop struct {
	Node string `json:"node"`
	// Reason is the name of the counter that a running node would raise.
	Reason string `json:"reason"`
	Detail string `json:"detail"`

	hop int
}

// Trace follows one datagram from the tree's ingress.
func (s *Scheme) Trace(ctx context.Context, tree *topology.Tree) (*Trace, error) {
	hops, err := s.send(ctx, tree)
	if err != nil {
		return nil, err
	}
	// Another party's scheme might look at entries that its header does not name.
	if s.plugin.Info().NeedsNIFT && s.plugin.Bundled() {
		onTree, err := s.network.niftsOnTree(tree)
		if err != nil {
			return nil, err
		}
		s.useNIFTs(onTree)
		defer s.useNIFTs(s.network.wholeNIFT)
	}
	t := s.newTracer(tree.Ingress)
	t.trace.noEgress = len(hops) == 0
	if partner := s.network.topology.Partner(tree); partner != nil {
		computed, err := s.network.network.Domain().TreeWithPartner(tree.Ingress, &tree.Tree, partner, s.plugin.Info(), nil)
		if err != nil {
			return nil, err
		}
		t.trace.Pair = &Pair{partner.Name, computed.Shared}
	}
	for _, h := range hops {
		t.add(h)
	}
	return t.run(ctx)
}

// TraceHeader follows a packet from the node at which it arrives.
func (s *Scheme) TraceHeader(ctx context.Context, at string, header []byte) (*Trace, error) {
	node, err := s.network.router(at)
	if err != nil {
		return nil, err
	}
	t := s.newTracer(at)
	if err := sdk.CheckHeader(header); err != nil {
		t.drop(node, noHop, fib.DropMalformedPacket, err.Error())
	} else if want := s.plugin.Settings().RoutingType; header[2] != want {
		return nil, fmt.Errorf("the header has routing type %d, but %s uses %d", header[2], s.name(), want)
	} else {
		t.arriving = []arrival{{node, header, noHop}}
	}
	return t.run(ctx)
}

// Check reports whether exactly the tree's egresses deliver, once each.
func (t *Trace) Check(tree *topology.Tree) error {
	if len(t.Dropped) > 0 {
		return fmt.Errorf("%q drops a copy: %s", t.Dropped[0].Node, t.Dropped[0].why())
	}
	copies := map[string]int{}
	for _, name := range t.Delivered {
		copies[name]++
	}
	wanted := map[string]int{}
	for _, name := range tree.Egresses {
		wanted[name] = 1
	}
	delete(wanted, tree.Ingress)
	for _, name := range slices.Concat(tree.Egresses, t.Delivered) {
		if copies[name] != wanted[name] {
			return fmt.Errorf("%q delivers %d copies, not %d", name, copies[name], wanted[name])
		}
	}
	return nil
}

func (d Drop) why() string { return d.Reason + ": " + d.Detail }

// A tracer moves all of a trace's packets one hop at a time.
type tracer struct {
	scheme   *Scheme
	trace    *Trace
	arriving []arrival
	hopLimit int // of the arriving packets
	bytes    int
}

type arrival struct {
	at     *topology.Node
	header []byte
	hop    int
}

func (s *Scheme) newTracer(start string) *tracer {
	trace := &Trace{Scheme: s.name(), Start: start, Hops: []Hop{}, Delivered: []string{}, Dropped: []Drop{}, delivers: map[int]bool{}}
	return &tracer{scheme: s, trace: trace, hopLimit: initialHopLimit}
}

func (t *tracer) run(ctx context.Context) (*Trace, error) {
	for ; len(t.arriving) > 0; t.hopLimit-- {
		var order []*topology.Node
		batches := map[*topology.Node][]arrival{}
		for _, a := range t.arriving {
			if batches[a.at] == nil {
				order = append(order, a.at)
			}
			batches[a.at] = append(batches[a.at], a)
		}
		t.arriving = nil
		for _, node := range order {
			for batch := range slices.Chunk(batches[node], 64) {
				if err := t.forward(ctx, node, batch); err != nil {
					return nil, err
				}
			}
		}
	}
	slices.Sort(t.trace.Delivered)
	return t.trace, nil
}

func (t *tracer) forward(ctx context.Context, node *topology.Node, batch []arrival) error {
	r, err := t.scheme.load(ctx, node)
	if err != nil {
		return err
	}
	headers := make([][]byte, len(batch))
	for i, a := range batch {
		headers[i] = a.header
	}
	answers, err := r.forwarder.Forward(ctx, headers)
	if err != nil {
		return fmt.Errorf("%s at %q: %w", t.scheme.name(), node.Name, err)
	}
	for i, a := range batch {
		t.record(a, r.tables, answers[i])
	}
	if len(t.trace.Hops) > maxTraceHops || t.bytes > maxTraceBytes {
		return fmt.Errorf("gave up after %d copies of one packet", len(t.trace.Hops))
	}
	t.scheme.progress(len(t.trace.Hops))
	return nil
}

// record adds to the trace what a plugin decided for one arriving packet.
func (t *tracer) record(a arrival, tables *fib.Tables, answer pluginhost.Answer) {
	if answer.Err != nil {
		reason := fib.DropMalformedHeader
		if errors.Is(answer.Err, pluginhost.ErrBadAnswer) {
			reason = fib.DropBadPluginAnswer
		}
		t.drop(a.at, a.hop, reason, answer.Err.Error())
		return
	}
	d, err := tables.CheckDecision(answer.Decision, t.scheme.plugin.Settings().RoutingType)
	if err != nil {
		t.drop(a.at, a.hop, fib.DropBadPluginAnswer, err.Error())
		return
	}
	if d.Deliver && a.at.Role == config.RoleTransit {
		t.drop(a.at, a.hop, fib.DropNoReceiver, "a transit node has no customer interface")
	} else if d.Deliver {
		t.deliver(a.at, a.hop)
	}
	if d.Unreachable > 0 {
		t.drop(a.at, a.hop, fib.DropNoNIFTEntry, fmt.Sprintf("the NIFT lacks %d of the indexes", d.Unreachable))
	}
	for _, c := range d.Copies {
		if h := t.scheme.network.hop(a.at, tables, c, a.hop); t.hopLimit > 1 || h.to.Receives == fib.EncapBare {
			t.add(h)
		} else {
			t.drop(a.at, a.hop, fib.DropHopLimitExceeded, fmt.Sprintf("the copy for link %d", h.Link))
		}
	}
}

func (t *tracer) add(h Hop) {
	index := len(t.trace.Hops)
	t.trace.Hops, t.bytes = append(t.trace.Hops, h), t.bytes+len(h.Header)
	if h.to.Role == config.RoleClient {
		t.deliver(h.to, index)
	} else {
		t.arriving = append(t.arriving, arrival{h.to, h.Header, index})
	}
}

func (t *tracer) deliver(at *topology.Node, hop int) {
	t.trace.Delivered, t.trace.delivers[hop] = append(t.trace.Delivered, at.Name), true
}

func (t *tracer) drop(at *topology.Node, hop int, reason fib.Drop, detail string) {
	t.trace.Dropped = append(t.trace.Dropped, Drop{at.Name, reason.String(), detail, hop})
}
