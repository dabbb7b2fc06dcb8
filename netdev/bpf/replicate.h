// Sending copies. The frame is rewritten in place for each copy, and cloned
// only when a further copy follows, so the last one costs no clone.
#pragma once

#include <linux/pkt_cls.h>

#include "parse.h"

// BPF_F_ADJ_ROOM_DECAP_L3_IPV4 of Linux 6.3, which older headers lack.
#define ADJ_ROOM_DECAP_L3_IPV4 (1ULL << 7)

// An IPv6 header in the widest words there are, since it is written for every copy.
union outer {
	struct ipv6hdr ip;
	__u64 words[IPV6_LEN / 8];
};

struct replication {
	union outer outer;     // as the next copy has it, but for its length and addresses
	__u32 payload_len;     // what follows the MRH
	__u32 outer_len;       // what stands before the payload now
	__u32 skip_ifindex;    // where a customer's datagram came from
	__u32 ready_ifindex;   // where the frame as it stands must go, or 0
	__u32 ready_port;
	__u32 keeps_checksum;  // the device summed the frame, and writes must keep that true
	struct datagram datagram;
};

static __always_inline __u32 outer_len(const struct adjacency *a, __u32 header_len)
{
	return a->encapsulation == ENCAP_BARE ? 0 : IPV6_LEN + header_len;
}

static __always_inline void count_sent(const struct replication *r)
{
	struct traffic *t = element(&sent, r->ready_port);
	if (t) {
		t->packets++;
		t->octets += r->outer_len + r->payload_len;
	}
}

static __always_inline void send_ready(struct __sk_buff *skb, struct replication *r)
{
	if (!r->ready_ifindex)
		return;
	if (bpf_clone_redirect(skb, r->ready_ifindex, 0))
		count_drops(drop_send_failed, 1);
	else
		count_sent(r);
	r->ready_ifindex = 0;
}

static __always_inline int resize(struct __sk_buff *skb, struct replication *r, __u32 len)
{
	__s32 growth = len - r->outer_len;
	__u64 flags = 0;
	if (r->outer_len == 0)
		flags = BPF_F_ADJ_ROOM_ENCAP_L3_IPV6; // lets the device finish an offloaded checksum
	else if (len == 0 && r->datagram.is_ipv4)
		flags = ADJ_ROOM_DECAP_L3_IPV4;
	// A frame that was in a tunnel before is already marked, and refuses the flag.
	if (bpf_skb_adjust_room(skb, growth, BPF_ADJ_ROOM_MAC, flags) &&
	    bpf_skb_adjust_room(skb, growth, BPF_ADJ_ROOM_MAC, 0))
		return 0;
	r->outer_len = len;
	return 1;
}

// Writes whole words into the frame. The helper costs several times as much as the loop.
static __always_inline int write_words(struct __sk_buff *skb, const struct replication *r, const __u32 offset,
				       const __u64 *words, __u64 count, const __u32 max_count)
{
	barrier_var(count);
	if (count == 0 || count > max_count)
		return 0;
	if (r->keeps_checksum)
		return !bpf_skb_store_bytes(skb, offset, words, 8 * count, BPF_F_RECOMPUTE_CSUM);
	__u64 *to = (__u64 *)(frame_start(skb) + offset);
	__u8 *end = frame_end(skb);
	for (__u32 i = 0; i < max_count && i < count; i++) {
		if (!in_frame(to + i, end))
			return 0;
		to[i] = words[i];
	}
	return 1;
}

static __always_inline int write_ethernet(struct __sk_buff *skb, const struct replication *r, const struct adjacency *a)
{
	struct ethhdr *eth = (void *)frame_start(skb);
	if ((__u8 *)(eth + 1) > frame_end(skb))
		return 0;
	__builtin_memcpy(__builtin_assume_aligned(eth, 8), __builtin_assume_aligned(a->destination_mac, 8), 2 * ETH_ALEN);
	eth->h_proto = bpf_htons(ETH_P_IPV6);
	if (a->encapsulation != ENCAP_BARE)
		return 1;

	// RFC 2464, section 7, and RFC 1112, section 6.4.
	__u16 prefix = bpf_htons(0x3333);
	__u32 low = r->datagram.flow.group[3];
	if (r->datagram.is_ipv4) {
		prefix = bpf_htons(0x0100);
		low = (low & bpf_htonl(0x7fffff)) | bpf_htonl(0x5e000000);
		eth->h_proto = bpf_htons(ETH_P_IP);
	}
	*(__u16 *)eth->h_dest = prefix;
	*(__u32 *)(eth->h_dest + 2) = low;
	return 1;
}

static __always_inline int write_outer(struct __sk_buff *skb, const struct replication *r, const struct adjacency *a,
				       __u32 header_len, const __u64 *source)
{
	// The first word is put together in a register: a wide load waits for narrow stores.
	__u64 next = header_len ? IPPROTO_ROUTING : r->datagram.is_ipv4 ? IPPROTO_IPIP : IPPROTO_IPV6;
	__u64 first = (r->outer.words[0] & 0xff000000ffffffff) | next << 48 | (__u64)bpf_htons(header_len + r->payload_len) << 32;
	const __u64 *destination = (const __u64 *)a->address;
	__u64 words[] = {first, source[0], source[1], destination[0], destination[1]};
	if (r->keeps_checksum)
		return !bpf_skb_store_bytes(skb, ETH_HLEN, words, IPV6_LEN, BPF_F_RECOMPUTE_CSUM);
	if (frame_start(skb) + MRH_OFFSET > frame_end(skb))
		return 0;
	__builtin_memcpy(__builtin_assume_aligned(frame_start(skb) + ETH_HLEN, 8), words, IPV6_LEN);
	return 1;
}

// Sends the copy before, and rewrites the frame for a port, all but its MRH.
// Returns whether it did. It is a global function so that it is verified once.
__noinline int next_copy(struct __sk_buff *skb, struct replication *r, __u32 port, __u32 header_len, __u32 own_source)
{
	struct adjacency *a = element(&adjacencies, port);
	struct shared *sh = element(&shared, 0);
	if (!r || !a || !sh)
		return 0;
	__u32 len = outer_len(a, header_len);
	if (a->drop || len + r->payload_len > a->mtu) {
		count_drops(a->drop ?: drop_too_big, 1);
		return 0;
	}
	if (a->ifindex == r->skip_ifindex)
		return 0;

	send_ready(skb, r);
	if ((len != r->outer_len && !resize(skb, r, len)) || !write_ethernet(skb, r, a) ||
	    (len && !write_outer(skb, r, a, header_len, own_source ? (__u64 *)sh->address : &r->outer.words[1]))) {
		count_drops(drop_send_failed, 1);
		return 0;
	}
	r->ready_ifindex = a->ifindex;
	r->ready_port = port;
	return 1;
}

// Sends the last copy, and returns the program's verdict.
static __always_inline int finish(struct replication *r)
{
	struct totals *t = element(&totals, 0);
	if (t)
		t->handled++;
	if (!r->ready_ifindex)
		return TC_ACT_SHOT;
	count_sent(r);
	return bpf_redirect(r->ready_ifindex, 0);
}

static __always_inline struct copy *plan_copy(struct plan *p, __u32 i, const __u32 max_header)
{
	return (void *)(p + 1) + max_header + i * (sizeof(struct copy) + max_header);
}

// Does what next_copy does, for a copy that differs from the frame as it stands
// only in its destination. Most do, so this is the loop that sets the speed.
static __always_inline int next_alike(struct __sk_buff *skb, struct replication *r, __u32 port)
{
	struct adjacency *a = element(&adjacencies, port);
	if (!a || a->drop || a->encapsulation != ENCAP_MRH || r->outer_len + r->payload_len > a->mtu)
		return 0;
	send_ready(skb, r);
	__u8 *frame = frame_start(skb);
	if (frame + MRH_OFFSET > frame_end(skb))
		return 0;
	__builtin_memcpy(__builtin_assume_aligned(frame, 8), __builtin_assume_aligned(a->destination_mac, 8), 2 * ETH_ALEN);
	__builtin_memcpy(__builtin_assume_aligned(frame + MRH_OFFSET - 16, 8), __builtin_assume_aligned(a->address, 8), 16);
	r->ready_ifindex = a->ifindex;
	r->ready_port = port;
	return 1;
}

// Makes the frame one of a plan's copies. Ready says whether it is the one before now.
static __always_inline int send_copy(struct __sk_buff *skb, struct replication *r, struct copy *c, int ready, const __u32 max_header)
{
	if (!(ready && c->like_previous && !r->keeps_checksum && next_alike(skb, r, c->port)) &&
	    !next_copy(skb, r, c->port, 8 * c->units, c->own_source))
		return 0;
	if (!c->units || write_words(skb, r, MRH_OFFSET, (__u64 *)(c + 1), c->units, max_header / 8))
		return 1;
	r->ready_ifindex = 0;
	count_drops(drop_send_failed, 1);
	return 0;
}

// Inlined, the verifier would follow the loop over a header through each turn of
// the loop over copies.
struct medium_copy { struct copy copy; __u8 header[MEDIUM_HEADER]; };
struct long_copy { struct copy copy; __u8 header[LONG_HEADER]; };

__noinline int send_medium_copy(struct __sk_buff *skb, struct replication *r, struct medium_copy *c, int ready)
{
	return r && c && send_copy(skb, r, &c->copy, ready, MEDIUM_HEADER);
}

__noinline int send_long_copy(struct __sk_buff *skb, struct replication *r, struct long_copy *c, int ready)
{
	return r && c && send_copy(skb, r, &c->copy, ready, LONG_HEADER);
}

static __always_inline void send_copies(struct __sk_buff *skb, struct replication *r, struct plan *p,
					const __u32 max_header, const __u32 max_copies)
{
	int ready = 0;
#pragma nounroll
	for (__u32 i = 0; i < max_copies && i < p->copies; i++) {
		void *c = plan_copy(p, i, max_header);
		if (max_header == SMALL_HEADER)
			ready = send_copy(skb, r, c, ready, SMALL_HEADER);
		else if (max_header == MEDIUM_HEADER)
			ready = send_medium_copy(skb, r, c, ready);
		else
			ready = send_long_copy(skb, r, c, ready);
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
		struct flow any = {};
		__builtin_memcpy(any.group, f->group, sizeof(any.group));
		found = bpf_map_lookup_elem(&members, f) ?: bpf_map_lookup_elem(&members, &any);
	}
	if (!found)
		found = &sh->flood;
	// A copy, because the kernel reuses a map element as soon as it is replaced.
	__u32 count = out->count = found->count;
	for (__u32 i = 0; i < MAX_RECEIVERS && i < count; i++)
		out->ports[i] = found->ports[i];
	return count <= MAX_RECEIVERS;
}

__noinline int deliver(struct __sk_buff *skb, struct replication *r, const struct receivers *to)
{
	if (!to)
		return 0;
#pragma nounroll
	for (__u32 i = 0; i < MAX_RECEIVERS && i < to->count; i++)
		next_copy(skb, r, to->ports[i], 0, 0);
	return 0;
}
