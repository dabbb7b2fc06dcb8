// Sending copies. The frame is rewritten in place for each, and cloned for all
// but the last.
#pragma once

#include <linux/pkt_cls.h>

#include "burst.h"
#include "ecn.h"
#include "edge.h"
#include "lan.h"
#include "list.h"
#include "repair.h"

// Sends the frame as it stands. A device's refusal of the last copy goes unseen.
static __always_inline void send(struct __sk_buff *skb, struct counters *stats, struct packet *pkt,
				 const struct adjacency *a, __u32 port, int is_last)
{
	if (unlikely(is_last)) {
		pkt->verdict = bpf_redirect(a->ifindex, 0);
	} else if (unlikely(bpf_clone_redirect(skb, a->ifindex, 0))) {
		count_refusal(pkt, port);
		return;
	}
	count_sent(stats, pkt, port);
}

// Returns whether the frame is now a copy for the caller to send.
// Inlined, its branches would be verified again for each turn of the loop over copies.
__noinline int rewrite_copy(struct __sk_buff *skb, struct packet *pkt, const struct adjacency *a, const struct copy *c)
{
	if (!pkt || !a || !c)
		return 0;
	if (takes_backup(a, c))
		return send_on_backup(skb, pkt, a->repair, c);
	return (c->shape & SHAPE_UNITS || decapsulate_ecn(skb, pkt)) && rewrite(skb, pkt, a, c);
}

// Sends a tree's copies, which are at the cursor.
static __always_inline void send_copies(struct __sk_buff *skb, struct shared *sh, struct counters *stats,
					struct packet *pkt, struct cursor *at, __u32 count)
{
#pragma nounroll
	for (__u32 n = 0; n < MAX_COPIES && n < count; n++) {
		struct copy *c = current(at);
		struct adjacency *a = adjacency(sh, c->port);
		if (likely(patch(skb, pkt, a, c)) || rewrite_copy(skb, pkt, a, c))
			send(skb, stats, pkt, a, c->port, 0);
		advance(at, c->shape & SHAPE_UNITS);
	}
}

// Fills in the customer ports that want a flow. Returns whether they fit.
static __always_inline int find_outgoing(struct shared *sh, const struct flow *f, struct outgoing *out)
{
	if (sh->unstored)
		return 0;
	struct outgoing *found = 0;
	if (sh->members) {
		struct flow key = *f;
		if (!(found = bpf_map_lookup_elem(&members, &key))) {
			__builtin_memset(key.source, 0, sizeof(key.source));
			found = bpf_map_lookup_elem(&members, &key);
		}
	}
	if (!found)
		found = &sh->floods[read_once(sh->flood_slot) % FLOOD_SLOTS];
	// A copy, because the kernel reuses a map element as soon as it is replaced.
	out->first_port = found->first_port;
	__u32 words = out->words = found->words;
	out->ports[0] = found->ports[0];
	if (unlikely(words > 1))
		copy_words(out->ports, found->ports, sizeof(out->ports));
	return words <= OUTGOING_WORDS;
}

// Returns an enum lan_verdict for one copy. If that is LAN_STANDBY, it has counted the drop, which may be the boundary's.
__noinline int outbound_verdict(__u32 ifindex, const struct packet *pkt)
{
	struct shared *sh = element(&shared, 0);
	if (!sh || !pkt)
		return LAN_UNDECIDED;
	const struct datagram *d = &pkt->datagram;
	if (sh->denials && boundary_denies(ifindex, JOINED_GROUP, d)) {
		count_drop(pkt, drop_boundary);
		return LAN_STANDBY;
	}
	struct lan *lan = find_lan(sh, ifindex);
	int verdict = lan ? lan_verdict(lan, &d->flow, ifindex, 1) : LAN_FORWARD;
	if (verdict == LAN_STANDBY)
		count_drop(pkt, drop_lan_standby);
	else if (verdict == LAN_UNDECIDED)
		start_waiting(flow_stream(&d->flow, ifindex, 1), 1);
	else if (unlikely(sh->backlogs_until) && must_wait(flow_stream(&d->flow, ifindex, 1), 1))
		return LAN_UNDECIDED;
	return verdict;
}

// Passes user space one copy that must wait for an election, so that the packet's other
// copies need not. The copy arrives on its own device, addressed to 00:00:00:00:00:00.
__noinline int punt_copy(struct __sk_buff *skb, struct packet *pkt, __u32 ifindex)
{
	const __u8 nobody[ETH_ALEN] = {};
	__u32 mark = skb->mark;
	if (!pkt)
		return 0;
	pkt->shape = SHAPE_NONE;
	skb->mark = PUNT_MARK;
	if (bpf_skb_store_bytes(skb, 0, nobody, ETH_ALEN, 0) || bpf_clone_redirect(skb, ifindex, BPF_F_INGRESS))
		count_drop(pkt, drop_send_failed);
	skb->mark = mark;
	return 0;
}

// Is deliver for the ports of one word. The verifier would take long over all in one loop.
__noinline int deliver_to_some(struct __sk_buff *skb, struct packet *pkt, __u64 ports, __u32 first_port, __u32 more)
{
	struct shared *sh = element(&shared, 0);
	struct counters *stats = cpu_counters();
	if (!pkt || !sh || !stats)
		return 0;
	__u32 wanted = 0;
#pragma nounroll
	for (__u32 n = 0; n < 64 && ports; n++, ports >>= 1) {
		if (!(ports & 1))
			continue;
		struct adjacency *a = adjacency(sh, first_port + n);
		if (a->ifindex == skb->ifindex) // at an egress, that is a core device
			continue;
		wanted = 1;
		int verdict = unlikely(sh->lans | sh->denials | sh->backlogs_until) ? outbound_verdict(a->ifindex, pkt) : LAN_FORWARD;
		if (verdict == LAN_STANDBY || !(likely(patch_bare(skb, pkt, a)) || (decapsulate_ecn(skb, pkt) && rewrite(skb, pkt, a, 0))))
			continue;
		if (verdict == LAN_UNDECIDED)
			punt_copy(skb, pkt, a->ifindex);
		else
			send(skb, stats, pkt, a, first_port + n, ports == 1 && !more);
	}
	return wanted;
}

// Sends the bare datagram to each outgoing interface but the one that it came from. Returns whether
// there was any. More says whether the frame is needed afterwards.
static __always_inline int deliver(struct __sk_buff *skb, struct packet *pkt, const struct outgoing *to, int more)
{
	int wanted = 0;
#pragma nounroll
	for (__u32 word = 0; word < OUTGOING_WORDS && word < to->words; word++)
		wanted |= deliver_to_some(skb, pkt, to->ports[word], to->first_port + 64 * word, more | (to->words - word - 1));
	return wanted;
}
