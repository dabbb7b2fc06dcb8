// The tc ingress programs. They know no scheme. A header's copies come from its scheme's kernel
// forwarder, or from a replication list that user space stored. Other multicast goes to user space.

#include <linux/if_packet.h>

#include "away.h"
#include "flows.h"
#include "forwarder.h"
#include "trees.h"

#define OUTER_HOP_LIMIT 255
#define LEAVE_ALONE TC_ACT_UNSPEC

// Passes a frame to user space. Marked as meant for another host, it is silently discarded by
// the IP stack, but still reaches the packet sockets.
static __always_inline int punt(struct __sk_buff *skb)
{
	skb->mark = PUNT_MARK;
	bpf_skb_change_type(skb, PACKET_OTHERHOST);
	return TC_ACT_OK;
}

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

// Parses the datagram behind the MRH, and returns whether it is multicast that may leave the
// domain.
__noinline int read_payload(struct __sk_buff *skb, struct packet *pkt)
{
	__u8 next;
	if (!pkt || bpf_skb_load_bytes(skb, MRH_OFFSET, &next, 1) || (next != IPPROTO_IPIP && next != IPPROTO_IPV6))
		return 0;
	struct datagram *d = &pkt->datagram;
	return read_datagram(skb, ETH_HLEN + pkt->len - pkt->payload_len, next == IPPROTO_IPIP, d) && d->len == pkt->payload_len &&
	       group_is_routable(d) && source_is_routable(d);
}

// Handles the uncommon parts of a decision: counts its drops, and finds the outgoing
// interfaces if it delivers here. Returns 0, with nothing counted, if user space must take the
// packet.
static __always_inline int prepare(struct __sk_buff *skb, struct packet *pkt, __u32 flags, __u32 unreachable, struct outgoing *to)
{
	if (flags & LIST_DECAPSULATES && !read_payload(skb, pkt))
		return 0;
	if (flags & LIST_DELIVERS) {
		if (!find_outgoing(&pkt->datagram.flow, to))
			return 0;
		count_flow(&pkt->datagram.flow, 1, pkt->payload_len);
		if (!to->count)
			count_drops(drop_no_receiver, 1);
	}
	if (flags & LIST_DROP_MASK)
		count_drops(flags & LIST_DROP_MASK, 1);
	if (unreachable)
		count_drops(drop_no_nift_entry, unreachable);
	return 1;
}

// Takes a packet that prepare has turned down. It may have reached the end of a backup path.
static __always_inline int unwrap_or_punt(struct __sk_buff *skb, struct packet *pkt, __u32 other_work, __u64 *count)
{
	if (other_work || !unwrap(skb, pkt))
		return punt(skb);
	++*count;
	return pkt->verdict;
}

static __always_inline int is_local(struct shared *sh, const struct ipv6hdr *ip)
{
	const __u64 *to = (const __u64 *)&ip->daddr, *own = own_address(sh);
	if (likely(to[0] == own[0] && to[1] == own[1]))
		return 1;
	return is_link_local(ip->daddr.in6_u.u6_addr32) || bpf_map_lookup_elem(&local_addresses, to);
}

// Starts on a frame that from_core has checked.
static __always_inline void begin_packet(struct __sk_buff *skb, struct packet *pkt, const struct ipv6hdr *ip, __u32 units)
{
	pkt->first_word = *(__u64 *)ip - (1ULL << 56); // lowers the hop limit
	copy_words(pkt->source, &ip->saddr, sizeof(pkt->source));
	pkt->len = skb->len - ETH_HLEN;
	pkt->payload_len = pkt->len - IPV6_LEN - 8 * units;
	pkt->shape = SHAPE_NONE;
	pkt->verdict = TC_ACT_SHOT;
}

__noinline int forward_by_list(struct __sk_buff *skb, struct packet *pkt, struct outgoing *to, __u32 type, __u32 units)
{
	struct shared *sh = element(&shared, 0);
	struct counters *stats = cpu_counters();
	struct cursor at;
	type %= 256;
	if (!pkt || !to || !sh || !stats || !find_decision(skb, sh, sh->seeds[type], units, &at))
		return punt(skb);
	struct replication_list *list = current(&at);
	if (unlikely(!list->used))
		list->used = 1;
	if (unlikely(list->flags | list->unreachable) && !prepare(skb, pkt, list->flags, list->unreachable, to))
		return unwrap_or_punt(skb, pkt, list->copies | list->unreachable, &stats->hits[type]);
	stats->hits[type]++;

	pkt->keeps_checksum = has_complete_checksum(skb);
	advance(&at, units);
	if (likely(list->copies)) {
		reshape(skb, sh, pkt, ((struct copy *)current(&at))->shape);
		send_copies(skb, sh, stats, pkt, &at, list->copies, list->flags & LIST_DELIVERS);
	}
	if (unlikely(list->flags & LIST_DELIVERS))
		deliver(skb, pkt, to, 0, 0);
	return pkt->verdict;
}

// From here to the forwarder and back, nothing else is called: each return costs 1% of a packet's time.
static __always_inline int forward_by_answer(struct __sk_buff *skb, struct packet *pkt, struct workspace *w, __u8 type)
{
	struct shared *sh = element(&shared, 0);
	struct counters *stats = cpu_counters();
	if (!sh || !stats)
		return punt(skb);
	if (unlikely(w->flags | w->decision.unreachable) && !prepare(skb, pkt, w->flags, w->decision.unreachable, &w->outgoing))
		return unwrap_or_punt(skb, pkt, w->decision.copies | w->decision.unreachable, &stats->decided[type]);
	stats->decided[type]++;

	pkt->keeps_checksum = has_complete_checksum(skb);
	send_answer(skb, sh, stats, pkt, w, w->decision.copies, w->flags & (LIST_DELIVERS | LIST_DECAPSULATES));
	if (unlikely(w->flags & LIST_DECAPSULATES))
		send_answer_without_mrh(skb, pkt, w);
	if (unlikely(w->flags & LIST_DELIVERS))
		deliver(skb, pkt, &w->outgoing, 0, 0);
	return pkt->verdict;
}

SEC("tc")
int from_core(struct __sk_buff *skb)
{
	if (unlikely(skb->protocol != bpf_htons(ETH_P_IPV6) || skb->pkt_type != PACKET_HOST || !is_for_this_device(skb)))
		return LEAVE_ALONE;
	make_readable(skb, MRH_OFFSET + 8);
	struct shared *sh = element(&shared, 0);
	struct ipv6hdr *ip = (void *)(frame_start(skb) + ETH_HLEN);
	__u8 *mrh = (__u8 *)(ip + 1);
	if (unlikely(!sh || mrh > frame_end(skb) || is_past_deadline(sh)))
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

	struct workspace *w = element(&workspace, bpf_get_smp_processor_id());
	if (unlikely(!w || w->busy))
		return punt(skb);
	w->busy = 1;
	struct packet pkt; // filled in only as far as it is needed
	begin_packet(skb, &pkt, ip, units);
	__u32 selector = read_once(sh->forwarders[type]);
	int verdict;
	if (!has_forwarders || !selector)
		verdict = forward_by_list(skb, &pkt, &w->outgoing, type, units);
	else if (is_repeat(skb, w, selector, units) || likely(ask_forwarder(skb, w, selector, units)))
		verdict = forward_by_answer(skb, &pkt, w, type);
	else
		verdict = punt(skb);
	w->busy = 0;
	return verdict;
}

static __always_inline int fits_every_port(struct shared *sh, struct packet *pkt, struct cursor at, __u32 count)
{
#pragma nounroll
	for (__u32 i = 0; i < MAX_COPIES && i < count; i++) {
		struct copy *c = current(&at);
		struct adjacency *a = adjacency(sh, c->port);
		if (a->mtu && outer_len(a, c->shape) + pkt->payload_len > a->ingress_mtu)
			return 0;
		advance(&at, c->shape & SHAPE_UNITS);
	}
	return 1;
}

// Trims Ethernet padding and lowers a TTL above 1. Returns whether it did.
__noinline int take_datagram(struct __sk_buff *skb, struct datagram *d)
{
	if (!d || (ETH_HLEN + d->len != skb->len && bpf_skb_change_tail(skb, ETH_HLEN + d->len, 0)))
		return 0;
	if (d->ttl == 1)
		return 1;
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

static __always_inline int enter_tree(struct __sk_buff *skb, struct shared *sh, struct counters *stats, struct packet *pkt,
				    struct outgoing *to, struct cursor *at)
{
	struct replication_list *list = current(at);
	advance(at, RANGE_WORDS);
	if (!fits_every_port(sh, pkt, *at, list->copies) || !take_datagram(skb, &pkt->datagram))
		return punt(skb);

	stats->entered++;
	struct traffic *entered = &sh->trees[list->tree];
	__sync_fetch_and_add(&entered->packets, 1);
	__sync_fetch_and_add(&entered->octets, pkt->payload_len);
	count_flow(&pkt->datagram.flow, 0, pkt->payload_len);
	int wanted = to->count && deliver(skb, pkt, to, skb->ifindex, list->copies);
	if (!wanted && !list->copies)
		count_drops(drop_no_receiver, 1);
	send_copies(skb, sh, stats, pkt, at, list->copies, 0);
	return pkt->verdict;
}

// Counts a frame that goes no further through the datapath.
static __always_inline int refuse(struct counters *stats, __u32 reason, int verdict)
{
	stats->entered++;
	count_drops(reason, 1);
	return verdict;
}

// The IP stack strips any number of VLAN 0 tags, so a second one could hide an MRH from the
// edge filter.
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
	struct counters *stats = cpu_counters();
	int is_ipv4 = skb->protocol == bpf_htons(ETH_P_IP);
	if (!sh || !stats || !is_for_this_device(skb) || is_past_deadline(sh))
		return LEAVE_ALONE;
	if (unlikely(skb->protocol == bpf_htons(ETH_P_HELLO))) {
		hear_hello(skb);
		return LEAVE_ALONE;
	}
	if (has_second_empty_tag(skb))
		return refuse(stats, drop_malformed_packet, TC_ACT_SHOT);
	if (!is_ipv4 && skb->protocol != bpf_htons(ETH_P_IPV6))
		return LEAVE_ALONE;
	__u8 next;
	if (!is_ipv4 && !bpf_skb_load_bytes(skb, ETH_HLEN + __builtin_offsetof(struct ipv6hdr, nexthdr), &next, 1) &&
	    has_mrh(skb, sh, next))
		return refuse(stats, drop_mrh_from_customer, TC_ACT_SHOT);
	if (skb->pkt_type != PACKET_MULTICAST)
		return LEAVE_ALONE;

	struct packet pkt = {.shape = SHAPE_NONE, .verdict = TC_ACT_SHOT};
	struct datagram *d = &pkt.datagram;
	if (!read_datagram(skb, ETH_HLEN, is_ipv4, d))
		return punt(skb);
	if (!group_is_routable(d) || is_membership_report(skb, d))
		return LEAVE_ALONE;

	struct lan *lan = find_lan(sh, skb->ifindex);
	if (lan && is_from_peer(skb, lan))
		return refuse(stats, drop_from_lan_peer, LEAVE_ALONE);

	if (unlikely(sh->denials) && boundary_denies(skb->ifindex, SENT_GROUP, d))
		return refuse(stats, drop_boundary, LEAVE_ALONE);
	int offset = find_tree(&d->flow);
	if (offset == NO_TREE)
		return refuse(stats, drop_no_tree, LEAVE_ALONE); // a program on this machine may want it

	struct cursor at;
	struct outgoing to;
	if (!seek(&at, offset) || (d->ttl <= 1 && !accepts_ttl(skb->ifindex, d)) || !source_is_routable(d) || skb->gso_size ||
	    skb->vlan_present || !find_outgoing(&d->flow, &to))
		return punt(skb);
	int verdict = lan ? lan_verdict(lan, &d->flow, skb->ifindex, 0) : LAN_FORWARD;
	if (verdict != LAN_FORWARD)
		return verdict == LAN_STANDBY ? refuse(stats, drop_lan_standby, LEAVE_ALONE) : punt(skb);
	pkt.len = pkt.payload_len = d->len;
	pkt.first_word = bpf_htonl(6 << 28 | d->traffic_class << 20 | flow_label(&d->flow)) | (__u64)OUTER_HOP_LIMIT << 56;
	copy_words(pkt.source, own_address(sh), sizeof(pkt.source));
	pkt.keeps_checksum = has_complete_checksum(skb);
	return enter_tree(skb, sh, stats, &pkt, &to, &at);
}

// bpf2go exports only types that the object's BTF holds.
const enum lan_limit *keep_lan_limit __attribute__((unused));
const struct lan_flow *keep_lan_flow __attribute__((unused));
const enum forwarder_limit *keep_forwarder_limit __attribute__((unused));
const enum subject *keep_subject __attribute__((unused));
const enum ruling *keep_ruling __attribute__((unused));
const struct flow_count *keep_flow_count __attribute__((unused));
const enum limit *keep_limit __attribute__((unused));
const enum layout *keep_layout __attribute__((unused));
const enum list_flag *keep_list_flag __attribute__((unused));
const enum shape *keep_shape __attribute__((unused));
const enum bucket *keep_bucket __attribute__((unused));
