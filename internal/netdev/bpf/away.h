// What a kept datapath does while its daemon is away. It holds no election: it tells its
// peers that it still forwards, and gives way to any of them that claims a flow.
#pragma once

#include "lan.h"

// docs/reference/lans.md describes the hello.
#define ETH_P_HELLO 0x88b5
#define HELLO_MAGIC 0x4d524801
#define MAX_CLAIMS 255
#define CLAIM_DISJOINT 0x80 // in a claim's byte behind the claims

enum hello_flag { HELLO_LEAVING = 2, HELLO_ACKNOWLEDGE = 4, HELLO_AWAY = 8, HELLO_HEARS_BROADCAST = 16 };

// It starts at the source MAC address, which aligns its numbers.
struct hello {
	struct mac from;
	__be16 ethertype;
	__be32 magic;
	__u8 flags, claims;
	struct mac acked_peer;
	__be32 acked_sequence, sequence;
	__u8 address[16];
};

struct claim {
	struct flow flow;
	__u8 outbound, state;
	__be16 rank;
	__be32 egresses[2];
};

static __always_inline int is_past_deadline(struct shared *sh)
{
	__u64 deadline = sh->deadline;
	return unlikely(deadline) && bpf_ktime_get_coarse_ns() > deadline;
}

static __always_inline void stand_by(struct shared *sh, struct lan_flow *own)
{
	if (own->forwards) {
		own->forwards = 0;
		__sync_fetch_and_add(&sh->lan_changes, 1);
	}
}

// Stops forwarding what competes with one of a hello's claims. Only the peer can tell that two
// trees share no egress although their bit sets overlap.
__noinline int yield_to_claim(struct __sk_buff *skb, __u32 index, __u32 claims)
{
	struct shared *sh = element(&shared, 0);
	struct claim c;
	if (!sh || bpf_skb_load_bytes(skb, ETH_ALEN + sizeof(struct hello) + index * sizeof(c), &c, sizeof(c)) || !c.state)
		return 0;
	// Whether the peer takes the flow in or sends it out, the LAN has it.
	struct lan_key key = {c.flow, skb->ifindex, 1};
	struct lan_flow *own = bpf_map_lookup_elem(&lan_flows, &key);
	if (own)
		stand_by(sh, own);
	__u8 detail;
	if (!bpf_skb_load_bytes(skb, ETH_ALEN + sizeof(struct hello) + claims * sizeof(c) + index, &detail, 1) && detail & CLAIM_DISJOINT)
		return 0;
	key.outbound = 0;
	own = bpf_map_lookup_elem(&lan_flows, &key);
	if (own && !c.outbound && own->egresses & ((__u64)bpf_ntohl(c.egresses[0]) << 32 | bpf_ntohl(c.egresses[1])))
		stand_by(sh, own);
	return 0;
}

static __always_inline void close_lan(struct shared *sh, __u32 ifindex)
{
	const struct lan closed = {.closed = 1};
	if (!bpf_map_update_elem(&lans, &ifindex, &closed, BPF_ANY)) {
		__sync_fetch_and_add(&sh->lans, 1);
		__sync_fetch_and_add(&sh->lan_changes, 1);
	}
}

// Sends the frame back as a hello without claims, and then restores it for the packet sockets.
__noinline int answer_hello(struct __sk_buff *skb)
{
	struct customer *own = element(&customers, skb->ifindex);
	struct hello heard;
	if (!own || bpf_skb_load_bytes(skb, ETH_ALEN, &heard, sizeof(heard)))
		return 0;
	struct hello answer = {.from = own->mac, .ethertype = heard.ethertype, .magic = heard.magic, .flags = HELLO_AWAY | HELLO_HEARS_BROADCAST};
	if (heard.flags & HELLO_ACKNOWLEDGE) {
		answer.acked_peer = heard.from;
		answer.acked_sequence = heard.sequence;
	}
	if (bpf_skb_store_bytes(skb, ETH_ALEN, &answer, sizeof(answer), 0))
		return 0;
	bpf_clone_redirect(skb, skb->ifindex, 0);
	return bpf_skb_store_bytes(skb, ETH_ALEN, &heard, sizeof(heard), 0);
}

// Returns the number of claims in a hello that the datapath must answer, or else -1.
__noinline int check_hello(struct __sk_buff *skb)
{
	struct shared *sh = element(&shared, 0);
	struct customer *own = element(&customers, skb->ifindex);
	struct hello h;
	if (!sh || !own || !own->sends_hellos || !sh->deadline || bpf_ktime_get_coarse_ns() <= sh->away_after ||
	    (skb->pkt_type != PACKET_MULTICAST && skb->pkt_type != PACKET_BROADCAST) ||
	    bpf_skb_load_bytes(skb, ETH_ALEN, &h, sizeof(h)) || h.magic != bpf_htonl(HELLO_MAGIC) || h.flags & HELLO_LEAVING ||
	    ETH_ALEN + sizeof(h) + h.claims * sizeof(struct claim) > skb->len)
		return -1;
	if (is_same_mac(&h.from, &own->mac))
		return -1; // reflected by the switch

	// The frames of an unknown router could loop. A closed LAN gets no answers, so its peers take over.
	struct lan *lan = find_lan(sh, skb->ifindex);
	if (lan && lan->closed)
		return -1;
	if (!is_from_peer(skb, lan)) {
		close_lan(sh, skb->ifindex);
		return -1;
	}
	return h.flags & HELLO_AWAY ? -1 : h.claims;
}

// Handles a hello if the daemon's heartbeat is late. Nested, the three steps would need too much stack.
static __always_inline void hear_hello(struct __sk_buff *skb)
{
	int claims = check_hello(skb);
	if (claims < 0)
		return;
#pragma nounroll
	for (int i = 0; i < MAX_CLAIMS && i < claims; i++)
		yield_to_claim(skb, i, claims);
	answer_hello(skb);
}
