// Local repair. A copy for a failed link gets a second MRH in front of its own, which leads to the
// same neighbor by a backup path. That neighbor takes it off again.
#pragma once

#include <linux/pkt_cls.h>

#include "loss.h"
#include "rewrite.h"

// A wrapped copy is never wrapped again, and one without an MRH never at all.
static __always_inline int takes_backup(const struct adjacency *a, const struct copy *c)
{
	return unlikely(a->repair) && c->shape & SHAPE_UNITS && (__u8)c->header[0] != IPPROTO_ROUTING;
}

// Puts the repair header into a frame that rewrite has made, or counts why not.
__noinline int wrap(struct __sk_buff *skb, struct packet *pkt, const struct repair *r, __u32 mtu)
{
	if (!pkt || !r)
		return 0;
	// Before Linux 6.8, the verifier learns nothing from a comparison with zero.
	__u64 last = r->units - 1;
	barrier_var(last);
	if (last >= MAX_REPAIR_HEADER / 8)
		return count_drop(pkt, drop_send_failed);
	__u32 len = pkt->len + 8 * (last + 1);
	if (len - pkt->excess > mtu)
		return count_drop(pkt, drop_too_big);
	pkt->shape = SHAPE_NONE;
	__be16 payload_len = bpf_htons(len - IPV6_LEN);
	if (!resize_mrh(skb, pkt, len) ||
	    bpf_skb_store_bytes(skb, ETH_HLEN + __builtin_offsetof(struct ipv6hdr, payload_len), &payload_len, 2, BPF_F_RECOMPUTE_CSUM) ||
	    bpf_skb_store_bytes(skb, MRH_OFFSET, r->header, 8 * (last + 1), BPF_F_RECOMPUTE_CSUM))
		return count_drop(pkt, drop_send_failed);
	return 1;
}

// Sends a copy on its port's backup path. It returns 0, as nothing is left for the caller to send.
static __always_inline int send_on_backup(struct __sk_buff *skb, struct packet *pkt, __u32 slot, const struct copy *c)
{
	struct shared *sh = element(&shared, 0);
	if (!sh)
		return 0;
	struct repair *r = &sh->repairs[slot % REPAIR_SLOTS];
	struct adjacency *via = adjacency(sh, r->port);
	if (!rewrite(skb, pkt, via, c) || !wrap(skb, pkt, r, via->mtu))
		return 0;
	struct counters *stats = cpu_counters();
	if (!stats || bpf_clone_redirect(skb, via->ifindex, 0))
		return count_refusal(pkt, r->port);
	count_sent(stats, pkt, r->port);
	stats->repaired[c->port % LINK_PORTS] += pkt->datagrams;
	return 0;
}

// Ends a backup path: takes the first MRH off, and has the rest arrive again on the same device.
// Returns whether it did. It leaves alone any frame but one with exactly two MRHs.
__noinline int unwrap(struct __sk_buff *skb, struct packet *pkt)
{
	struct shared *sh = element(&shared, 0);
	__u8 next, inner[3];
	if (!pkt || !sh || bpf_skb_load_bytes(skb, MRH_OFFSET, &next, 1) || next != IPPROTO_ROUTING ||
	    bpf_skb_load_bytes(skb, ETH_HLEN + pkt->len - pkt->payload_len, inner, sizeof(inner)) ||
	    inner[0] == IPPROTO_ROUTING || !sh->seeds[inner[2]] || !resize_mrh(skb, pkt, IPV6_LEN + pkt->payload_len))
		return 0;
	count_received(skb, sh, -pkt->datagrams); // it will count again
	__be16 payload_len = bpf_htons(pkt->payload_len);
	if (bpf_skb_store_bytes(skb, ETH_HLEN + __builtin_offsetof(struct ipv6hdr, payload_len), &payload_len, 2, BPF_F_RECOMPUTE_CSUM))
		count_drop(pkt, drop_send_failed);
	else
		pkt->verdict = bpf_redirect(skb->ifindex, BPF_F_INGRESS);
	return 1;
}
