// Sending copies. The frame is rewritten in place for each, and cloned for all
// but the last.
#pragma once

#include <linux/pkt_cls.h>

#include "ecn.h"
#include "edge.h"
#include "lan.h"
#include "list.h"
#include "repair.h"

// Inlined, this would scatter the loop over copies.
__noinline int count_refusal(void)
{
	return count_drop(drop_send_failed);
}

// Sends the frame as it stands. A device's refusal of the last copy goes unseen.
static __always_inline void send(struct __sk_buff *skb, struct counters *stats, struct packet *pkt,
				 const struct adjacency *a, __u32 port, int is_last)
{
	if (unlikely(is_last)) {
		pkt->verdict = bpf_redirect(a->ifindex, 0);
	} else if (unlikely(bpf_clone_redirect(skb, a->ifindex, 0))) {
		count_refusal();
		return;
	}
	struct traffic *t = &stats->sent[port % PORT_SLOTS];
	t->packets++;
	t->octets += pkt->len;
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

// Sends the copies at the cursor. More says whether others will follow them.
static __always_inline void send_copies(struct __sk_buff *skb, struct shared *sh, struct counters *stats,
					struct packet *pkt, struct cursor *at, __u32 count, int more)
{
	__u32 last = more ? 0 : count;
	barrier_var(last); // or the verifier follows each turn once as the last, and once for each after it
#pragma nounroll
	for (__u32 n = 1; n <= MAX_COPIES && n <= count; n++) {
		struct copy *c = current(at);
		struct adjacency *a = adjacency(sh, c->port);
		if (likely(patch(skb, pkt, a, c)) || rewrite_copy(skb, pkt, a, c))
			send(skb, stats, pkt, a, c->port, n == last);
		advance(at, c->shape & SHAPE_UNITS);
	}
}

// Fills in the customer ports that want a flow. Returns whether they fit.
__noinline int find_outgoing(const struct flow *f, struct outgoing *out)
{
	struct shared *sh = element(&shared, 0);
	if (!f || !out || !sh || sh->unstored)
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
	__u32 count = out->count = found->count;
	for (__u32 i = 0; i < MAX_OUTGOING && i < count; i++)
		out->ports[i] = found->ports[i];
	return count <= MAX_OUTGOING;
}

// Returns an enum lan_verdict for one copy. If that is LAN_STANDBY, it has counted the drop, which may be the boundary's.
__noinline int outbound_verdict(__u32 ifindex, const struct datagram *d)
{
	struct shared *sh = element(&shared, 0);
	if (!sh || !d)
		return LAN_UNDECIDED;
	if (sh->denials && boundary_denies(ifindex, JOINED_GROUP, d)) {
		count_drop(drop_boundary);
		return LAN_STANDBY;
	}
	struct lan *lan = find_lan(sh, ifindex);
	int verdict = lan ? lan_verdict(lan, &d->flow, ifindex, 1) : LAN_FORWARD;
	if (verdict == LAN_STANDBY)
		count_drop(drop_lan_standby);
	else if (verdict == LAN_UNDECIDED)
		start_waiting(flow_stream(&d->flow, ifindex, 1));
	else if (unlikely(sh->backlogs_until) && must_wait(flow_stream(&d->flow, ifindex, 1)))
		return LAN_UNDECIDED;
	return verdict;
}

// Sends the bare datagram to each outgoing interface but the one that it came from. Returns whether there was any.
__noinline int deliver(struct __sk_buff *skb, struct packet *pkt, const struct outgoing *to, __u32 from_ifindex, int more)
{
	struct shared *sh = element(&shared, 0);
	struct counters *stats = cpu_counters();
	if (!pkt || !to || !sh || !stats)
		return 0;
	int wanted = 0;
#pragma nounroll
	for (__u32 n = 1; n <= MAX_OUTGOING && n <= to->count; n++) {
		__u32 port = to->ports[n - 1];
		struct adjacency *a = adjacency(sh, port);
		if (from_ifindex && a->ifindex == from_ifindex)
			continue;
		wanted = 1;
		int verdict = unlikely(sh->lans | sh->denials | sh->backlogs_until) ? outbound_verdict(a->ifindex, &pkt->datagram) : LAN_FORWARD;
		if (verdict == LAN_STANDBY || !decapsulate_ecn(skb, pkt) || !rewrite(skb, pkt, a, 0))
			continue;
		if (verdict == LAN_UNDECIDED)
			punt_copy(skb, a->ifindex);
		else
			send(skb, stats, pkt, a, port, n == to->count && !more);
	}
	return wanted;
}
