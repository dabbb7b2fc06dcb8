package view

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// maxHops ends a trace that loops, as one can while the NIFTs are changing.
const maxHops = 1 << 14

// A tracer finds the way of a tree's packets. No node but the ingress knows the tree, so it
// asks the scheme's plugin what each router does with the header, by that router's real tables.
type tracer struct {
	host *pluginhost.Host

	mu      sync.Mutex // held during a trace
	schemes map[string]*scheme
}

// A scheme is a running plugin, with the tables of the routers that traces have crossed.
type scheme struct {
	*pluginhost.Scheme
	entry      config.Scheme
	forwarders map[string]forwarder
}

type forwarder struct {
	*pluginhost.Forwarder
	tables *fib.Tables
}

// A trace is where one datagram would go if every link were up.
type trace struct {
	*ingressTree
	// hops has each hop after its parent.
	hops     []hop
	problems problems
	// isDoubtful is set if the hops may not be the tree's.
	isDoubtful bool
}

// A hop is one copy on one link, or toward a routed next hop.
type hop struct {
	from   linkEnd
	to     string
	header []byte
	// parent is the position of the hop that brought the packet, or -1 at the ingress.
	parent   int
	delivers bool
	// isUnread is set if it is not known all that the far end does with the copy.
	isUnread bool
}

func newTracer(host *pluginhost.Host) *tracer {
	return &tracer{host: host, schemes: map[string]*scheme{}}
}

// trace follows a tree. A failure on the way is among the trace's problems.
func (t *tracer) trace(ctx context.Context, tree *ingressTree, now snapshot, g *graph) *trace {
	t.mu.Lock()
	defer t.mu.Unlock()
	result := &trace{ingressTree: tree}
	s, err := t.open(ctx, tree.scheme)
	if err == nil {
		err = s.encode(ctx, result, now, g)
	}
	if err != nil {
		result.doubt("%v", err)
		return result
	}
	for i := 0; i < len(result.hops) && ctx.Err() == nil; i++ {
		if len(result.hops) > maxHops {
			result.doubt("gave up after %d copies of one packet", maxHops)
			break
		}
		if err := s.forward(ctx, result, i, now, g); err != nil {
			result.hops[i].isUnread = true
			result.problems.add("at %s: %v", result.hops[i].to, err)
		}
	}
	return result
}

func (t *trace) doubt(format string, args ...any) {
	t.isDoubtful = true
	t.problems.add(format, args...)
}

func (t *tracer) open(ctx context.Context, entry config.Scheme) (*scheme, error) {
	old := t.schemes[entry.Name]
	if old != nil && reflect.DeepEqual(old.entry, entry) {
		return old, nil
	}
	plugin, err := t.host.Open(ctx, entry)
	if err != nil {
		return nil, fmt.Errorf("scheme %s: %w", entry.Name, err)
	}
	if old != nil {
		for _, f := range old.forwarders {
			f.Close()
		}
		old.Close()
	}
	t.schemes[entry.Name] = &scheme{plugin, entry, map[string]forwarder{}}
	return t.schemes[entry.Name], nil
}

func (s snapshot) tablesOf(node string) (*fib.Tables, error) {
	if t := s.routers[node].tables; t != nil {
		return t.build()
	}
	return nil, errors.New("the node has not reported its tables")
}

// encode adds the ingress's hops. The ingress reports its headers but not where it sends each,
// so this encodes the tree as the ingress does, and checks that the headers are the same.
func (s *scheme) encode(ctx context.Context, t *trace, now snapshot, g *graph) error {
	if len(t.tree.Egresses) == 0 {
		return nil
	}
	tables, err := now.tablesOf(t.ingress)
	if err != nil {
		return err
	}
	domain, err := spf.New(t.domain)
	if err != nil {
		return err
	}
	known, _ := domain.KnownPart(t.ingress, t.tree) // the ingress gives the reasons
	if len(known.Egresses) == 0 {
		return nil
	}
	paths, err := domain.TreeWithPartner(t.ingress, known, t.partner, s.Info(), tables.NextHop)
	if err != nil || len(paths.Root.Branches) == 0 {
		return err
	}
	encodings, err := s.Encode(ctx, []*sdk.Node{paths.Root})
	if err != nil {
		return err
	}
	copies, err := tables.CheckEncoding(encodings[0].Copies, s.Settings())
	if err = cmp.Or(encodings[0].Err, err); err != nil {
		return err
	}
	t.add(t.ingress, tables, copies, -1, g)
	var headers []string
	for _, h := range t.hops {
		if len(h.header) > 0 {
			headers = append(headers, hex.EncodeToString(h.header))
		}
	}
	if !slices.Equal(headers, t.headers) {
		t.doubt("the ingress sends other headers than its tables imply, so the drawing may be wrong")
	}
	return nil
}

// forward adds the copies that the far end of a hop makes.
func (s *scheme) forward(ctx context.Context, t *trace, i int, now snapshot, g *graph) error {
	at, header := t.hops[i].to, t.hops[i].header
	if len(header) == 0 {
		t.hops[i].delivers = true // to a client
		return nil
	}
	f, err := s.load(ctx, at, now)
	if err != nil {
		return err
	}
	answers, err := f.Forward(ctx, [][]byte{header})
	if err != nil {
		return err
	}
	decision, err := f.tables.CheckDecision(answers[0].Decision, s.Settings().RoutingType)
	if err = cmp.Or(answers[0].Err, err); err != nil {
		return err
	}
	t.hops[i].delivers = decision.Deliver
	t.add(at, f.tables, decision.Copies, i, g)
	if decision.Unreachable > 0 {
		t.problems.add("at %s: the NIFT lacks %d of the egresses", at, decision.Unreachable)
	}
	return nil
}

func (s *scheme) load(ctx context.Context, node string, now snapshot) (forwarder, error) {
	tables, err := now.tablesOf(node)
	old := s.forwarders[node]
	if err != nil || old.tables == tables {
		return old, err
	}
	loaded, err := s.Load(ctx, tables.ForScheme(s.Info()))
	if err != nil {
		return old, err
	}
	if old.Forwarder != nil {
		old.Close()
	}
	s.forwarders[node] = forwarder{loaded, tables}
	return s.forwarders[node], nil
}

func (t *trace) add(from string, tables *fib.Tables, copies []fib.Copy, parent int, g *graph) {
	for _, c := range copies {
		link := tables.Link(c.Port)
		h := hop{from: linkEnd{from, link.Number}, to: g.neighbor(from, link), header: slices.Clone(c.Header), parent: parent}
		if len(h.header) > 0 {
			h.header[0] = packet.ProtocolOf(t.tree.Group.Addr()) // the datapath fills in Next Header
		}
		if h.to != "" {
			t.hops = append(t.hops, h)
			continue
		}
		t.problems.add("at %s: the next hop %s is not among the nodes", from, link.NeighborAddress)
		if parent < 0 {
			t.isDoubtful = true
		} else {
			t.hops[parent].isUnread = true
		}
	}
}
