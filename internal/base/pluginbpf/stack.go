package pluginbpf

import "github.com/cilium/ebpf/asm"

const (
	// MaxStack is what all the frames of one chain of calls may take.
	MaxStack = 512
	// CallerStack is how much of that the datapath may be using when it calls a forwarder.
	CallerStack = 256
	frameUnit   = 32
)

// Stack is the use of the stack by a program's functions, as Linux 6.6 counts it. Later kernels
// are less strict, so that loading a program on one of those proves nothing.
type Stack struct {
	frames  map[string]int
	calls   map[string][]string
	deepest map[string]int
}

// StackOf reads the functions' frames from their instructions.
func StackOf(program asm.Instructions) Stack {
	s := Stack{map[string]int{}, map[string][]string{}, map[string]int{}}
	var function string
	var previous asm.Instruction
	for _, in := range program {
		if in.Symbol() != "" {
			function = in.Symbol()
		}
		offset := 0
		switch class := in.OpCode.Class(); {
		case in.IsFunctionCall():
			s.calls[function] = append(s.calls[function], in.Reference())
		case class.IsStore() && in.Dst == asm.RFP, class == asm.LdXClass && in.Src == asm.RFP:
			offset = int(in.Offset)
		case in.OpCode == asm.Add.Op(asm.ImmSource) && previous.Src == asm.RFP && previous.Dst == in.Dst:
			offset = int(in.Constant) // the address of a variable
		}
		s.frames[function], previous = max(s.frames[function], (max(-offset, 1)+frameUnit-1)/frameUnit*frameUnit), in
	}
	return s
}

// Frame returns the bytes that a function takes itself.
func (s Stack) Frame(function string) int { return s.frames[function] }

// Deepest returns the bytes of a function's deepest chain of calls. Recursion is the verifier's to refuse.
func (s Stack) Deepest(function string) int {
	if _, seen := s.deepest[function]; !seen {
		s.deepest[function] = 0
		below := 0
		for _, callee := range s.calls[function] {
			below = max(below, s.Deepest(callee))
		}
		s.deepest[function] = s.frames[function] + below
	}
	return s.deepest[function]
}
