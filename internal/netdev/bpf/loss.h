// Counting the MRH packets from each neighbor, and writing that count into the neighbor's markers.
// Package loss compares it with the neighbor's own.
#pragma once

#include "layer3.h"
#include "list.h"
#include "rewrite.h"

// packet.Marker has the layout.
#define MARKER_LEN (MRH_OFFSET + 64)
#define MARKER_START 0x3b071e3c4d524c01ULL

volatile const __u32 possible_cpus;

// Identifies where a frame comes from. upstreamKey in Go must agree with this.
static __always_inline __u64 upstream_key(struct __sk_buff *skb, struct shared *sh)
{
	__u16 *mac = (__u16 *)(frame_start(skb) + ETH_ALEN);
	__u64 word = 0;
	if (likely(!is_layer3(skb, sh) && (__u8 *)(mac + 3) <= frame_end(skb)))
		word = mac[0] | (__u64)*(__u32 *)(mac + 1) << 16;
	return mix((__u64)skb->ifindex << 48 | skb->ifindex >> 16, word) | 1;
}

// Returns a key's place in shared.upstreams, or NO_UPSTREAM.
__noinline __u32 search_upstreams(__u64 key)
{
	struct shared *sh = element(&shared, 0);
	for (__u32 i = 0; sh && i < UPSTREAM_PROBES; i++) {
		__u32 slot = (key >> 32) % UPSTREAM_SLOTS + i;
		if (sh->upstreams[slot] == key)
			return slot;
	}
	return NO_UPSTREAM;
}

static __always_inline __u32 find_upstream(struct __sk_buff *skb, struct shared *sh)
{
	__u64 key = upstream_key(skb, sh);
	__u32 slot = (key >> 32) % UPSTREAM_SLOTS;
	return likely(sh->upstreams[slot] == key) ? slot : search_upstreams(key);
}

static __always_inline void count_received(struct __sk_buff *skb, struct shared *sh, __s64 packets)
{
	__u64 upstream = find_upstream(skb, sh);
	struct counters *stats = cpu_counters();
	barrier_var(upstream);
	if (stats && upstream < NO_UPSTREAM)
		stats->received[upstream] += packets;
}

// Counts a copy that a port's device did not take. Inlined, this would scatter the loop over copies.
__noinline int count_refusal(const struct packet *pkt, __u32 port)
{
	struct counters *stats = cpu_counters();
	if (!pkt || !stats)
		return 0;
	stats->refused[port % PORT_SLOTS] += pkt->datagrams;
	return count_drop(pkt, drop_send_failed);
}

// Returns whether the packet whose IPv6 header ends at an offset is a marker.
static __always_inline int is_marker(struct __sk_buff *skb, __u32 offset, __u8 next)
{
	__be64 start;
	return next == IPPROTO_DSTOPTS && !bpf_skb_load_bytes(skb, offset, &start, sizeof(start)) && start == bpf_cpu_to_be64(MARKER_START);
}

// Writes the count into the last word of a marker.
__noinline int stamp_marker(struct __sk_buff *skb, __u64 upstream)
{
	if (upstream >= NO_UPSTREAM || skb->len != MARKER_LEN)
		return 0;
	__u64 sum = 0;
	for (__u32 cpu = 0; cpu < possible_cpus; cpu++) {
		struct counters *stats = element(&counters, cpu);
		if (!stats)
			return 0;
		sum += stats->received[upstream];
	}
	sum = bpf_cpu_to_be64(sum);
	return bpf_skb_store_bytes(skb, MARKER_LEN - sizeof(sum), &sum, sizeof(sum), BPF_F_RECOMPUTE_CSUM);
}
