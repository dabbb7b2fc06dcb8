package pluginbpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/features"
)

// Errors that Run returns for a forwarder's results.
var (
	ErrMalformed = errors.New("the header is malformed")
	ErrTooLarge  = errors.New("the decision is too large for the kernel")
)

// Supported says why this process cannot load forwarders, or returns nil.
func Supported() error {
	switch err := features.HaveProgramType(ebpf.SchedCLS); {
	case errors.Is(err, os.ErrPermission):
		return errors.New("loading eBPF needs root, outside any user namespace")
	case err != nil:
		return fmt.Errorf("this system cannot load eBPF: %w", err)
	}
	return nil
}

// A Runner runs one forwarder in the kernel, attached to nothing. It is for one goroutine.
type Runner struct {
	Slot
	arguments *ebpf.Map // the header, then the decision
	program   *ebpf.Program
	buffer    []byte
	noise     *rand.ChaCha8
}

// NewRunner loads a forwarder, or says why the verifier refuses it.
func NewRunner(p *Program) (r *Runner, err error) {
	r = &Runner{buffer: make([]byte, headerLen+decisionLen), noise: rand.NewChaCha8([32]byte{})}
	if r.Slot, err = NewSlot(p); err != nil {
		return nil, err
	}
	r.arguments, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: uint32(len(r.buffer)), MaxEntries: 1})
	if err == nil {
		err = r.load()
	}
	if err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Runner) load() error {
	context := &btf.Pointer{Target: &btf.Struct{Name: "__sk_buff"}}
	code, err := Link(asm.Instructions{
		btf.WithFuncMetadata(asm.Mov.Imm(asm.R3, 0), globalFunction("run", context)).WithSymbol("run").WithSource(asm.Comment("run")),
		asm.StoreMem(asm.RFP, -CallerStack, asm.R3, asm.DWord),
		asm.LoadMapValue(asm.R1, r.arguments.FD(), 0),
		asm.LoadMapValue(asm.R2, r.arguments.FD(), headerLen),
		asm.StoreMem(asm.R2, 0, asm.R3, asm.DWord),
		asm.Mov.Imm(asm.R4, 0),
		asm.Call.Label(dispatcher),
		asm.Return(),
	}, []Slot{r.Slot})
	if err != nil {
		return err
	}
	r.program, err = ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: code})
	if refusal, ok := errors.AsType[*ebpf.VerifierError](err); ok {
		return &verifierError{refusal}
	}
	return err
}

// A verifierError is one line. The log that it wraps may have a million.
type verifierError struct{ *ebpf.VerifierError }

func (e *verifierError) Unwrap() error { return e.VerifierError }

func (e *verifierError) Error() string {
	return "the verifier refuses it: " + strings.TrimPrefix(e.VerifierError.Error(), "load program: ")
}

// Close unloads the forwarder.
func (r *Runner) Close() { _, _, _ = r.program.Close(), r.arguments.Close(), r.Tables.Close() }

// A Decision is a struct mrh_decision.
type Decision struct {
	Deliver     bool
	Unreachable int
	Copies      []Copy
}

// A Copy is a struct mrh_copy.
type Copy struct {
	To        int
	OwnSource bool
	// Header has the length that its Hdr Ext Len gives, cut to the size of the forwarder's buffer.
	Header []byte
}

// Run gives the forwarder a header of at most MaxHeader bytes, with version 0 of its tables.
// All other memory is random, so that a forwarder which relies on it fails.
func (r *Runner) Run(header []byte) (Decision, error) {
	result, _, err := r.run(header, 1)
	if err == nil {
		err = r.arguments.Lookup(uint32(0), r.buffer)
	}
	raw, le := r.buffer[headerLen:], binary.LittleEndian
	switch copies := le.Uint32(raw); {
	case err != nil:
		return Decision{}, err
	case result == resultMalformed:
		return Decision{}, ErrMalformed
	case result == resultTooLarge:
		return Decision{}, ErrTooLarge
	case result != resultOK || copies > MaxCopies:
		return Decision{}, fmt.Errorf("it returned %d, with %d copies", result, copies)
	}
	d := Decision{Deliver: le.Uint16(raw[4:]) != 0, Unreachable: int(le.Uint16(raw[6:]))}
	for i := range int(le.Uint32(raw)) {
		c := raw[copiesAt+i*copyLen:][:copyLen]
		h := c[8:]
		d.Copies = append(d.Copies, Copy{int(le.Uint32(c)), le.Uint32(c[4:]) != 0, append([]byte(nil), h[:min(8*(int(h[1])+1), len(h))]...)})
	}
	return d, nil
}

// Time returns how long the forwarder takes for a header, as the mean of n runs.
func (r *Runner) Time(header []byte, n int) (time.Duration, error) {
	_, each, err := r.run(header, n)
	return each, err
}

func (r *Runner) run(header []byte, n int) (result uint32, each time.Duration, err error) {
	_, _ = r.noise.Read(r.buffer) // it never fails
	copy(r.buffer, header)
	if err := r.arguments.Put(uint32(0), r.buffer); err != nil {
		return 0, 0, err
	}
	const ethernetLen = 14
	return r.program.Benchmark(make([]byte, ethernetLen), n, nil)
}
