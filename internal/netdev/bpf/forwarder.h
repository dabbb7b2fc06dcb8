// Asking a scheme's kernel forwarder, and checking its answer as package fib checks a plugin's.
#pragma once

#include "../../../plugins/sdk/bpf/mrh.h"
#include "replicate.h"

enum forwarder_limit {
	FORWARDER_SLOTS = 16,
	TABLE_VERSIONS = 4,
	// What a copy may name: the link numbers, and then the positions in the NIFT.
	TARGETS = MRH_NEXT_HOP(2048),
	TARGET_PORTS = 2048,
	TARGET_WITHOUT_MRH = 0x8000,
	// A selector names a forwarder's tables. Modulo this, it is a slot times TABLE_VERSIONS
	// plus a version. The rest counts changes, so that it is never 0 and never comes again.
	SELECTOR_STEP = 0x100,
};

#define MAX_UNREACHABLE 32767
#define REPORT_INTERVAL_NS (10 * 1000000000ULL)

// The port of each target, or 0. There is one for each version of each forwarder's tables.
struct targets {
	__u16 ports[TARGETS];
};

// Each CPU has its own. A forwarder is given only header and decision.
struct workspace {
	__u32 busy; // a tc action on a copy's device can lead back into this program
	__u32 flags; // enum list_flag, for the decision
	__u64 selector; // that decision was made with, or 0 if it is not to be used again
	__u64 next_report;
	__u64 answers;
	struct mrh_header header;
	struct mrh_decision decision;
	__u64 last_answer[TARGET_PORTS]; // that named each port
	struct outgoing outgoing; // would not leave a forwarder enough of the stack
} __attribute__((aligned(64)));

#define ARRAY(name, entries)                      \
	struct {                                  \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(max_entries, entries);     \
		__type(key, __u32);               \
		__type(value, struct name);       \
	} name SEC(".maps")

ARRAY(targets, FORWARDER_SLOTS * TABLE_VERSIONS);
ARRAY(workspace, 1); // user space makes it as long as there can be CPUs

// Set under PREEMPT_RT, where another program can interrupt this one on its CPU.
volatile const __u8 is_preemptible;

// Returns this CPU's workspace unless it is in use. The caller gives it back.
static __always_inline struct workspace *take_workspace(void)
{
	struct workspace *w = element(&workspace, bpf_get_smp_processor_id());
	if (unlikely(!w || (is_preemptible ? __sync_lock_test_and_set(&w->busy, 1) : read_once(w->busy))))
		return 0;
	read_once(w->busy) = 1;
	barrier();
	return w;
}

static __always_inline void give_back(struct workspace *w)
{
	barrier();
	read_once(w->busy) = 0;
}

// Until a forwarder is linked, this spares the verifier the code below.
volatile const __u8 has_forwarders;

// User space replaces this with a call of the forwarder in the slot.
__weak __noinline int run_forwarder(struct mrh_header *header, struct mrh_decision *decision, __u32 slot, __u32 version)
{
	return MRH_TOO_LARGE;
}

__noinline int load_long_header(struct __sk_buff *skb, struct mrh_header *header, __u32 units)
{
	// Before Linux 6.8, the verifier learns nothing from a comparison with zero.
	__u64 last = units - 1;
	barrier_var(last);
	return header && last < MAX_HEADER / 8 && !bpf_skb_load_bytes(skb, MRH_OFFSET, header->bytes, 8 * (last + 1));
}

// Copies the header and nothing more, so that a forwarder never sees a payload.
static __always_inline int load_header(struct __sk_buff *skb, struct mrh_header *header, __u32 units)
{
	__u64 *words = short_header(skb, units);
	if (unlikely(!words))
		return load_long_header(skb, header, units);
	EACH_WORD(units, header->words[i] = words[i]);
	return 1;
}

// Returns whether the workspace has the frame's decision already, from this CPU's last packet.
// A stream's packets often come in a row. The first word holds the length.
static __always_inline int is_repeat(struct __sk_buff *skb, const struct workspace *w, __u32 selector, __u32 units)
{
	__u64 *words = short_header(skb, units), difference = w->selector ^ selector;
	if (unlikely(!words))
		return 0;
	EACH_WORD(units, difference |= words[i] ^ w->header.words[i]);
	return !difference;
}

// After check_answer, a struct mrh_copy holds a struct copy.
static __always_inline struct copy *answered_copy(struct workspace *w, __u32 n)
{
	return (struct copy *)&w->decision.copy[n];
}

// Turns each copy into a struct copy. Returns whether the answer does something, and has
// well-formed headers of the right type, at most one on each port. Fixed is the first
// word of the packet's own header, which has the right Next Header and Routing Type.
static __always_inline int check_answer(struct workspace *w, const struct targets *targets, __u64 fixed)
{
	const __u64 next_header = 0xff, routing_type = 0xff0000;
	__u32 count = w->decision.copies;
	__u64 answer = ++w->answers;
	w->flags = 0;
	if (unlikely(count - 1 >= MAX_COPIES) && (count || !(w->decision.deliver | w->decision.unreachable)))
		return 0;
#pragma nounroll
	for (__u32 n = 0; n < MAX_COPIES && n < count; n++) {
		struct mrh_copy *c = &w->decision.copy[n];
		__u64 to = c->to, first = c->header.words[0];
		barrier_var(to);
		if (unlikely(to >= TARGETS))
			return 0;
		__u32 target = targets->ports[to], port = target % TARGET_PORTS, shape = (first >> 8 & 0xff) + 1;
		if (unlikely(!port || w->last_answer[port] == answer))
			return 0;
		w->last_answer[port] = answer;
		if (unlikely(target & TARGET_WITHOUT_MRH)) {
			w->flags = LIST_DECAPSULATES;
			shape = SHAPE_OWN_SOURCE;
		} else if (unlikely(shape > MAX_HEADER / 8 || (first ^ fixed) & routing_type)) {
			return 0;
		}
		*answered_copy(w, n)->header = (first & ~next_header) | (fixed & next_header);
		answered_copy(w, n)->shape = shape | (__u32)((c->own_source + 0xffffffffULL) >> 32) * SHAPE_OWN_SOURCE; // != 0, with no branch
		answered_copy(w, n)->port = port;
	}
	return w->decision.unreachable <= MAX_UNREACHABLE;
}

// Fills the workspace with the decision for the frame's header, or with the reason to drop
// it. Returns 0 if user space must take the packet.
static __always_inline int ask_forwarder(struct __sk_buff *skb, struct workspace *w, __u32 selector, __u32 units)
{
	const struct targets *ports = element(&targets, selector % SELECTOR_STEP);
	if (!ports)
		return 0;
	w->selector = 0;
	if (!load_header(skb, &w->header, units))
		return 0;
	struct mrh_decision *d = &w->decision;
	__u64 fixed = w->header.words[0];
	*(__u64 *)d = 0; // copies, deliver and unreachable
	int result = run_forwarder(&w->header, d, selector % SELECTOR_STEP / TABLE_VERSIONS, selector % TABLE_VERSIONS);
	if (likely(result == MRH_OK && check_answer(w, ports, fixed))) {
		if (unlikely(d->deliver))
			w->flags = LIST_DELIVERS | LIST_DECAPSULATES;
		if (unlikely((__u8)fixed == IPPROTO_ROUTING) && d->copies > 1)
			return 0; // a backup path never branches
		w->selector = selector;
		return 1;
	}
	if (result == MRH_TOO_LARGE)
		return 0;
	// Only the Go forwarder can say what is wrong with a header, so it gets one now and then, to log.
	if (result == MRH_MALFORMED && bpf_ktime_get_coarse_ns() >= w->next_report) {
		w->next_report = bpf_ktime_get_coarse_ns() + REPORT_INTERVAL_NS;
		return 0;
	}
	*(__u64 *)d = 0;
	w->flags = result == MRH_MALFORMED ? drop_malformed_header : drop_bad_plugin_answer;
	return 1;
}

// Sends the answer's copies that have an MRH. More says whether others will follow them.
static __always_inline void send_answer(struct __sk_buff *skb, struct shared *sh, struct counters *stats, struct packet *pkt,
					struct workspace *w, __u32 count, int more)
{
	__u32 last = more ? 0 : count;
	barrier_var(last); // as in send_copies
#pragma nounroll
	for (__u32 n = 1; n <= MAX_COPIES && n <= count; n++) {
		struct copy *c = answered_copy(w, n - 1);
		struct adjacency *a = adjacency(sh, c->port);
		if (c->shape != pkt->shape)
			reshape(skb, sh, pkt, c->shape);
		if (likely(patch(skb, pkt, a, c)) || (c->shape & SHAPE_UNITS && rewrite_copy(skb, pkt, a, c)))
			send(skb, stats, pkt, a, c->port, n == last);
	}
}

// Its frame is smaller than rewrite_copy's, for which the stack has no room here on Linux 6.6.
__noinline int rewrite_without_mrh(struct __sk_buff *skb, struct packet *pkt, const struct adjacency *a, const struct copy *c)
{
	return pkt && decapsulate_ecn(skb, pkt) && rewrite(skb, pkt, a, c);
}

// Sends the answer's other copies. They come last, as decapsulate_ecn needs.
__noinline int send_answer_without_mrh(struct __sk_buff *skb, struct packet *pkt, struct workspace *w)
{
	struct shared *sh = element(&shared, 0);
	struct counters *stats = cpu_counters();
	if (!pkt || !w || !sh || !stats)
		return 0;
#pragma nounroll
	for (__u32 n = 0; n < MAX_COPIES && n < w->decision.copies; n++) {
		struct copy *c = answered_copy(w, n);
		struct adjacency *a = adjacency(sh, c->port);
		if (!(c->shape & SHAPE_UNITS) && rewrite_without_mrh(skb, pkt, a, c))
			send(skb, stats, pkt, a, c->port, n + 1 == w->decision.copies && !(w->flags & LIST_DELIVERS));
	}
	return 0;
}
