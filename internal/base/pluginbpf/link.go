package pluginbpf

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// Versions is how many sets of tables a forwarder has room for. One is written while
// another is in use, and packets may still be reading the earlier ones.
const Versions = 4

// dispatcher is the function through which a program calls its forwarders:
//
//	int run_forwarder(struct mrh_header *, struct mrh_decision *, __u32 slot, __u32 version)
const dispatcher = "run_forwarder"

// The values of enum mrh_result.
const (
	resultOK = iota
	resultMalformed
	resultTooLarge
)

// A Slot is a forwarder and the map of its tables. The zero Slot is unused.
type Slot struct {
	*Program
	Tables *ebpf.Map
}

// NewSlot makes the map for a forwarder's tables. The caller closes it.
func NewSlot(p *Program) (Slot, error) {
	const mappable = 1 << 10 // BPF_F_MMAPABLE
	tables, err := ebpf.NewMap(&ebpf.MapSpec{
		Name: "forwarder", Type: ebpf.Array, KeySize: 4, ValueSize: uint32(Versions * p.stride()), MaxEntries: 1, Flags: mappable,
	})
	return Slot{p, tables}, err
}

func (p *Program) stride() int { return (p.TablesLen + 63) &^ 63 }

// WriteTables replaces one version of the tables.
func (s Slot) WriteTables(version int, tables []byte) error {
	if len(tables) > s.TablesLen {
		return fmt.Errorf("the plugin gave %d bytes of tables for a struct of %d", len(tables), s.TablesLen)
	}
	mapped, err := s.Tables.Memory()
	if err != nil {
		return err
	}
	padded := make([]byte, s.TablesLen)
	copy(padded, tables)
	_, err = mapped.WriteAt(padded, int64(version*s.stride()))
	return err
}

// Link replaces a program's one call of run_forwarder by code that calls the forwarder in the given slot. That
// code is reached by jumps, not by a call: where the kernel guards against speculation, each return costs 1%
// of a packet's time.
func Link(program asm.Instructions, slots []Slot) (asm.Instructions, error) {
	linked := slices.Clone(program)
	if from := slices.IndexFunc(linked, func(in asm.Instruction) bool { return in.Symbol() == dispatcher }); from >= 0 {
		linked = slices.Delete(linked, from, endOfFunction(linked, from))
	}
	call := slices.IndexFunc(linked, func(in asm.Instruction) bool { return in.IsFunctionCall() && in.Reference() == dispatcher })
	if call < 0 {
		return nil, errors.New("the program never calls " + dispatcher)
	}
	// Insert the code at the end of the calling function, where it changes the distance of no existing jump.
	end := endOfFunction(linked, call)
	distance := length(linked[call+1 : end])
	dispatch, err := dispatchTo(slots, distance)
	if err != nil {
		return nil, err
	}
	linked[call] = jump(distance)
	linked = slices.Insert(linked, end, dispatch...)

	included := map[[sha256.Size]byte]bool{}
	for _, s := range slots {
		if s.Program != nil && !included[s.Digest] {
			included[s.Digest], linked = true, append(linked, s.instructions...)
		}
	}
	return linked, nil
}

func endOfFunction(program asm.Instructions, inside int) int {
	end := inside + 1
	for end < len(program) && program[end].Symbol() == "" {
		end++
	}
	return end
}

// length is in the units of a jump.
func length(code asm.Instructions) int { return int(code.Size() / asm.InstructionSize) }

func jump(by int) asm.Instruction {
	return asm.Instruction{OpCode: asm.OpCode(asm.JumpClass).SetJumpOp(asm.Ja), Offset: int16(by)}
}

// dispatchTo returns code that ends by jumping to some distance before its start.
func dispatchTo(slots []Slot, distance int) (asm.Instructions, error) {
	const decision, slot, version = asm.R2, asm.R3, asm.R4
	code := asm.Instructions{asm.And.Imm32(version, Versions-1)}
	jumpBack := func() { code = append(code, jump(-distance-length(code)-1)) }
	for i, s := range slots {
		if s.Program == nil {
			continue
		}
		tables := asm.LoadMapValue(asm.R2, 0, 0)
		if err := tables.AssociateMap(s.Tables); err != nil {
			return nil, err
		}
		call := asm.Instructions{
			asm.Mov.Reg(asm.R3, decision),
			tables,
			asm.Mul.Imm(version, int32(s.stride())),
			asm.Add.Reg(asm.R2, version),
			asm.Call.Label(s.symbol(entryName)),
		}
		skip := asm.Instruction{OpCode: asm.OpCode(asm.Jump32Class).SetJumpOp(asm.JNE), Dst: slot, Constant: int64(i), Offset: int16(length(call) + 1)}
		code = append(append(code, skip), call...)
		jumpBack()
	}
	code = append(code, asm.Mov.Imm(asm.R0, resultTooLarge))
	jumpBack()
	return code, nil
}
