// Reading frames. Package packet does the same in user space, and has the last
// word: whatever looks odd here is left to it.
#pragma once

#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>

#include "maps.h"

#define IPV6_LEN 40
#define MRH_OFFSET (ETH_HLEN + IPV6_LEN)
#define MAX_EXTENSION_HEADERS 4
// Headers of up to this many words are read and written without a loop.
#define SHORT_UNITS 6

#define frame_start(skb) ((__u8 *)(long)(skb)->data)
#define frame_end(skb) ((__u8 *)(long)(skb)->data_end)

#define LEAVE_ALONE TC_ACT_UNSPEC

// A frame with a VLAN tag is left alone here. It is seen again, untagged, on the VLAN's own
// device.
static __always_inline int is_for_this_device(struct __sk_buff *skb)
{
	return skb->pkt_type != PACKET_OTHERHOST && !(skb->vlan_present && skb->vlan_tci & 0xfff);
}

// Only a frame with CHECKSUM_COMPLETE accepts an update of its sum.
static __always_inline int has_complete_checksum(struct __sk_buff *skb)
{
	return bpf_csum_update(skb, 0) >= 0;
}

static __always_inline int in_frame(__u64 *word, __u8 *frame_end)
{
	__u8 *end = (__u8 *)(word + 1);
	barrier_var(end); // or clang makes a comparison that the verifier refuses
	return end <= frame_end;
}

// Tells clang that it may move whole words, which it otherwise does byte by byte.
#define copy_words(to, from, len) __builtin_memcpy(__builtin_assume_aligned(to, 8), __builtin_assume_aligned(from, 8), len)
#define WORD_ALIGNED __attribute__((aligned(8)))

// Returns where some bytes of the frame are, or 0 if not all are in its linear part.
static __always_inline __u8 *bytes_at(struct __sk_buff *skb, __u64 offset, const __u32 len)
{
	if (!__builtin_constant_p(offset))
		barrier_var(offset);
	if (unlikely(offset > 0xfff)) // the verifier needs a bound
		return 0;
	__u8 *at = frame_start(skb) + offset, *end = at + len;
	barrier_var(end);
	return likely(end <= frame_end(skb)) ? at : 0;
}

// Copies bytes of the frame to a WORD_ALIGNED place, and returns whether it has them. It
// spares most packets the call of a helper, which takes longer than all the work on its result.
static __always_inline int load(struct __sk_buff *skb, __u32 offset, void *to, const __u32 len)
{
	__u8 *from = bytes_at(skb, offset, len);
	if (unlikely(!from))
		return !bpf_skb_load_bytes(skb, offset, to, len);
	copy_words(to, from, len);
	return 1;
}

// Returns the MRH's words if the header is short, and the frame is long enough
// for a single check to cover any short header.
static __always_inline __u64 *short_header(struct __sk_buff *skb, __u32 units)
{
	__u64 *words = (__u64 *)(frame_start(skb) + MRH_OFFSET);
	return likely(units <= SHORT_UNITS && in_frame(words + SHORT_UNITS - 1, frame_end(skb))) ? words : 0;
}

// Runs a statement for each word i of a short header. From a loop, clang makes twice the branches.
#define EACH_WORD(units, statement)                          \
	do {                                                 \
		{ const int i = 0; statement; }              \
		if ((units) < 2) break;                      \
		{ const int i = 1; statement; }              \
		if ((units) < 3) break;                      \
		{ const int i = 2; statement; }              \
		if ((units) < 4) break;                      \
		{ const int i = 3; statement; }              \
		if ((units) < 5) break;                      \
		{ const int i = 4; statement; }              \
		if ((units) < SHORT_UNITS) break;            \
		{ const int i = SHORT_UNITS - 1; statement; } \
	} while (0)

// As much behind the MRH as short_header and the datagram's own headers take.
#define INNER_HEADERS (8 * SHORT_UNITS + 16)

// Drivers and packet sockets may leave any part of a frame in page fragments, which a program
// cannot reach. This pulls in the MRH and INNER_HEADERS.
__noinline int pull_headers(struct __sk_buff *skb)
{
	__u8 next = 0, units = 0;
	bpf_skb_load_bytes(skb, ETH_HLEN + __builtin_offsetof(struct ipv6hdr, nexthdr), &next, 1);
	__u32 len = MRH_OFFSET;
	if (next == IPPROTO_ROUTING && !bpf_skb_load_bytes(skb, MRH_OFFSET + 1, &units, 1))
		len += 8 * (units + 1) + INNER_HEADERS;
	if (frame_end(skb) - frame_start(skb) < len)
		bpf_skb_pull_data(skb, len < skb->len ? len : skb->len);
	return 0;
}

static __always_inline int needs_pulling(struct __sk_buff *skb)
{
	__u32 linear = frame_end(skb) - frame_start(skb);
	if (likely(linear >= skb->len))
		return 0;
	__u8 *mrh = bytes_at(skb, MRH_OFFSET, 2);
	return !mrh || linear < MRH_OFFSET + 8 * (mrh[1] + 1) + INNER_HEADERS;
}

// Looks for an MRH among an IPv6 packet's leading extension headers, which start at an offset.
static __always_inline int has_mrh(struct __sk_buff *skb, struct shared *sh, __u32 offset, __u8 next)
{
	for (int i = 0; i < MAX_EXTENSION_HEADERS; i++) {
		__u8 header[3];
		if (next != IPPROTO_HOPOPTS && next != IPPROTO_DSTOPTS && next != IPPROTO_ROUTING)
			break;
		if (bpf_skb_load_bytes(skb, offset, header, sizeof(header)))
			break;
		if (next == IPPROTO_ROUTING && sh->seeds[header[2]])
			return 1;
		next = header[0];
		offset += 8 * (header[1] + 1);
	}
	return 0;
}

struct datagram {
	struct flow flow;
	__u32 len;
	__u32 fragment_word; // IPv4's identification, flags and offset
	__u8 header_len;
	__u8 is_ipv4;
	__u8 ttl;
	__u8 traffic_class;
	__u8 protocol;
};

static __always_inline int read_ipv4(struct __sk_buff *skb, __u32 offset, struct datagram *d)
{
	struct iphdr ip WORD_ALIGNED;
	if (!load(skb, offset, &ip, sizeof(ip)) || ip.version != 4 || ip.ihl < 5)
		return 0;
	*d = (struct datagram){
		.flow.source = {0, 0, bpf_htonl(0xffff), ip.saddr},
		.flow.group = {0, 0, bpf_htonl(0xffff), ip.daddr},
		.len = bpf_ntohs(ip.tot_len),
		.fragment_word = ip.id | (__u32)ip.frag_off << 16,
		.header_len = 4 * ip.ihl,
		.is_ipv4 = 1,
		.ttl = ip.ttl,
		.traffic_class = ip.tos,
		.protocol = ip.protocol,
	};
	return d->len >= 4 * ip.ihl;
}

static __always_inline int read_ipv6(struct __sk_buff *skb, __u32 offset, struct datagram *d)
{
	struct ipv6hdr ip WORD_ALIGNED;
	if (!load(skb, offset, &ip, sizeof(ip)) || ip.version != 6)
		return 0;
	*d = (struct datagram){
		.len = IPV6_LEN + bpf_ntohs(ip.payload_len),
		.header_len = IPV6_LEN,
		.ttl = ip.hop_limit,
		.traffic_class = ip.priority << 4 | ip.flow_lbl[0] >> 4,
		.protocol = ip.nexthdr,
	};
	__builtin_memcpy(&d->flow, &ip.saddr, sizeof(d->flow));
	return 1;
}

static __always_inline int read_datagram(struct __sk_buff *skb, __u32 offset, int is_ipv4, struct datagram *d)
{
	int ok = is_ipv4 ? read_ipv4(skb, offset, d) : read_ipv6(skb, offset, d);
	return ok && offset + d->len <= skb->len;
}

static __always_inline int group_is_routable(const struct datagram *d)
{
	if (d->is_ipv4) {
		__u32 group = bpf_ntohl(d->flow.group[3]);
		return group >> 28 == 0xe && group >> 8 != 0xe00000;
	}
	__u32 prefix = bpf_ntohl(d->flow.group[0]);
	return prefix >> 24 == 0xff && (prefix >> 16 & 0xf) > 2;
}

static __always_inline int is_link_local(const __u32 *address)
{
	return bpf_ntohl(address[0]) >> 22 == 0xfe80 >> 6;
}

static __always_inline int source_is_routable(const struct datagram *d)
{
	if (d->is_ipv4) {
		__u32 source = bpf_ntohl(d->flow.source[3]);
		return source >> 24 != 0 && source >> 24 != 127 && source >> 16 != 0xa9fe && source >> 28 < 0xe;
	}
	return d->flow.source[0] && !is_link_local(d->flow.source) && bpf_ntohl(d->flow.source[0]) >> 24 != 0xff;
}

static __always_inline int is_membership_report(struct __sk_buff *skb, const struct datagram *d)
{
	__u8 next;
	if (d->is_ipv4)
		return d->protocol == IPPROTO_IGMP;
	return d->ttl == 1 && d->protocol == IPPROTO_HOPOPTS && d->len > IPV6_LEN &&
	       !bpf_skb_load_bytes(skb, MRH_OFFSET, &next, 1) && next == IPPROTO_ICMPV6;
}

// FNV-1a by words over source and group, folded to 20 bits and never zero.
static __always_inline __u32 flow_label(const struct flow *f)
{
	__u32 h = 2166136261;
	for (int i = 0; i < 4; i++)
		h = (h ^ bpf_ntohl(f->source[i])) * 16777619;
	for (int i = 0; i < 4; i++)
		h = (h ^ bpf_ntohl(f->group[i])) * 16777619;
	return ((h ^ h >> 20) & 0xfffff) ?: 1;
}
