// Sending copies. The frame is rewritten in place for each, and cloned for all
// but the last.
#pragma once

#include <linux/pkt_cls.h>

#include "plan.h"
#include "rewrite.h"

// Inlined, this would scatter the loop over copies.
__noinline int count_refusal(void)
{
	return give_up(drop_send_failed);
}

// Sends the frame as it stands. A device's refusal of the last copy goes unseen.
static __always_inline void send(struct __sk_buff *skb, struct counters *tally, struct replication *r,
				 const struct adjacency *a, __u32 port, int is_last)
{
	if (unlikely(is_last)) {
		r->verdict = bpf_redirect(a->ifindex, 0);
	} else if (unlikely(bpf_clone_redirect(skb, a->ifindex, 0))) {
		count_refusal();
		return;
	}
	struct traffic *t = &tally->sent[port % PORT_SLOTS];
	t->packets++;
	t->octets += r->len;
}

// Sends the copies under the cursor. More says whether others will follow them.
static __always_inline void send_copies(struct __sk_buff *skb, struct shared *sh, struct counters *tally,
					struct replication *r, struct cursor *at, __u32 count, int more)
{
	__u32 last = more ? 0 : count;
	barrier_var(last); // or the verifier follows each turn once as the last, and once for each after it
#pragma nounroll
	for (__u32 n = 1; n <= MAX_COPIES && n <= count; n++) {
		struct copy *c = under(at);
		struct adjacency *a = adjacency(sh, c->port);
		if (likely(patch(skb, r, a, c)) || rewrite(skb, r, c->port, c))
			send(skb, tally, r, a, c->port, n == last);
		step(at, c->shape & SHAPE_UNITS);
	}
}

// Fills in the customer ports that want a flow. Returns whether they fit.
__noinline int find_receivers(const struct flow *f, struct receivers *out)
{
	struct shared *sh = element(&shared, 0);
	if (!f || !out || !sh || sh->unstored)
		return 0;
	struct receivers *found = 0;
	if (sh->members) {
		struct flow key = *f;
		if (!(found = bpf_map_lookup_elem(&members, &key))) {
			__builtin_memset(key.source, 0, sizeof(key.source));
			found = bpf_map_lookup_elem(&members, &key);
		}
	}
	if (!found)
		found = &sh->flood;
	// A copy, because the kernel reuses a map element as soon as it is replaced.
	__u32 count = out->count = found->count;
	for (__u32 i = 0; i < MAX_RECEIVERS && i < count; i++)
		out->ports[i] = found->ports[i];
	return count <= MAX_RECEIVERS;
}

// Sends the bare datagram to each receiver but the one that it came from. Returns whether there was any.
__noinline int deliver(struct __sk_buff *skb, struct replication *r, const struct receivers *to, __u32 from_ifindex, int more)
{
	struct shared *sh = element(&shared, 0);
	struct counters *tally = own_counters();
	if (!r || !to || !sh || !tally)
		return 0;
	int wanted = 0;
#pragma nounroll
	for (__u32 n = 1; n <= MAX_RECEIVERS && n <= to->count; n++) {
		__u32 port = to->ports[n - 1];
		struct adjacency *a = adjacency(sh, port);
		if (from_ifindex && a->ifindex == from_ifindex)
			continue;
		wanted = 1;
		if (rewrite(skb, r, port, 0))
			send(skb, tally, r, a, port, n == to->count && !more);
	}
	return wanted;
}
