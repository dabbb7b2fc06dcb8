package netdev

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/pluginbpf"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const forwarderSlots = int(bpfForwarderLimitFORWARDER_SLOTS)

// A Forwarder is a scheme's kernel forwarder, with one node's tables. It is immutable.
type Forwarder struct {
	sdk.Kernel
	RoutingType uint8
	// Node and Info are what Kernel.Tables was made from. Answers are checked against them.
	Node *fib.Tables
	Info sdk.Info
}

// A linkedForwarder is one routing type's program, in a slot or refused.
type linkedForwarder struct {
	pluginbpf.Slot
	routingType uint8
	object      []byte
	slot        int
	refusal     error
	// The tables of installed are in version, which counts from 1.
	installed *Forwarder
	version   uint32
	versions  spareSlots
}

// SetForwarders makes the kernel decide on the headers of these routing types by itself, and on no others. Each
// packet meets either the old tables or the new. It returns the reason for each forwarder that it refused. Those
// schemes' packets then use cached decisions. A new program takes effect once Attach is called again for each
// core device, which must happen before the next SetForwarders. Calls must not overlap with each other or with
// Attach.
func (k *Kernel) SetForwarders(wanted []*Forwarder) (refused map[uint8]error) {
	k.Link(wanted)
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, program := range k.replaced {
		_ = program.Close() // its hooks keep it
	}
	k.replaced, refused = nil, map[uint8]error{}
	for _, l := range k.forwarders {
		if l.installed != nil && !slices.ContainsFunc(wanted, l.runs) {
			l.installed = nil
			atomic.StoreUint32(&k.shared.Forwarders[l.routingType], 0)
		}
	}
	for _, f := range wanted {
		l, err := k.linked(f), errors.New("it is being loaded")
		if l != nil {
			err = l.refusal
		}
		if err == nil && l.installed != f {
			err = k.writeTables(l, f)
		}
		if err != nil {
			atomic.StoreUint32(&k.shared.Forwarders[f.RoutingType], 0)
			refused[f.RoutingType] = err
		}
	}
	return refused
}

func (l *linkedForwarder) runs(f *Forwarder) bool {
	return l.routingType == f.RoutingType && bytes.Equal(l.object, f.Program)
}

// linked returns nil for a program that Link has not seen. The caller holds mu.
func (k *Kernel) linked(f *Forwarder) *linkedForwarder {
	if i := slices.IndexFunc(k.forwarders, func(l *linkedForwarder) bool { return l.runs(f) }); i >= 0 {
		return k.forwarders[i]
	}
	return nil
}

// IsLinked reports whether SetForwarders can take a forwarder without waiting for the verifier.
func (k *Kernel) IsLinked(f *Forwarder) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.linked(f) != nil
}

// Link has the verifier check the programs that are new, which takes long, and changes no forwarding.
// It forgets the programs that are neither wanted nor in use.
func (k *Kernel) Link(wanted []*Forwarder) {
	if !slices.ContainsFunc(wanted, func(f *Forwarder) bool { return !k.IsLinked(f) }) {
		return
	}
	k.linking.Lock()
	defer k.linking.Unlock()
	next, added := k.makeRoom(wanted)
	if len(added) > 0 && k.relink(next) != nil {
		for _, l := range added { // find those at fault
			var alone *pluginbpf.Runner
			if alone, l.refusal = pluginbpf.NewRunner(l.Program); l.refusal == nil {
				alone.Close()
			}
		}
		if err := k.relink(next); err != nil {
			for _, l := range added {
				l.refusal = cmp.Or(l.refusal, fmt.Errorf("link it into the datapath: %w", err))
			}
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.forwarders = next
}

// makeRoom returns the forwarders of the next program, and those of them that are yet to be verified.
func (k *Kernel) makeRoom(wanted []*Forwarder) (next, added []*linkedForwarder) {
	// A slot that this call frees is not reused in the same call, since the attached program still has its old
	// forwarder there.
	var taken [forwarderSlots]bool
	k.mu.Lock()
	for _, l := range k.forwarders {
		taken[l.slot] = taken[l.slot] || l.refusal == nil
		if l.installed != nil || slices.ContainsFunc(wanted, l.runs) {
			next = append(next, l)
		} else {
			_ = l.Tables.Close() // a program that uses it keeps it
		}
	}
	k.forwarders = slices.Clone(next)
	k.mu.Unlock()
	for _, f := range wanted {
		if !slices.ContainsFunc(next, func(l *linkedForwarder) bool { return l.runs(f) }) {
			l := newLinkedForwarder(f, &taken)
			if next = append(next, l); l.refusal == nil {
				added = append(added, l)
			}
		}
	}
	return next, added
}

func newLinkedForwarder(f *Forwarder, taken *[forwarderSlots]bool) *linkedForwarder {
	l := &linkedForwarder{routingType: f.RoutingType, object: f.Program, versions: newSpareSlots(pluginbpf.Versions + 1)}
	program, err := pluginbpf.Parse(f.Program)
	switch free := slices.Index(taken[:], false); {
	case err != nil:
		l.refusal = err
	case free < 0:
		l.refusal = fmt.Errorf("only %d schemes can have a kernel forwarder", forwarderSlots)
	default:
		l.slot, taken[free] = free, true
		l.Slot, l.refusal = pluginbpf.NewSlot(program)
	}
	return l
}

// relink loads the program of the core devices again, with these forwarders and the same maps.
func (k *Kernel) relink(forwarders []*linkedForwarder) error {
	slots := make([]pluginbpf.Slot, forwarderSlots)
	for _, l := range forwarders {
		if l.refusal == nil {
			slots[l.slot] = l.Slot
		}
	}
	spec, err := datapathSpec()
	if err != nil {
		return err
	}
	k.size.scaleMaps(spec)
	code := &spec.Programs[bpfProgFromCore].Instructions
	*code, err = pluginbpf.Link(*code, slots)
	if err = errors.Join(err, spec.Variables[bpfVarHasForwarders].Set(true)); err != nil {
		return err
	}
	options := ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{}}
	for field, m := range reflect.ValueOf(k.objects.bpfMaps).Fields() {
		options.MapReplacements[field.Tag.Get("ebpf")] = m.Interface().(*ebpf.Map)
	}
	var loaded struct {
		FromCore *ebpf.Program `ebpf:"from_core"`
	}
	if err := spec.LoadAndAssign(&loaded, &options); err != nil {
		return err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.replaced, k.objects.FromCore = append(k.replaced, k.objects.FromCore), loaded.FromCore
	return nil
}

// writeTables fills a version that no program is reading, and then selects it. The caller holds mu.
func (k *Kernel) writeTables(l *linkedForwarder, f *Forwarder) error {
	version := l.versions.take()
	selector := uint32(l.slot*pluginbpf.Versions) + version - 1
	if err := errors.Join(l.WriteTables(int(version-1), f.Tables), k.objects.Targets.Put(selector, f.targets())); err != nil {
		k.retireSlot(&l.versions, version)
		return err
	}
	const step = uint32(bpfForwarderLimitSELECTOR_STEP)
	k.lastSelector = max(k.lastSelector+step, step)
	atomic.StoreUint32(&k.shared.Forwarders[f.RoutingType], k.lastSelector+selector)
	k.publish(&l.versions, &l.version, version)
	l.installed = f
	return nil
}

// targets returns the port for a copy to each link and next hop. It asks CheckDecision, so that the kernel
// accepts the same copies as user space does.
func (f *Forwarder) targets() *bpfTargets {
	targets, header := new(bpfTargets), sdk.NewHeader(f.RoutingType, sdk.HeaderUnit)
	try := func(target int, c sdk.Copy) {
		d, err := f.Node.CheckDecision(sdk.Decision{Copies: []sdk.Copy{c}}, f.RoutingType)
		if err != nil || target >= len(targets.Ports) {
			return
		}
		if targets.Ports[target] = uint16(d.Copies[0].Port); len(d.Copies[0].Header) == 0 {
			targets.Ports[target] |= uint16(bpfForwarderLimitTARGET_WITHOUT_MRH)
		}
	}
	for _, port := range f.Node.Ports() {
		if number := f.Node.Link(port).Number; number != 0 {
			try(int(number), sdk.Copy{Link: number, Header: header})
		}
	}
	for position, hop := range f.Node.ForScheme(f.Info).NIFT {
		try(pluginbpf.FirstNextHop+position, sdk.Copy{NextHop: hop.Index, Header: header})
	}
	return targets
}
