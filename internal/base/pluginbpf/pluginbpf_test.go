package pluginbpf

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

// compile returns the object of a forwarder with 4 bytes of tables.
func compile(t *testing.T, declarations, body string) []byte {
	return testenv.KernelForwarder(t, "struct tables { __u8 bytes[4]; };\n"+declarations+"\nMRH_FORWARDER(struct tables) {"+body+"}")
}

func load(t *testing.T, object []byte) (*Runner, error) {
	if err := Supported(); err != nil {
		t.Skip(err)
	}
	r, err := NewRunner(expect.Value(Parse(object))(t))
	if err == nil {
		t.Cleanup(r.Close)
	}
	return r, err
}

const sample = `
	struct mrh_reader r = mrh_read_header(header);
	__u32 link = mrh_read(header, &r, 4);
	if (!link)
		return MRH_MALFORMED;
	struct mrh_copy *c = mrh_add_copy(decision, link, tables->bytes[0]);
	if (!c)
		return MRH_TOO_LARGE;
	mrh_duplicate(&c->header, header);
	mrh_put(&c->header, r.offset, 12, 0xabc);
	decision->deliver = tables->bytes[3] == 0;
	decision->unreachable = mrh_leading_zeros(mrh_bits_at(header, 40));
	return MRH_OK;`

func TestAForwarderGetsItsHeaderAndTables(t *testing.T) {
	r := expect.Value(load(t, compile(t, "", sample)))(t)
	expect.NoError(t, r.WriteTables(0, []byte{1}))
	expect.Error(t, r.WriteTables(0, make([]byte, 5)), "5 bytes", "struct of 4")
	for bit := range 8 {
		header := append([]byte{41, byte(8 * bit), 9, 0x7f, 0xff, 0xff >> bit, 6, 7}, slices.Repeat([]byte{byte(bit)}, 64*bit)...)
		want := slices.Concat(header[:3], []byte{0x7a, 0xbc}, header[5:])
		expect.Equal(t, expect.Value(r.Run(header))(t), Decision{Deliver: true, Unreachable: bit, Copies: []Copy{{7, true, want}}})
	}
	if _, err := r.Run(make([]byte, 8)); !errors.Is(err, ErrMalformed) {
		t.Errorf("a header without a link gave %v", err)
	}
}

func TestAForwarderMayReachNothingOutside(t *testing.T) {
	for want, c := range map[string]struct{ declarations, body string }{
		"calls the helper FnProbeReadKernel": {"static long (*peek)(void *, __u32, const void *) = (void *)113;", "return peek(decision, 8, 0);"},
		"calls the helper FnKtimeGetNs":      {"static long (*now)(void) = (void *)5; MRH_STEP int step(void) { return now(); }", "return step();"},
		"a global variable":                  {"int state;", "return state++;"},
		"outside the object":                 {`extern void bpf_rcu_read_lock(void) __attribute__((section(".ksyms")));`, "bpf_rcu_read_lock(); return 0;"},
	} {
		_, err := Parse(compile(t, c.declarations, c.body))
		expect.Error(t, err, want)
	}
}

func TestTheVerifierConfinesAForwarderToItsArguments(t *testing.T) {
	testenv.Long(t, "it compiles many programs")
	for name, body := range map[string]string{
		"beyond the header": "return ((const volatile __u8 *)header)[sizeof(*header)];",
		"before the header": "return ((const volatile __u8 *)header)[-1];",
		"beyond the tables": "return ((const volatile __u8 *)tables)[4];",
		"an endless loop":   "for (;;) ((volatile struct mrh_decision *)decision)->copies++;",
	} {
		t.Run(name, func(t *testing.T) {
			_, err := load(t, compile(t, "", body))
			expect.Error(t, err, "the verifier refuses it")
		})
	}
}

func TestADamagedObjectIsRefusedWithoutACrash(t *testing.T) {
	object, random := compile(t, "", sample), rand.New(rand.NewPCG(1, 1))
	refused := 0
	for range 500 {
		damaged := slices.Clone(object)
		for range 8 {
			damaged[random.IntN(len(damaged))] = byte(random.Uint32())
		}
		if _, err := Parse(damaged); err != nil {
			refused++
		}
	}
	if refused == 0 {
		t.Error("none was refused")
	}
	_, err := Parse(make([]byte, maxObjectLen+1))
	expect.Error(t, err, "the limit is")
}

// Whether the verifier refuses this depends on the kernel, and a forwarder must load on the oldest.
func TestAForwarderMayTakeHalfTheStack(t *testing.T) {
	const step = `MRH_STEP int step(void) { __u64 stack[16] = {}; asm volatile("" : : "r"(stack) : "memory"); return stack[0]; }`
	const body = `__u64 stack[%d] = {}; asm volatile("" : : "r"(stack) : "memory"); return stack[0] + step();`
	expect.Value(Parse(compile(t, step, fmt.Sprintf(body, 16))))(t)
	_, err := Parse(compile(t, step, fmt.Sprintf(body, 17)))
	expect.Error(t, err, "288 bytes of stack")
}
