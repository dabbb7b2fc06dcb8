// Counting each flow at the two ends of its tree. The program adds the flows, so that
// their first packets count too, and user space removes those that have ended.
#pragma once

#include "rewrite.h"

struct flow_end {
	struct flow flow;
	__u32 is_egress;
};

struct flow_count {
	struct traffic traffic;
	__u64 source_hash; // where it counts in shared.flows_of_source
};

HASH_MAP(flows, sizeof(struct flow_end), sizeof(struct flow_count), MAX_FLOWS);

static __always_inline struct flow_count *add_flow(const struct flow_end *key)
{
	struct shared *sh = element(&shared, 0);
	__u32 hash = 0;
	for (int i = 0; i < 4; i++)
		hash = (hash ^ bpf_ntohl(key->flow.source[i])) * 0x9e3779b1;
	hash >>= 32 - SOURCE_HASH_BITS;
	if (!sh || sh->flows >= MAX_FLOWS || sh->flows_of_source[hash] >= MAX_FLOWS_OF_SOURCE)
		return 0;
	struct flow_count first = {.source_hash = hash};
	if (!bpf_map_update_elem(&flows, key, &first, BPF_NOEXIST)) {
		__sync_fetch_and_add(&sh->flows, 1);
		__sync_fetch_and_add(&sh->flows_of_source[hash], 1);
	}
	return bpf_map_lookup_elem(&flows, key);
}

static __always_inline void count_flow(const struct packet *pkt, __u32 is_egress)
{
	struct flow_end key = {pkt->datagram.flow, is_egress};
	struct flow_count *count = bpf_map_lookup_elem(&flows, &key) ?: add_flow(&key);
	struct counters *stats;
	if (likely(count)) {
		__sync_fetch_and_add(&count->traffic.packets, pkt->datagrams);
		__sync_fetch_and_add(&count->traffic.octets, octets_of(pkt, pkt->payload_len));
	} else if ((stats = cpu_counters())) {
		stats->unlisted += pkt->datagrams;
	}
}
