// Counting the frames that were punted to wait for a decision, until user space has handled them.
#pragma once

#include "list.h"

// A count is forgotten this long after its last rise, since a frame may be lost on its way.
#define BACKLOG_NS 500000000ULL

static __always_inline int is_counting(const struct backlog *b, __u32 key, __u64 now)
{
	return b->key == key && now <= b->until && b->frames > 0;
}

static __always_inline void add_to_backlog(struct backlog *b, __u32 key, __u64 now, __u32 frames)
{
	if (b->key != key || now > b->until)
		*b = (struct backlog){key};
	b->until = now + BACKLOG_NS;
	__sync_fetch_and_add(&b->frames, frames);
}

// A stream is the packets that must stay in order: those with one MRH, or those of one flow in
// one direction of one device. StreamOf in Go must agree with this.
__noinline __u32 flow_stream(const struct flow *f, __u32 ifindex, __u32 outbound)
{
	__u64 hash = (__u64)ifindex << 1 | outbound;
	for (int i = 0; f && i < 4; i++)
		hash = mix(hash, f->source[i] | (__u64)f->group[i] << 32);
	return hash >> 32;
}

// In the core, a flow is known by the label in the first word of the outer header, which its
// fragments have too. LabelStream in Go must agree with this.
static __always_inline __u32 label_stream(__be32 first_word)
{
	return bpf_ntohl(first_word) & 0xfffff;
}

// Notes a packet that is about to be punted, and that later ones of its stream must not overtake.
// Frames is how often user space will report it as handled.
__noinline int start_waiting(__u32 stream, __u32 frames)
{
	struct shared *sh = element(&shared, 0);
	__u64 now = bpf_ktime_get_coarse_ns();
	if (!sh)
		return 0;
	add_to_backlog(&sh->stream_backlogs[stream % STREAM_BACKLOGS], stream, now, frames);
	sh->backlogs_until = now + BACKLOG_NS;
	return 0;
}

// Returns whether a packet must be punted although it has a decision, because it would overtake
// earlier ones. That ends with BACKLOG_NS at the latest, as user space may be too slow to catch up.
__noinline int must_wait(__u32 stream, __u32 frames)
{
	struct shared *sh = element(&shared, 0);
	__u64 now = bpf_ktime_get_coarse_ns();
	if (!sh)
		return 0;
	if (now > sh->backlogs_until)
		sh->backlogs_until = 0;
	struct backlog *b = &sh->stream_backlogs[stream % STREAM_BACKLOGS];
	if (!is_counting(b, stream, now))
		return 0;
	__sync_fetch_and_add(&b->frames, frames);
	return 1;
}

// Returns whether the host that sent a frame may put one more into the receive ring, and counts
// it if so. One that starts flows without end thus leaves room for the others' first datagrams.
__noinline int has_room_to_wait(struct __sk_buff *skb)
{
	struct shared *sh = element(&shared, 0);
	__u64 mac = 0, now = bpf_ktime_get_coarse_ns();
	if (!sh || bpf_skb_load_bytes(skb, ETH_ALEN, &mac, ETH_ALEN))
		return 1;
	__u32 sender = mix(0, mac) >> 32;
	struct backlog *b = &sh->sender_backlogs[sender % SENDER_BACKLOGS];
	if (is_counting(b, sender, now) && b->frames >= sh->max_sender_backlog)
		return 0;
	add_to_backlog(b, sender, now, 1);
	return 1;
}
