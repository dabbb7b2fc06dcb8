// Devices without an Ethernet header: tun, WireGuard and GRE. A packet that the datapath takes from
// one gets a stand-in header, and Linux removes the header of a copy that is redirected to one.
#pragma once

#include "parse.h"

HASH_MAP(layer3_devices, 4, 1, 2048); // by ifindex; twice the model's, as a Set adds before it deletes

static __always_inline int is_layer3(struct __sk_buff *skb, struct shared *sh)
{
	return unlikely(sh->layer3_devices) && element(&layer3_devices, skb->ifindex);
}

// A layer-3 device gives every packet the type PACKET_HOST.
static __always_inline int has_group_address(struct __sk_buff *skb, int is_ipv4)
{
	__u8 first;
	__u32 offset = is_ipv4 ? __builtin_offsetof(struct iphdr, daddr) : __builtin_offsetof(struct ipv6hdr, daddr);
	return !bpf_skb_load_bytes(skb, offset, &first, 1) && (is_ipv4 ? first >> 4 == 0xe : first == 0xff);
}

// Returns whether it could. The source is made from the IP source, and afpacket.StandInMAC must
// agree with this. Neither the IP stack nor a packet socket will see the header.
__noinline int add_ethernet(struct __sk_buff *skb)
{
	__u32 source[4] = {}, hash = 0;
	if (skb->protocol == bpf_htons(ETH_P_IP))
		bpf_skb_load_bytes(skb, __builtin_offsetof(struct iphdr, saddr), &source[3], 4);
	else
		bpf_skb_load_bytes(skb, __builtin_offsetof(struct ipv6hdr, saddr), source, sizeof(source));
	for (int i = 0; i < 4; i++)
		hash = hash * 0x9e3779b1 + bpf_ntohl(source[i]);
	struct { __be16 prefix, high, low, ethertype; } from = {bpf_htons(0x0200), bpf_htons(hash >> 16), bpf_htons(hash), skb->protocol};
	return !bpf_skb_change_head(skb, ETH_HLEN, 0) && !bpf_skb_store_bytes(skb, ETH_ALEN, &from, sizeof(from), 0);
}
