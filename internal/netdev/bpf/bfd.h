// A kept datapath sends a neighbor's BFD packets back, so that the link stays up for as long as
// it forwards, with or without its daemon. Package bfd has the other end.
#pragma once

#include <linux/udp.h>

#include "lan.h"

#define BFD_PORT 3784
#define BFD_HOP_LIMIT 255
#define BFD_STATE_UP 3
#define BFD_NODE_PREFIX 0x6d72 // of a node's discriminators
#define TC_PRIO_CONTROL 7

enum bfd_flag { BFD_POLL = 0x20, BFD_FINAL = 0x10, BFD_INDEPENDENT = 0x08 };

// A control packet from its IPv6 addresses to its discriminators.
struct bfd_packet {
	__u32 addresses[2][4];
	struct udphdr udp;
	__be16 status; // version, diagnostic, state and flags
	__u8 multiplier, length;
	__be32 discriminators[2];
};

#define BFD_PACKET_OFFSET (ETH_HLEN + __builtin_offsetof(struct ipv6hdr, saddr))

// Swaps the two ends of the frame, and sets its status. A swap leaves every checksum as it is.
static __always_inline int turn_around(struct __sk_buff *skb, struct bfd_packet *p, __be16 status)
{
	struct mac macs[2];
	__be16 before = p->status;
	if (bpf_skb_load_bytes(skb, 0, &macs[1], ETH_ALEN) || bpf_skb_load_bytes(skb, ETH_ALEN, &macs[0], ETH_ALEN) ||
	    bpf_skb_load_bytes(skb, BFD_PACKET_OFFSET, p, sizeof(*p)))
		return 0;
	for (int i = 0; i < 4; i++) {
		__u32 word = p->addresses[0][i];
		p->addresses[0][i] = p->addresses[1][i];
		p->addresses[1][i] = word;
	}
	__be32 mine = p->discriminators[0];
	p->discriminators[0] = p->discriminators[1];
	p->discriminators[1] = mine;
	p->status = status;
	return !bpf_skb_store_bytes(skb, 0, macs, sizeof(macs), 0) && !bpf_skb_store_bytes(skb, BFD_PACKET_OFFSET, p, sizeof(*p), 0) &&
	       !bpf_l4_csum_replace(skb, MRH_OFFSET + __builtin_offsetof(struct udphdr, check), before, status, sizeof(status) | BPF_F_MARK_MANGLED_0);
}

// Answers a packet that says Up between two nodes, and then restores it for the daemon. The
// answer has the flag "control plane independent", and so is never answered in turn.
__noinline int reflect_bfd(struct __sk_buff *skb)
{
	struct bfd_packet p;
	if (bpf_skb_load_bytes(skb, BFD_PACKET_OFFSET, &p, sizeof(p)) || p.udp.dest != bpf_htons(BFD_PORT))
		return 0;
	__u16 status = bpf_ntohs(p.status);
	if ((status >> 6 & 3) != BFD_STATE_UP || status & BFD_INDEPENDENT || bpf_ntohl(p.discriminators[0]) >> 16 != BFD_NODE_PREFIX ||
	    bpf_ntohl(p.discriminators[1]) >> 16 != BFD_NODE_PREFIX ||
	    !turn_around(skb, &p, bpf_htons((status & ~(BFD_POLL | BFD_FINAL)) | BFD_INDEPENDENT)))
		return 0;
	skb->priority = TC_PRIO_CONTROL;
	bpf_clone_redirect(skb, skb->ifindex, 0);
	return turn_around(skb, &p, bpf_htons(status));
}
