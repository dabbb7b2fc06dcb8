// Bursts. A sender with UDP_SEGMENT, or receive offload, makes one frame of many UDP datagrams: one
// set of headers, and then their data. Such a frame is replicated whole. Whichever device cannot
// take it so has Linux cut it, which gives each datagram the outer headers too.
#pragma once

#include <linux/errno.h>
#include <linux/udp.h>

#include "rewrite.h"

// Returns whether Linux has marked a frame as being in a tunnel. This request always fails, but
// for a marked frame it fails sooner.
static __always_inline int is_marked_as_tunnel(struct __sk_buff *skb)
{
	return adjust_room(skb, 0, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 | BPF_F_ADJ_ROOM_ENCAP_L2(1)) == -EALREADY;
}

// Returns whether a burst's checksum is left for the device that cuts it. That tells it from one
// that rx-gro-list has made, whose datagrams keep their own headers, out of a program's reach.
static __always_inline int awaits_checksum(struct __sk_buff *skb, const struct packet *pkt, const struct udphdr *udp)
{
	const struct flow *f = &pkt->datagram.flow;
	__u64 sum = bpf_htons(IPPROTO_UDP) + udp->len; // the prefix of an IPv4-mapped address adds nothing
	for (int i = 0; i < 4; i++)
		sum += (__u64)f->source[i] + f->group[i];
	return sum % 0xffff == udp->check % 0xffffU && !pkt->keeps_checksum && bpf_csum_level(skb, BPF_CSUM_LEVEL_QUERY) < 0;
}

// Counts the datagrams of a burst, whose IP header has been read at an offset. Returns 0 if only
// user space can cut it rightly. The count may then be too high.
static __always_inline int read_burst(struct __sk_buff *skb, struct packet *pkt, __u32 offset)
{
	struct udphdr udp WORD_ALIGNED;
	const struct datagram *d = &pkt->datagram;
	__u32 size = skb->gso_size, len = d->len - d->header_len;
	if (len <= sizeof(udp) + size || !load(skb, offset + d->header_len, &udp, sizeof(udp)))
		return 0;
	__u32 data = len - sizeof(udp), datagrams = (data + size - 1) / size;
	pkt->datagrams = datagrams;
	pkt->excess = data - size;
	pkt->shortfall = datagrams * size - data;
	// Before the ingress, the mark means a tunnel of the sender's, in which the data is not ours to cut.
	// In the core, Linux cannot cut a burst without it.
	return d->protocol == IPPROTO_UDP && bpf_ntohs(udp.len) == len && offset + d->len == skb->len &&
	       awaits_checksum(skb, pkt, &udp) && is_marked_as_tunnel(skb) == (offset != ETH_HLEN);
}

__noinline int read_customer_burst(struct __sk_buff *skb, struct packet *pkt)
{
	return pkt && read_burst(skb, pkt, ETH_HLEN);
}

// Does the same for a burst from the core, which may be on a backup path.
__noinline int read_core_burst(struct __sk_buff *skb, struct packet *pkt, __u32 next)
{
	if (!pkt)
		return 0;
	__u32 offset = ETH_HLEN + pkt->len - pkt->payload_len;
	__u8 second[2];
	if (next == IPPROTO_ROUTING && !bpf_skb_load_bytes(skb, offset, second, sizeof(second))) {
		next = second[0];
		offset += 8 * (second[1] + 1);
	}
	return (next == IPPROTO_IPIP || next == IPPROTO_IPV6) && read_datagram(skb, offset, next == IPPROTO_IPIP, &pkt->datagram) &&
	       read_burst(skb, pkt, offset);
}

// Returns whether a burst's copy for a port would fare as its datagrams would one by one. It would
// not if only the last of them fits, for one.
static __always_inline int takes_burst(struct shared *sh, const struct packet *pkt, __u32 port, __u32 shape)
{
	struct adjacency *a = adjacency(sh, port);
	__u32 len = pkt->payload_len + outer_len(a, shape);
	if (unlikely(a->repair)) {
		struct repair *r = &sh->repairs[a->repair % REPAIR_SLOTS];
		len += 8 * r->units;
		a = adjacency(sh, r->port);
	}
	return a->drop || (!a->refuses_bursts && len - pkt->excess <= a->mtu && len <= 0xffff);
}

__noinline int customers_take_burst(const struct packet *pkt, __u64 ports, __u32 first_port)
{
	struct shared *sh = element(&shared, 0);
	if (!pkt || !sh)
		return 0;
#pragma nounroll
	for (__u32 n = 0; n < 64 && ports; n++, ports >>= 1) {
		if (ports & 1 && !takes_burst(sh, pkt, first_port + n, 0))
			return 0;
	}
	return 1;
}

static __always_inline int outgoing_take_burst(const struct packet *pkt, const struct outgoing *to)
{
#pragma nounroll
	for (__u32 word = 0; word < OUTGOING_WORDS && word < to->words; word++) {
		if (!customers_take_burst(pkt, to->ports[word], to->first_port + 64 * word))
			return 0;
	}
	return 1;
}

// User space runs this once, on any IPv4 packet, to learn whether the kernel can remove the mark.
SEC("tc")
int probe_unmarking(struct __sk_buff *skb)
{
	struct shared *sh = element(&shared, 0);
	if (sh && !adjust_room(skb, IPV6_LEN, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6) && is_marked_as_tunnel(skb) &&
	    !adjust_room(skb, -IPV6_LEN, BPF_ADJ_ROOM_MAC, ADJ_ROOM_DECAP_L3_IPV4 | ADJ_ROOM_DECAP_IPXIP6) && !is_marked_as_tunnel(skb))
		sh->unmark_flag = ADJ_ROOM_DECAP_IPXIP6;
	return TC_ACT_OK;
}
