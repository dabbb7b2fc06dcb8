// The tc ingress programs. They know no scheme: they replay the plans that user
// space stored, and hand every other frame of ours to it.

#include <linux/if_packet.h>

#include "replicate.h"

#define OUTER_HOP_LIMIT 255
#define LEAVE_ALONE TC_ACT_UNSPEC
#define NO_PLAN (-2)

// The IP stack discards a frame for another host without a word, but the
// packet sockets still get it.
static __always_inline int punt(struct __sk_buff *skb)
{
	skb->mark = PUNT_MARK;
	bpf_skb_change_type(skb, PACKET_OTHERHOST);
	return TC_ACT_OK;
}

// A tagged frame comes by again, untagged, on its VLAN's own device.
static __always_inline int is_for_this_device(struct __sk_buff *skb)
{
	return skb->pkt_type != PACKET_OTHERHOST && !(skb->vlan_present && skb->vlan_tci & 0xfff);
}

// Only a frame with CHECKSUM_COMPLETE accepts an update of its sum.
static __always_inline int is_summed(struct __sk_buff *skb)
{
	return bpf_csum_update(skb, 0) >= 0;
}

// Tries each plan map in turn, with that map's sizes as constants.
#define WITH_PLAN(key, run, ...)                                                  \
	({                                                                        \
		struct plan *p;                                                   \
		int verdict = NO_PLAN;                                            \
		if ((p = bpf_map_lookup_elem(&small_plans, key)))                 \
			verdict = run(__VA_ARGS__, p, SMALL_HEADER, SMALL_COPIES);   \
		else if ((p = bpf_map_lookup_elem(&medium_plans, key)))           \
			verdict = run(__VA_ARGS__, p, MEDIUM_HEADER, MEDIUM_COPIES); \
		else if ((p = bpf_map_lookup_elem(&long_plans, key)))             \
			verdict = run(__VA_ARGS__, p, LONG_HEADER, LONG_COPIES);     \
		else if ((p = bpf_map_lookup_elem(&wide_plans, key)))             \
			verdict = run(__VA_ARGS__, p, WIDE_HEADER, WIDE_COPIES);     \
		verdict;                                                          \
	})

// hashHeader in Go must agree with this.
__noinline int hash_header(struct __sk_buff *skb, __u32 units, __u64 *hash)
{
	if (!hash)
		return 0;
	__u64 *word = (__u64 *)(frame_start(skb) + MRH_OFFSET), h = *hash;
#pragma nounroll
	for (__u32 i = 0; i < WIDE_HEADER / 8 && i < units; i++, word++) {
		if (!in_frame(word, frame_end(skb)))
			return 0;
		h = (h ^ *word) * 0x9e3779b97f4a7c15;
		h = (h ^ h >> 32) * 0x9e3779b97f4a7c15;
	}
	*hash = h | 1; // the keys of trees are even
	return 1;
}

// The first word holds Hdr Ext Len, so equal words mean equal lengths.
static __always_inline int matches_header(struct __sk_buff *skb, __u32 units, struct plan *p, const __u32 max_header)
{
	__u64 *word = (__u64 *)(frame_start(skb) + MRH_OFFSET), *want = (__u64 *)(p + 1);
#pragma nounroll
	for (__u32 i = 0; i < max_header / 8 && i < units; i++, word++) {
		if (!in_frame(word, frame_end(skb)) || *word != want[i])
			return 0;
	}
	return 1;
}

// Reads the datagram behind the MRH, and returns whether it may be let out.
__noinline int open_packet(struct __sk_buff *skb, struct replication *r)
{
	__u8 next;
	if (!r || bpf_skb_load_bytes(skb, MRH_OFFSET, &next, 1) || (next != IPPROTO_IPIP && next != IPPROTO_IPV6))
		return 0;
	struct datagram *d = &r->datagram;
	return read_datagram(skb, ETH_HLEN + r->outer_len, next == IPPROTO_IPIP, d) && d->len == r->payload_len &&
	       group_is_routable(d) && source_is_routable(d);
}

static __always_inline int run_decision(struct __sk_buff *skb, struct shared *sh, struct replication *r,
					struct receivers *to, struct plan *p, const __u32 max_header, const __u32 max_copies)
{
	struct mark *mark = &sh->marks[p->slot % MAX_DECISIONS];
	if (!mark->live || !matches_header(skb, (r->outer_len - IPV6_LEN) / 8, p, max_header))
		return NO_PLAN;
	if (!mark->used)
		mark->used = 1;
	if (p->flags & PLAN_OPENS && !open_packet(skb, r))
		return NO_PLAN;
	if (p->flags & PLAN_DELIVERS && !find_receivers(&r->datagram.flow, to))
		return NO_PLAN;

	if (p->flags & PLAN_DROP_MASK)
		count_drops(p->flags & PLAN_DROP_MASK, 1);
	if (p->unreachable)
		count_drops(drop_no_nift_entry, p->unreachable);
	send_copies(skb, r, p, max_header, max_copies);
	if (p->flags & PLAN_DELIVERS) {
		if (!to->count)
			count_drops(drop_no_receiver, 1);
		deliver(skb, r, to);
	}
	return finish(r);
}

static __always_inline int is_local(struct shared *sh, __u32 *address)
{
	__u32 *own = sh->address;
	if (!((address[0] ^ own[0]) | (address[1] ^ own[1]) | (address[2] ^ own[2]) | (address[3] ^ own[3])))
		return 1;
	return is_link_local(address) || bpf_map_lookup_elem(&local_addresses, address);
}

SEC("tc")
int from_core(struct __sk_buff *skb)
{
	if (skb->protocol != bpf_htons(ETH_P_IPV6) || skb->pkt_type != PACKET_HOST || !is_for_this_device(skb))
		return LEAVE_ALONE;
	struct shared *sh = element(&shared, 0);
	struct totals *t = element(&totals, 0);
	make_readable(skb, MRH_OFFSET + 8);
	__u8 *mrh = frame_start(skb) + MRH_OFFSET;
	if (!sh || !t || mrh > frame_end(skb))
		return LEAVE_ALONE;
	struct replication r = {};
	__builtin_memcpy(&r.outer, __builtin_assume_aligned(mrh - IPV6_LEN, 8), IPV6_LEN);
	int comes_first = mrh + 8 <= frame_end(skb) && r.outer.ip.nexthdr == IPPROTO_ROUTING && sh->seeds[mrh[2]];
	if (!(comes_first || has_mrh(skb, sh, r.outer.ip.nexthdr)) || !is_local(sh, r.outer.ip.daddr.in6_u.u6_addr32))
		return LEAVE_ALONE;
	if (!comes_first)
		return punt(skb);

	__u32 len = 8 * (mrh[1] + 1), total = bpf_ntohs(r.outer.ip.payload_len);
	__u8 type = mrh[2];
	// No Next Header marks a probe.
	if (mrh[0] == IPPROTO_NONE || len > WIDE_HEADER || len > total || MRH_OFFSET + total != skb->len ||
	    r.outer.ip.version != 6 || r.outer.ip.hop_limit <= 1 || skb->gso_size || skb->vlan_present)
		return punt(skb);

	__u64 key = sh->seeds[type];
	make_readable(skb, MRH_OFFSET + len);
	if (!hash_header(skb, len / 8, &key))
		return punt(skb);
	r.outer.words[0] -= 1ULL << 56; // the hop limit
	r.outer_len = IPV6_LEN + len;
	r.payload_len = total - len;
	r.keeps_checksum = is_summed(skb);
	struct receivers to; // filled in only where it is needed
	int verdict = WITH_PLAN(&key, run_decision, skb, sh, &r, &to);
	if (verdict == NO_PLAN)
		return punt(skb);
	t->hits[type]++;
	return verdict;
}

static __always_inline int fits_every_port(struct replication *r, struct plan *p, const __u32 max_header, const __u32 max_copies)
{
#pragma nounroll
	for (__u32 i = 0; i < max_copies && i < p->copies; i++) {
		struct copy *c = plan_copy(p, i, max_header);
		struct adjacency *a = element(&adjacencies, c->port);
		if (!a || (a->mtu && outer_len(a, 8 * c->units) + r->payload_len > a->mtu))
			return 0;
	}
	return 1;
}

// Trims Ethernet padding and lowers the TTL. Returns whether it did.
__noinline int take_datagram(struct __sk_buff *skb, struct datagram *d)
{
	if (!d || (ETH_HLEN + d->len != skb->len && bpf_skb_change_tail(skb, ETH_HLEN + d->len, 0)))
		return 0;
	if (!d->is_ipv4) {
		__u8 ttl = d->ttl - 1;
		return !bpf_skb_store_bytes(skb, ETH_HLEN + __builtin_offsetof(struct ipv6hdr, hop_limit), &ttl, 1, BPF_F_RECOMPUTE_CSUM);
	}
	// TTL and checksum change by opposite amounts (RFC 1141).
	struct { __u8 ttl, protocol; __be16 checksum; } word;
	const __u32 offset = ETH_HLEN + __builtin_offsetof(struct iphdr, ttl);
	if (bpf_skb_load_bytes(skb, offset, &word, sizeof(word)))
		return 0;
	__u32 sum = bpf_ntohs(word.checksum) + 0x100;
	word.ttl--;
	word.checksum = bpf_htons(sum + (sum >= 0xffff));
	return !bpf_skb_store_bytes(skb, offset, &word, sizeof(word), 0);
}

static __always_inline int run_tree(struct __sk_buff *skb, struct shared *sh, struct replication *r, struct receivers *to,
				    struct flow *matched, struct plan *p, const __u32 max_header, const __u32 max_copies)
{
	// The key was read from an element that a Set may have reused since.
	__u64 *have = (__u64 *)(p + 1), *want = (__u64 *)matched;
	if ((have[0] ^ want[0]) | (have[1] ^ want[1]) | (have[2] ^ want[2]) | (have[3] ^ want[3]))
		return NO_PLAN;
	if (!fits_every_port(r, p, max_header, max_copies) || !take_datagram(skb, &r->datagram))
		return NO_PLAN;

	struct traffic *entered = &sh->trees[p->slot % MAX_TREES];
	__sync_fetch_and_add(&entered->packets, 1);
	__sync_fetch_and_add(&entered->octets, r->payload_len);
	deliver(skb, r, to);
	if (!p->copies && !r->ready_ifindex)
		count_drops(drop_no_receiver, 1);
	send_copies(skb, r, p, max_header, max_copies);
	return finish(r);
}

// Counts a frame that goes no further through the datapath.
static __always_inline int refuse(__u32 reason, int verdict)
{
	struct replication nothing = {};
	count_drops(reason, 1);
	finish(&nothing);
	return verdict;
}

// The stack would strip any number of VLAN 0 tags, and then route what they hid from us.
static __always_inline int has_second_empty_tag(struct __sk_buff *skb)
{
	__be16 tag;
	return (skb->protocol == bpf_htons(ETH_P_8021Q) || skb->protocol == bpf_htons(ETH_P_8021AD)) &&
	       !bpf_skb_load_bytes(skb, ETH_HLEN, &tag, sizeof(tag)) && !(tag & bpf_htons(0xfff));
}

SEC("tc")
int from_customer(struct __sk_buff *skb)
{
	struct shared *sh = element(&shared, 0);
	int is_ipv4 = skb->protocol == bpf_htons(ETH_P_IP);
	if (!sh || !is_for_this_device(skb))
		return LEAVE_ALONE;
	if (has_second_empty_tag(skb))
		return refuse(drop_malformed_packet, TC_ACT_SHOT);
	if (!is_ipv4 && skb->protocol != bpf_htons(ETH_P_IPV6))
		return LEAVE_ALONE;
	__u8 next;
	if (!is_ipv4 && !bpf_skb_load_bytes(skb, ETH_HLEN + __builtin_offsetof(struct ipv6hdr, nexthdr), &next, 1) &&
	    has_mrh(skb, sh, next))
		return refuse(drop_mrh_from_customer, TC_ACT_SHOT);
	if (skb->pkt_type != PACKET_MULTICAST)
		return LEAVE_ALONE;

	struct replication r = {.skip_ifindex = skb->ifindex};
	struct datagram *d = &r.datagram;
	if (!read_datagram(skb, ETH_HLEN, is_ipv4, d))
		return punt(skb);
	if (!group_is_routable(d) || is_membership_report(skb, d))
		return LEAVE_ALONE;

	struct flow matched __attribute__((aligned(8))) = d->flow;
	__u64 *found = bpf_map_lookup_elem(&trees, &matched);
	if (!found) {
		__builtin_memset(matched.source, 0, sizeof(matched.source));
		found = bpf_map_lookup_elem(&trees, &matched);
	}
	if (!found)
		return refuse(drop_no_tree, LEAVE_ALONE); // a program on this machine may want it
	__u64 key = *found;

	struct receivers to;
	if (d->ttl <= 1 || !source_is_routable(d) || skb->gso_size || skb->vlan_present || !find_receivers(&d->flow, &to))
		return punt(skb);
	r.payload_len = d->len;
	*(__be32 *)&r.outer = bpf_htonl(6 << 28 | d->traffic_class << 20 | flow_label(&d->flow));
	r.outer.ip.hop_limit = OUTER_HOP_LIMIT;
	__builtin_memcpy(&r.outer.words[1], (__u64 *)sh->address, 16);
	r.keeps_checksum = is_summed(skb);
	int verdict = WITH_PLAN(&key, run_tree, skb, sh, &r, &to, &matched);
	return verdict == NO_PLAN ? punt(skb) : verdict;
}

// bpf2go exports only types that the object's BTF holds.
const enum limit *keep_limit __attribute__((unused));
const enum plan_size *keep_plan_size __attribute__((unused));
const enum plan_flag *keep_plan_flag __attribute__((unused));
const struct plan *keep_plan __attribute__((unused));
const struct copy *keep_copy __attribute__((unused));
