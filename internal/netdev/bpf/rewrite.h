// Rewriting the frame in place, for one copy after another.
#pragma once

#include "parse.h"

// BPF_F_ADJ_ROOM_DECAP_L3_IPV4 and _IPV6 of Linux 6.3, which older headers lack.
#define ADJ_ROOM_DECAP_L3_IPV4 (1ULL << 7)
#define ADJ_ROOM_DECAP_L3_IPV6 (1ULL << 8)
// BPF_F_ADJ_ROOM_DECAP_IPXIP6, which removes the mark that encapsulation leaves. Linux 6.12 lacks it.
#define ADJ_ROOM_DECAP_IPXIP6 (1ULL << 12)

// The packet being replicated, and the state of the frame that each copy is written into.
struct packet {
	__u64 first_word;     // of the next copy's IPv6 header, but for its length and Next Header
	__u64 source[2];      // of the copies that do not take this node's
	__u32 payload_len;    // what follows the MRH
	__u32 len;            // of the frame as it stands, from its outermost IP header on
	// The frame may be a burst: see burst.h.
	__u16 datagrams;
	__u16 excess;        // the bytes behind its first datagram
	__u16 shortfall;     // of its last datagram, beside the first
	__u16 shape;         // of the frame as it stands, or SHAPE_NONE if it cannot be patched
	__u8 keeps_checksum; // the device summed the frame, and writes must keep that true
	__u8 verdict;
	struct datagram datagram; // read only for a burst, and for copies without an MRH
};

// Returns how long the packets of a frame are together, if that has a length as it stands.
static __always_inline __u32 octets_of(const struct packet *pkt, __u32 len)
{
	return pkt->datagrams * (len - pkt->excess) - pkt->shortfall;
}

static __always_inline void count_sent(struct counters *stats, const struct packet *pkt, __u32 port)
{
	struct traffic *t = &stats->sent[port % PORT_SLOTS];
	t->packets += pkt->datagrams;
	t->octets += octets_of(pkt, pkt->len);
}

static __always_inline int count_drop(const struct packet *pkt, __u32 reason)
{
	count_drops(reason, pkt->datagrams);
	return 0;
}

// A burst's datagrams keep their size, whatever is put before them.
static __always_inline long adjust_room(struct __sk_buff *skb, __s32 change, __u32 mode, __u64 flags)
{
	return bpf_skb_adjust_room(skb, change, mode, flags | BPF_F_ADJ_ROOM_FIXED_GSO);
}

static __always_inline __u32 outer_len(const struct adjacency *a, __u32 shape)
{
	return a->encapsulation == ENCAP_BARE ? 0 : IPV6_LEN + 8 * (shape & SHAPE_UNITS);
}

// Changes the length of the frame's MRH. In this mode the kernel moves the headers
// before it with a plain loop, and not with a string instruction that is slow to start.
static __always_inline int resize_mrh(struct __sk_buff *skb, struct packet *pkt, __u32 len)
{
	if (adjust_room(skb, len - pkt->len, BPF_ADJ_ROOM_NET, 0))
		return 0;
	pkt->len = len;
	return 1;
}

// Makes room before a bare datagram, and sets skb->protocol to IPv6. Returns 0 or an error.
static __always_inline long add_outer(struct __sk_buff *skb, const struct packet *pkt, __u32 room)
{
	// The flag also lets the device finish an offloaded checksum.
	if (!adjust_room(skb, room, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6))
		return 0;
	// A frame that was in a tunnel before is already marked, and refuses that flag. Then only
	// a decapsulation sets the protocol, so add a word too many and take it off again.
	if (!pkt->datagram.is_ipv4)
		return adjust_room(skb, room, BPF_ADJ_ROOM_MAC, 0);
	return adjust_room(skb, room + 8, BPF_ADJ_ROOM_MAC, 0) ?:
	       adjust_room(skb, -8, BPF_ADJ_ROOM_MAC, ADJ_ROOM_DECAP_L3_IPV6);
}

static __always_inline long remove_outer(struct __sk_buff *skb, const struct packet *pkt)
{
	struct shared *sh = element(&shared, 0);
	// A single datagram keeps the mark, as it may have come with one of its sender's.
	__u64 flags = sh && pkt->excess ? sh->unmark_flag : 0;
	return adjust_room(skb, pkt->payload_len - pkt->len, BPF_ADJ_ROOM_MAC, flags | (pkt->datagram.is_ipv4 ? ADJ_ROOM_DECAP_L3_IPV4 : 0));
}

static __always_inline int resize(struct __sk_buff *skb, struct packet *pkt, __u32 len)
{
	long failed;
	if (pkt->len == pkt->payload_len)
		failed = add_outer(skb, pkt, len - pkt->len);
	else if (len == pkt->payload_len)
		failed = remove_outer(skb, pkt);
	else
		return resize_mrh(skb, pkt, len);
	pkt->len = skb->len - ETH_HLEN; // a failure may have left it at neither length
	return !failed;
}

static __always_inline int write_ethernet(struct __sk_buff *skb, const struct packet *pkt, const struct adjacency *a)
{
	struct ethhdr *eth = (void *)frame_start(skb);
	if ((__u8 *)(eth + 1) > frame_end(skb))
		return 0;
	copy_words(eth, a->destination_mac, 2 * ETH_ALEN);
	eth->h_proto = bpf_htons(ETH_P_IPV6);
	if (a->encapsulation != ENCAP_BARE)
		return 1;

	// RFC 2464, section 7, and RFC 1112, section 6.4.
	__u16 prefix = bpf_htons(0x3333);
	__u32 low = pkt->datagram.flow.group[3];
	if (pkt->datagram.is_ipv4) {
		prefix = bpf_htons(0x0100);
		low = (low & bpf_htonl(0x7fffff)) | bpf_htonl(0x5e000000);
		eth->h_proto = bpf_htons(ETH_P_IP);
	}
	*(__u16 *)eth->h_dest = prefix;
	*(__u32 *)(eth->h_dest + 2) = low;
	return 1;
}

// The first word is put together in a register: a wide load waits for narrow stores.
static __always_inline __u64 first_word(const struct packet *pkt, __u64 next_header)
{
	return (pkt->first_word & 0xff000000ffffffff) | next_header << 48 | (__u64)bpf_htons(pkt->len - IPV6_LEN) << 32;
}

static __always_inline int write_outer(struct __sk_buff *skb, const struct packet *pkt, const struct adjacency *a,
				       const __u64 *source)
{
	__u8 next = a->encapsulation == ENCAP_MRH ? IPPROTO_ROUTING : pkt->datagram.is_ipv4 ? IPPROTO_IPIP : IPPROTO_IPV6;
	__u64 words[] = {first_word(pkt, next), source[0], source[1], a->address[0], a->address[1]};
	if (pkt->keeps_checksum)
		return !bpf_skb_store_bytes(skb, ETH_HLEN, words, IPV6_LEN, BPF_F_RECOMPUTE_CSUM);
	if (frame_start(skb) + MRH_OFFSET > frame_end(skb))
		return 0;
	copy_words(frame_start(skb) + ETH_HLEN, words, IPV6_LEN);
	return 1;
}

static __always_inline int write_header(struct __sk_buff *skb, const struct packet *pkt, const struct copy *c)
{
	// Before Linux 6.8, the verifier learns nothing from a comparison with zero.
	__u64 last = (c->shape & SHAPE_UNITS) - 1;
	barrier_var(last);
	if (last >= MAX_HEADER / 8)
		return 1; // the copy has no header
	if (pkt->keeps_checksum)
		return !bpf_skb_store_bytes(skb, MRH_OFFSET, c->header, 8 * (last + 1), BPF_F_RECOMPUTE_CSUM);
	// The helper costs several times as much as this loop.
	__u64 *to = (__u64 *)(frame_start(skb) + MRH_OFFSET);
	__u8 *end = frame_end(skb);
	for (__u32 i = 0; i < MAX_HEADER / 8 && i <= last; i++) {
		if (!in_frame(to + i, end))
			return 0;
		to[i] = c->header[i];
	}
	return 1;
}

// Makes the frame a copy for a port, or counts why not. Without c, the copy has no MRH.
// It is a global function so that it is verified once. On Linux 6.6, from_customer, deliver and
// this fill the 512 bytes of stack between them, so it can call no other such function.
__noinline int rewrite(struct __sk_buff *skb, struct packet *pkt, const struct adjacency *a, const struct copy *c)
{
	struct shared *sh = element(&shared, 0);
	if (!pkt || !a || !sh)
		return 0;
	__u32 shape = c ? c->shape : 0, outer = outer_len(a, shape), len = outer + pkt->payload_len;
	if (a->drop || len - pkt->excess > a->mtu)
		return count_drop(pkt, a->drop ?: drop_too_big);
	// When a Set changes a link's encapsulation, the port changes a moment before the lists that name it.
	if (!(shape & SHAPE_UNITS) == (a->encapsulation == ENCAP_MRH))
		return count_drop(pkt, drop_link_down);

	pkt->shape = SHAPE_NONE;
	if ((len != pkt->len && !resize(skb, pkt, len)) || !write_ethernet(skb, pkt, a) ||
	    (outer && !write_outer(skb, pkt, a, a->source[0] ? a->source : shape & SHAPE_OWN_SOURCE ? own_address(sh) : pkt->source)) ||
	    (c && !write_header(skb, pkt, c)))
		return count_drop(pkt, drop_send_failed);
	if (!outer)
		pkt->shape = SHAPE_BARE;
	else if (outer > IPV6_LEN && !pkt->keeps_checksum && !a->source[0])
		pkt->shape = shape;
	return 1;
}

// Does what rewrite does, if the frame has the copy's shape, the header is short and
// the port can take it. Most copies are like that, so this sets the speed.
static __always_inline int patch(struct __sk_buff *skb, const struct packet *pkt, const struct adjacency *a, const struct copy *c)
{
	__u32 units = c->shape & SHAPE_UNITS;
	__u64 *words = short_header(skb, units);
	if (unlikely(!words || c->shape != pkt->shape || pkt->len - pkt->excess > a->mrh_mtu))
		return 0;
	copy_words((__u8 *)words - MRH_OFFSET, a->destination_mac, 2 * ETH_ALEN);
	copy_words(words - 2, a->address, sizeof(a->address));
	EACH_WORD(units, words[i] = c->header[i]);
	return 1;
}

// Is patch for a customer port. Its copies differ only in their source MAC address.
static __always_inline int patch_bare(struct __sk_buff *skb, const struct packet *pkt, const struct adjacency *a)
{
	struct ethhdr *eth = (void *)frame_start(skb);
	if (pkt->shape != SHAPE_BARE || unlikely(a->drop || pkt->len - pkt->excess > a->mtu || (__u8 *)(eth + 1) > frame_end(skb)))
		return 0;
	__builtin_memcpy(__builtin_assume_aligned(eth->h_source, 2), __builtin_assume_aligned(a->source_mac, 2), ETH_ALEN);
	return 1;
}

// Gives a frame with an MRH the shape of a copy, if that has one too. It is less work than
// rewrite, as most of the outer header stays.
static __always_inline void reshape(struct __sk_buff *skb, struct shared *sh, struct packet *pkt, __u32 shape)
{
	__u32 units = shape & SHAPE_UNITS, len = IPV6_LEN + 8 * units + pkt->payload_len;
	if (unlikely(!units || pkt->keeps_checksum) || (len != pkt->len && !resize_mrh(skb, pkt, len)))
		return;
	__u64 *outer = (__u64 *)(frame_start(skb) + ETH_HLEN);
	if (unlikely(!in_frame(outer + 2, frame_end(skb))))
		return;
	outer[0] = first_word(pkt, IPPROTO_ROUTING);
	if (shape & SHAPE_OWN_SOURCE)
		copy_words(outer + 1, own_address(sh), sizeof(pkt->source));
	else
		copy_words(outer + 1, pkt->source, sizeof(pkt->source));
	pkt->shape = shape;
}
