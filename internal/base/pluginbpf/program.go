// Package pluginbpf checks a plugin's kernel forwarder, and links it into a program.
// The node and the conformance suite share it. plugins/sdk/bpf/mrh.h is the other side.
//
// A forwarder is contained in two ways. It may hold no instruction that reaches outside:
// no helper, kernel function or map. And it is linked as a global function with a type made
// here, so the verifier confines it to its three arguments.
package pluginbpf

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
)

const (
	maxObjectLen = 1 << 20
	maxTablesLen = 1 << 20
	entryName    = "mrh_forward"
)

// The sizes and numbers of mrh.h.
const (
	MaxHeader    = 488
	MaxCopies    = 64
	FirstNextHop = 1024

	headerLen   = 520
	copyLen     = 8 + headerLen
	copiesAt    = 8 + 4096
	decisionLen = copiesAt + MaxCopies*copyLen
)

// A Program is a forwarder that has passed the checks. The verifier may still refuse it.
type Program struct {
	// Digest identifies the object that it came from.
	Digest [sha256.Size]byte
	// TablesLen is the size of its struct of tables.
	TablesLen    int
	instructions asm.Instructions
}

// Parse reads and checks an ELF object, which may be hostile.
func Parse(object []byte) (p *Program, err error) {
	if len(object) > maxObjectLen {
		return nil, fmt.Errorf("the object has %d bytes, and the limit is %d", len(object), maxObjectLen)
	}
	defer func() {
		if cause := recover(); cause != nil { // debug/elf is not hardened against bad input
			p, err = nil, fmt.Errorf("the object is malformed: %v", cause)
		}
	}()
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return nil, fmt.Errorf("the object is not eBPF: %w", err)
	}
	entry := spec.Programs[entryName]
	if entry == nil || entry.ByteOrder != binary.LittleEndian || len(entry.Instructions) == 0 {
		return nil, fmt.Errorf("the object has no little-endian function %s: begin one with MRH_FORWARDER", entryName)
	}
	p = &Program{Digest: sha256.Sum256(object)}
	if p.TablesLen, err = tablesLen(btf.FuncMetadata(&entry.Instructions[0])); err != nil {
		return nil, err
	}
	if err := checkContained(entry.Instructions); err != nil {
		return nil, err
	}
	if used := StackOf(entry.Instructions).Deepest(entryName); used > MaxStack-CallerStack {
		return nil, fmt.Errorf("its calls take %d bytes of stack, and the limit is %d: use decision->work", used, MaxStack-CallerStack)
	}
	p.adopt(entry.Instructions)
	return p, nil
}

// tablesLen checks the entry's arguments, and returns the size of the second.
func tablesLen(entry *btf.Func) (int, error) {
	if entry == nil {
		return 0, errors.New("the object has no BTF: compile it with -g")
	}
	var sizes []int
	for _, param := range entry.Type.(*btf.FuncProto).Params {
		size := 0
		if pointer, ok := btf.As[*btf.Pointer](param.Type); ok {
			size, _ = btf.Sizeof(pointer.Target) // without a size, it fails the test below
		}
		sizes = append(sizes, size)
	}
	if len(sizes) != 3 || sizes[0] != headerLen || sizes[2] != decisionLen {
		return 0, fmt.Errorf("%s does not have the arguments of mrh.h", entryName)
	}
	if sizes[1] < 1 || sizes[1] > maxTablesLen {
		return 0, fmt.Errorf("its tables have %d bytes, and may have from 1 to %d", sizes[1], maxTablesLen)
	}
	return sizes[1], nil
}

// checkContained allows calls and jumps only within the object, and no way to name memory outside.
func checkContained(program asm.Instructions) error {
	functions := map[string]bool{}
	for i := range program {
		functions[program[i].Symbol()] = true
	}
	delete(functions, "")
	for i := range program {
		var fault string
		switch in := &program[i]; {
		case in.IsFunctionCall() && functions[in.Reference()]:
		case in.IsBuiltinCall():
			fault = fmt.Sprintf("calls the helper %s", asm.BuiltinFunc(in.Constant))
		case in.OpCode.JumpOp() == asm.Call:
			fault = "calls a function outside the object"
		case in.OpCode.Class() == asm.LdClass && (!in.OpCode.IsDWordLoad() || in.Src != 0) || in.Reference() != "":
			fault = "refers to a map, a global variable or the packet"
		case btf.CORERelocationMetadata(in) != nil:
			fault = "refers to a kernel type"
		}
		if fault != "" {
			return fmt.Errorf("instruction %d %s, which a forwarder may not", i, fault)
		}
	}
	return nil
}

func (p *Program) symbol(name string) string { return fmt.Sprintf("%s_%x", name, p.Digest[:8]) }

// adopt renames the functions, so that they clash with no other object's, and gives the entry function the
// type that confines it.
func (p *Program) adopt(program asm.Instructions) {
	p.instructions = slices.Clone(program)
	for i, in := range p.instructions {
		if name := in.Symbol(); name != "" {
			// The kernel wants a source line for the start of every function, or for none.
			in = in.WithSymbol(p.symbol(name)).WithSource(asm.Comment(name))
		}
		if in.IsFunctionCall() {
			in = in.WithReference(p.symbol(in.Reference()))
		}
		p.instructions[i] = in
	}
	p.instructions[0] = btf.WithFuncMetadata(p.instructions[0], globalFunction(entryName, memory(headerLen), memory(p.TablesLen), memory(decisionLen)))
}

var number = &btf.Int{Name: "int", Size: 4, Encoding: btf.Signed}

// memory returns the type of a pointer to so many bytes.
func memory(size int) btf.Type {
	return &btf.Pointer{Target: &btf.Struct{Size: uint32(size)}}
}

func globalFunction(name string, arguments ...btf.Type) *btf.Func {
	signature := &btf.FuncProto{Return: number}
	for i, t := range arguments {
		signature.Params = append(signature.Params, btf.FuncParam{Name: fmt.Sprint("argument", i), Type: t})
	}
	return &btf.Func{Name: name, Type: signature, Linkage: btf.GlobalFunc}
}
