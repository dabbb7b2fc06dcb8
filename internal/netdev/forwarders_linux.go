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
	object  []byte
	slot    int
	refusal error
	// The tables of installed are in version, which counts from 1.
	installed *Forwarder
	version   uint32
	versions  spareSlots
}

// SetForwarders makes the kernel decide on the headers of these routing types by itself, and on no
// others. Each packet meets either the old tables or the new. It returns why it refused any, whose
// packets then go by cached decisions. A new program takes effect once Attach is called again
// for each core device, which must be before the next call. Calls must not overlap.
func (k *Kernel) SetForwarders(wanted []*Forwarder) (refused map[uint8]error) {
	next := k.linkForwarders(wanted)
	k.mu.Lock()
	defer k.mu.Unlock()
	for routingType, old := range k.forwarders {
		if next[routingType] != old {
			atomic.StoreUint32(&k.shared.Forwarders[routingType], 0)
			_ = old.Tables.Close() // a program that uses it keeps it
		}
	}
	k.forwarders, refused = next, map[uint8]error{}
	for _, f := range wanted {
		l := next[f.RoutingType]
		err := l.refusal
		if err == nil && l.installed != f {
			err = k.writeTables(l, f)
		}
		if err != nil {
			atomic.StoreUint32(&k.shared.Forwarders[f.RoutingType], 0)
			l.installed, refused[f.RoutingType] = nil, err
		}
	}
	return refused
}

// linkForwarders runs the verifier if there is a new program. That takes long, so it does not hold mu.
func (k *Kernel) linkForwarders(wanted []*Forwarder) map[uint8]*linkedForwarder {
	// A slot that is freed now is not reused now, as the attached program still has its old forwarder.
	var taken [forwarderSlots]bool
	for _, l := range k.forwarders {
		taken[l.slot] = taken[l.slot] || l.refusal == nil
	}
	next, added := map[uint8]*linkedForwarder{}, []*linkedForwarder{}
	for _, f := range wanted {
		l := k.forwarders[f.RoutingType]
		if l == nil || !bytes.Equal(l.object, f.Program) {
			if l = newLinkedForwarder(f.Program, &taken); l.refusal == nil {
				added = append(added, l)
			}
		}
		next[f.RoutingType] = l
	}
	if len(added) == 0 || k.relink(next) == nil {
		return next
	}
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
	return next
}

func newLinkedForwarder(object []byte, taken *[forwarderSlots]bool) *linkedForwarder {
	l := &linkedForwarder{object: object, versions: newSpareSlots(pluginbpf.Versions + 1)}
	program, err := pluginbpf.Parse(object)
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
func (k *Kernel) relink(forwarders map[uint8]*linkedForwarder) error {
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
	_ = k.objects.FromCore.Close() // its hooks keep it
	k.objects.FromCore = loaded.FromCore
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

// targets asks the checks of a plugin's answer where a copy to each link and next hop would go.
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
