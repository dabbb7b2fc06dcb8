// Customer LANs that other routers share. User space holds the elections, and
// stores here whose frames to ignore and which flows this router forwards.
#pragma once

#include "backlog.h"

enum lan_limit { MAX_LAN_PEERS = 8 };

struct mac {
	__u16 words[ETH_ALEN / 2];
};

static __always_inline int is_same_mac(const struct mac *a, const struct mac *b)
{
	return a->words[0] == b->words[0] && a->words[1] == b->words[1] && a->words[2] == b->words[2];
}

struct customer {
	struct mac mac;
	__u8 sends_hellos;
	__u8 has_filters; // of the operator's, at its tc ingress
	__u64 sender_rate; // in bits per second, or 0
};

HASH_MAP(customers, 4, sizeof(struct customer), 2048); // by ifindex; twice the model's, as a Set adds before it deletes

struct lan {
	__u32 peers;
	__u8 peer_macs[MAX_LAN_PEERS][ETH_ALEN];
	__u32 closed; // in both directions, by the program itself
};

struct lan_key {
	struct flow flow;
	__u32 ifindex;
	__u32 outbound;
};

struct lan_flow {
	__u64 packets; // not exact: it only has to change while packets come
	__u64 peer_packets; // of an outbound flow: those that peers put on the LAN
	__u64 forwards;
	__u64 egresses; // of an inbound flow, as in its claim
};

HASH_MAP(lans, 4, sizeof(struct lan), 1024); // by ifindex, where there are elections
HASH_MAP(lan_flows, sizeof(struct lan_key), sizeof(struct lan_flow), 131072);

enum lan_verdict { LAN_FORWARD, LAN_STANDBY, LAN_UNDECIDED };

static __always_inline struct lan *find_lan(struct shared *sh, __u32 ifindex)
{
	return unlikely(sh->lans) ? element(&lans, ifindex) : 0;
}

__noinline int is_from_peer(struct __sk_buff *skb, const struct lan *lan)
{
	struct mac sender;
	if (!lan || bpf_skb_load_bytes(skb, ETH_ALEN, &sender, ETH_ALEN))
		return 0;
	for (__u32 i = 0; i < MAX_LAN_PEERS && i < lan->peers; i++) {
		if (is_same_mac((const struct mac *)lan->peer_macs[i], &sender))
			return 1;
	}
	return 0;
}

__noinline int count_peer_packet(const struct flow *flow, __u32 ifindex)
{
	if (!flow)
		return 0;
	struct lan_key key = {*flow, ifindex, 1};
	struct lan_flow *found = bpf_map_lookup_elem(&lan_flows, &key);
	if (found)
		found->peer_packets++;
	return 0;
}

// Returns an enum lan_verdict, for a LAN that has elections.
__noinline int lan_verdict(const struct lan *lan, const struct flow *flow, __u32 ifindex, __u32 outbound)
{
	if (!lan || !flow)
		return LAN_UNDECIDED;
	if (lan->closed)
		return LAN_STANDBY;
	struct lan_key key = {*flow, ifindex, outbound};
	struct lan_flow *found = bpf_map_lookup_elem(&lan_flows, &key);
	if (!found)
		return LAN_UNDECIDED;
	found->packets++;
	return found->forwards ? LAN_FORWARD : LAN_STANDBY;
}
