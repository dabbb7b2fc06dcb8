// The tc ingress programs. They know no scheme: they replay the plans that user
// space stored, and hand every other frame of ours to it.

#include <linux/if_packet.h>

#include "replicate.h"

#define OUTER_HOP_LIMIT 255
#define LEAVE_ALONE TC_ACT_UNSPEC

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

// Reads the datagram behind the MRH, and returns whether it may be let out.
__noinline int open_packet(struct __sk_buff *skb, struct replication *r)
{
	__u8 next;
	if (!r || bpf_skb_load_bytes(skb, MRH_OFFSET, &next, 1) || (next != IPPROTO_IPIP && next != IPPROTO_IPV6))
		return 0;
	struct datagram *d = &r->datagram;
	return read_datagram(skb, ETH_HLEN + r->len - r->payload_len, next == IPPROTO_IPIP, d) && d->len == r->payload_len &&
	       group_is_routable(d) && source_is_routable(d);
}

// Does all that a decision asks besides copies with an MRH, short of delivering.
// Returns 0, with nothing done, if the packet is one for user space.
static __always_inline int prepare(struct __sk_buff *skb, struct replication *r, const struct plan *p, struct receivers *to)
{
	if (p->flags & PLAN_OPENS && !open_packet(skb, r))
		return 0;
	if (p->flags & PLAN_DELIVERS) {
		if (!find_receivers(&r->datagram.flow, to))
			return 0;
		if (!to->count)
			count_drops(drop_no_receiver, 1);
	}
	if (p->flags & PLAN_DROP_MASK)
		count_drops(p->flags & PLAN_DROP_MASK, 1);
	if (p->unreachable)
		count_drops(drop_no_nift_entry, p->unreachable);
	return 1;
}

static __always_inline int is_local(struct shared *sh, const struct ipv6hdr *ip)
{
	const __u64 *to = (const __u64 *)&ip->daddr;
	if (likely(to[0] == sh->address[0] && to[1] == sh->address[1]))
		return 1;
	return is_link_local(ip->daddr.in6_u.u6_addr32) || bpf_map_lookup_elem(&local_addresses, to);
}

SEC("tc")
int from_core(struct __sk_buff *skb)
{
	if (unlikely(skb->protocol != bpf_htons(ETH_P_IPV6) || skb->pkt_type != PACKET_HOST || !is_for_this_device(skb)))
		return LEAVE_ALONE;
	make_readable(skb, MRH_OFFSET + 8);
	struct shared *sh = element(&shared, 0);
	struct counters *tally = own_counters();
	struct ipv6hdr *ip = (void *)(frame_start(skb) + ETH_HLEN);
	__u8 *mrh = (__u8 *)(ip + 1);
	if (unlikely(!sh || !tally || mrh > frame_end(skb)))
		return LEAVE_ALONE;
	if (unlikely(!in_frame((__u64 *)mrh, frame_end(skb)) || ip->nexthdr != IPPROTO_ROUTING || !sh->seeds[mrh[2]]))
		return has_mrh(skb, sh, ip->nexthdr) && is_local(sh, ip) ? punt(skb) : LEAVE_ALONE;
	if (!is_local(sh, ip))
		return LEAVE_ALONE;

	__u32 units = mrh[1] + 1, total = bpf_ntohs(ip->payload_len);
	__u8 type = mrh[2];
	// No Next Header marks a probe.
	if (unlikely(mrh[0] == IPPROTO_NONE || units > MAX_HEADER / 8 || 8 * units > total || MRH_OFFSET + total != skb->len ||
		     ip->version != 6 || ip->hop_limit <= 1 || skb->gso_size || skb->vlan_present))
		return punt(skb);

	// These two are filled in only as far as they are needed.
	struct receivers to;
	struct replication r;
	r.first_word = *(__u64 *)ip - (1ULL << 56); // lowers the hop limit
	copy_words(r.source, &ip->saddr, sizeof(r.source));
	r.len = IPV6_LEN + total;
	r.payload_len = total - 8 * units;
	r.shape = SHAPE_NONE;
	r.verdict = TC_ACT_SHOT;

	struct cursor at;
	if (!find_decision(skb, sh, sh->seeds[type], units, &at))
		return punt(skb);
	struct plan *p = under(&at);
	if (unlikely(!p->used))
		p->used = 1;
	if (unlikely(p->flags | p->unreachable) && !prepare(skb, &r, p, &to))
		return punt(skb);
	tally->hits[type]++;

	r.keeps_checksum = is_summed(skb);
	step(&at, units);
	if (likely(p->copies)) {
		preshape(skb, sh, &r, ((struct copy *)under(&at))->shape);
		send_copies(skb, sh, tally, &r, &at, p->copies, p->flags & PLAN_DELIVERS);
	}
	if (unlikely(p->flags & PLAN_DELIVERS))
		deliver(skb, &r, &to, 0, 0);
	return r.verdict;
}

static __always_inline int fits_every_port(struct shared *sh, struct replication *r, struct cursor at, __u32 count)
{
#pragma nounroll
	for (__u32 i = 0; i < MAX_COPIES && i < count; i++) {
		struct copy *c = under(&at);
		struct adjacency *a = adjacency(sh, c->port);
		if (a->mtu && outer_len(a, c->shape) + r->payload_len > a->mtu)
			return 0;
		step(&at, c->shape & SHAPE_UNITS);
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

static __always_inline int run_tree(struct __sk_buff *skb, struct shared *sh, struct counters *tally, struct replication *r,
				    struct receivers *to, struct flow *matched, struct cursor *at)
{
	// The place was read from an element that a Set may have reused since.
	struct plan *p = under(at);
	__u64 *have = p->match, *want = (__u64 *)matched;
	if ((have[0] ^ want[0]) | (have[1] ^ want[1]) | (have[2] ^ want[2]) | (have[3] ^ want[3]))
		return punt(skb);
	step(at, sizeof(*matched) / 8);
	if (!fits_every_port(sh, r, *at, p->copies) || !take_datagram(skb, &r->datagram))
		return punt(skb);

	tally->entered++;
	struct traffic *entered = &sh->trees[p->tree];
	__sync_fetch_and_add(&entered->packets, 1);
	__sync_fetch_and_add(&entered->octets, r->payload_len);
	int wanted = to->count && deliver(skb, r, to, skb->ifindex, p->copies);
	if (!wanted && !p->copies)
		count_drops(drop_no_receiver, 1);
	send_copies(skb, sh, tally, r, at, p->copies, 0);
	return r->verdict;
}

// Counts a frame that goes no further through the datapath.
static __always_inline int refuse(struct counters *tally, __u32 reason, int verdict)
{
	tally->entered++;
	count_drops(reason, 1);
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
	struct counters *tally = own_counters();
	int is_ipv4 = skb->protocol == bpf_htons(ETH_P_IP);
	if (!sh || !tally || !is_for_this_device(skb))
		return LEAVE_ALONE;
	if (has_second_empty_tag(skb))
		return refuse(tally, drop_malformed_packet, TC_ACT_SHOT);
	if (!is_ipv4 && skb->protocol != bpf_htons(ETH_P_IPV6))
		return LEAVE_ALONE;
	__u8 next;
	if (!is_ipv4 && !bpf_skb_load_bytes(skb, ETH_HLEN + __builtin_offsetof(struct ipv6hdr, nexthdr), &next, 1) &&
	    has_mrh(skb, sh, next))
		return refuse(tally, drop_mrh_from_customer, TC_ACT_SHOT);
	if (skb->pkt_type != PACKET_MULTICAST)
		return LEAVE_ALONE;

	struct replication r = {.shape = SHAPE_NONE, .verdict = TC_ACT_SHOT};
	struct datagram *d = &r.datagram;
	if (!read_datagram(skb, ETH_HLEN, is_ipv4, d))
		return punt(skb);
	if (!group_is_routable(d) || is_membership_report(skb, d))
		return LEAVE_ALONE;

	struct flow matched __attribute__((aligned(8))) = d->flow;
	__u32 *found = bpf_map_lookup_elem(&trees, &matched);
	if (!found) {
		__builtin_memset(matched.source, 0, sizeof(matched.source));
		found = bpf_map_lookup_elem(&trees, &matched);
	}
	if (!found)
		return refuse(tally, drop_no_tree, LEAVE_ALONE); // a program on this machine may want it

	struct cursor at;
	struct receivers to;
	if (!seek(&at, *found) || d->ttl <= 1 || !source_is_routable(d) || skb->gso_size || skb->vlan_present ||
	    !find_receivers(&d->flow, &to))
		return punt(skb);
	r.len = r.payload_len = d->len;
	r.first_word = bpf_htonl(6 << 28 | d->traffic_class << 20 | flow_label(&d->flow)) | (__u64)OUTER_HOP_LIMIT << 56;
	copy_words(r.source, sh->address, sizeof(r.source));
	r.keeps_checksum = is_summed(skb);
	return run_tree(skb, sh, tally, &r, &to, &matched, &at);
}

// bpf2go exports only types that the object's BTF holds.
const enum limit *keep_limit __attribute__((unused));
const enum layout *keep_layout __attribute__((unused));
const enum plan_flag *keep_plan_flag __attribute__((unused));
const enum shape *keep_shape __attribute__((unused));
const enum cell *keep_cell __attribute__((unused));
