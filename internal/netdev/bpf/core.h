// The program of the core interfaces: the transit and egress roles.
#pragma once

#include "away.h"
#include "bfd.h"
#include "flows.h"
#include "forwarder.h"
#include "layer3.h"
#include "loops.h"

// Passes a frame to user space. Marked as meant for another host, it is silently discarded by
// the IP stack, but still reaches the packet sockets.
static __always_inline int punt(struct __sk_buff *skb)
{
	skb->mark = PUNT_MARK;
	bpf_skb_change_type(skb, PACKET_OTHERHOST);
	return TC_ACT_OK;
}

// Parses the datagram behind the MRH, and returns whether it is multicast that may leave the
// domain.
static __always_inline int read_payload(struct __sk_buff *skb, struct packet *pkt)
{
	__u8 next WORD_ALIGNED;
	if (!load(skb, MRH_OFFSET, &next, 1) || (next != IPPROTO_IPIP && next != IPPROTO_IPV6))
		return 0;
	struct datagram *d = &pkt->datagram;
	return read_datagram(skb, ETH_HLEN + pkt->len - pkt->payload_len, next == IPPROTO_IPIP, d) && d->len == pkt->payload_len &&
	       group_is_routable(d) && source_is_routable(d);
}

// Does that for a packet that the later ones of its flow must not overtake.
static __always_inline int punt_in_order(struct __sk_buff *skb, const struct packet *pkt)
{
	start_waiting(label_stream(pkt->first_word), pkt->datagrams);
	return punt(skb);
}

__noinline int copies_take_burst(const struct packet *pkt, struct workspace *w)
{
	struct shared *sh = element(&shared, 0);
	if (!pkt || !w || !sh)
		return 0;
#pragma nounroll
	for (__u32 n = 0; n < MAX_COPIES && n < w->decision.copies; n++) {
		if (!takes_burst(sh, pkt, answered_copy(w, n)->port, answered_copy(w, n)->shape))
			return 0;
	}
	return 1;
}

// Handles the uncommon parts of a decision: counts its drops, and finds the outgoing
// interfaces if it delivers here. Returns 0, with nothing counted, if user space must take the
// packet.
__noinline int prepare(struct __sk_buff *skb, struct packet *pkt, struct workspace *w)
{
	struct shared *sh = element(&shared, 0);
	if (!pkt || !w || !sh || (pkt->excess && w->decision.copies && !copies_take_burst(pkt, w)) ||
	    (w->flags & LIST_DECAPSULATES && !read_payload(skb, pkt)))
		return 0;
	if (w->flags & LIST_DELIVERS) {
		if (!find_outgoing(sh, &pkt->datagram.flow, &w->outgoing) || (pkt->excess && !outgoing_take_burst(pkt, &w->outgoing)))
			return 0;
		__u64 sighting = sighting_of(skb, ETH_HLEN + pkt->len - pkt->payload_len, pkt, core_origin(pkt));
		if (likely(may_deliver(sh, sighting))) {
			count_flow(pkt, 1);
			if (!w->outgoing.words)
				count_drop(pkt, drop_no_receiver);
		} else if (is_loop_to_report(sh)) {
			return 0;
		} else {
			count_drop(pkt, drop_looped);
			w->outgoing.words = 0;
		}
	}
	if (w->flags & LIST_DROP_MASK)
		count_drop(pkt, w->flags & LIST_DROP_MASK);
	if (w->decision.unreachable)
		count_drops(drop_no_nift_entry, (__u64)w->decision.unreachable * pkt->datagrams);
	return 1;
}

static __always_inline int is_local(struct shared *sh, const struct ipv6hdr *ip)
{
	const __u64 *to = (const __u64 *)&ip->daddr, *own = own_address(sh);
	if (likely(to[0] == own[0] && to[1] == own[1]))
		return 1;
	return is_link_local(ip->daddr.in6_u.u6_addr32) || bpf_map_lookup_elem(&local_addresses, to);
}

// Returns whether a packet from a layer-3 device is one that from_core handles. Others must stay as they are.
__noinline int is_for_datapath(struct __sk_buff *skb)
{
	struct shared *sh = element(&shared, 0);
	struct { struct ipv6hdr ip; struct udphdr udp; } head WORD_ALIGNED;
	if (!sh || bpf_skb_load_bytes(skb, 0, &head, sizeof(head)))
		return 0;
	if (head.ip.nexthdr == IPPROTO_UDP)
		return sh->deadline && head.udp.dest == bpf_htons(BFD_PORT);
	return (has_mrh(skb, sh, IPV6_LEN, head.ip.nexthdr) || is_marker(skb, IPV6_LEN, head.ip.nexthdr)) && is_local(sh, &head.ip);
}

static __always_inline void begin_packet(struct __sk_buff *skb, struct packet *pkt, const struct ipv6hdr *ip, __u32 units)
{
	pkt->first_word = *(__u64 *)ip - (1ULL << 56); // lowers the hop limit
	copy_words(pkt->source, &ip->saddr, sizeof(pkt->source));
	pkt->len = skb->len - ETH_HLEN;
	pkt->payload_len = pkt->len - IPV6_LEN - 8 * units;
	pkt->datagrams = 1;
	pkt->excess = pkt->shortfall = 0;
	pkt->shape = SHAPE_NONE;
	pkt->verdict = TC_ACT_SHOT;
	pkt->keeps_checksum = has_complete_checksum(skb);
}

__noinline int copy_long_header(struct copy *to, const struct copy *from)
{
	if (!to || !from)
		return 0;
	for (__u32 i = SHORT_UNITS; i < MAX_HEADER / 8 && i < (from->shape & SHAPE_UNITS); i++)
		to->header[i] = from->header[i];
	return 0;
}

// Fills the workspace with the decision that user space has stored for the frame's header, as a
// forwarder would. Returns 0 if user space must take the packet.
__noinline int load_decision(struct __sk_buff *skb, struct workspace *w, __u32 type, __u32 units)
{
	struct shared *sh = element(&shared, 0);
	struct cursor at;
	if (!w || !sh)
		return 0;
	__u64 hash = sh->seeds[type % 256];
	if (!hash_header(skb, units, &hash) || !find_decision(skb, sh, hash, units, &at)) {
		start_waiting(hash >> 32, 1);
		return 0;
	}
	if (unlikely(sh->backlogs_until) && must_wait(hash >> 32, 1))
		return 0;
	struct replication_list *list = current(&at);
	if (unlikely(!list->used))
		list->used = 1;
	w->selector = 0;
	w->flags = list->flags;
	w->decision.unreachable = list->unreachable;
	w->decision.copies = list->copies;
	advance(&at, units);
#pragma nounroll
	for (__u32 n = 0; n < MAX_COPIES && n < list->copies; n++) {
		struct copy *from = current(&at), *to = answered_copy(w, n);
		__builtin_memcpy(to, from, 8 + 8 * SHORT_UNITS);
		if (unlikely((from->shape & SHAPE_UNITS) > SHORT_UNITS))
			copy_long_header(to, from);
		advance(&at, from->shape & SHAPE_UNITS);
	}
	return 1;
}

// Carries out the workspace's decision, and adds the packet to a count if it does. From here to
// the forwarder and back, nothing else is called: each return costs 1% of a packet's time.
static __always_inline int forward(struct __sk_buff *skb, struct shared *sh, struct counters *stats, struct packet *pkt,
				   struct workspace *w, __u64 *count)
{
	if (unlikely(w->flags | w->decision.unreachable | pkt->excess) && !prepare(skb, pkt, w)) {
		// It may have reached the end of a backup path.
		if (w->decision.copies | w->decision.unreachable || !(w->flags & LIST_DELIVERS) || !unwrap(skb, pkt))
			return punt_in_order(skb, pkt);
		*count += pkt->datagrams;
		return pkt->verdict;
	}
	*count += pkt->datagrams;

	send_answer(skb, sh, stats, pkt, w, w->decision.copies, w->flags & (LIST_DELIVERS | LIST_DECAPSULATES));
	if (unlikely(w->flags & LIST_DECAPSULATES && w->decision.copies))
		send_answer_without_mrh(skb, pkt, w);
	if (unlikely(w->flags & LIST_DELIVERS))
		deliver(skb, pkt, &w->outgoing, 0);
	return pkt->verdict;
}

SEC("tc")
int from_core(struct __sk_buff *skb)
{
	if (unlikely(skb->protocol != bpf_htons(ETH_P_IPV6) || skb->pkt_type != PACKET_HOST || !is_for_this_device(skb)))
		return LEAVE_ALONE;
	struct shared *sh = element(&shared, 0);
	if (unlikely(!sh || is_past_deadline(sh)) || (is_layer3(skb, sh) && !(is_for_datapath(skb) && add_ethernet(skb))))
		return LEAVE_ALONE;
	if (needs_pulling(skb))
		pull_headers(skb);
	barrier(); // or clang reuses the frame's end as a 32-bit number, which the verifier refuses
	struct ipv6hdr *ip = (void *)(frame_start(skb) + ETH_HLEN);
	__u8 *mrh = (__u8 *)(ip + 1);
	if (unlikely(mrh > frame_end(skb)))
		return LEAVE_ALONE;
	if (unlikely(!in_frame((__u64 *)mrh, frame_end(skb)) || ip->nexthdr != IPPROTO_ROUTING || !sh->seeds[mrh[2]])) {
		if (ip->nexthdr == IPPROTO_UDP && ip->hop_limit == BFD_HOP_LIMIT && sh->deadline) {
			reflect_bfd(skb);
			return LEAVE_ALONE;
		}
		if (is_marker(skb, MRH_OFFSET, ip->nexthdr) && is_local(sh, ip)) {
			stamp_marker(skb, find_upstream(skb, sh));
			return punt(skb);
		}
		return has_mrh(skb, sh, MRH_OFFSET, ip->nexthdr) && is_local(sh, ip) ? punt(skb) : LEAVE_ALONE;
	}
	if (!is_local(sh, ip))
		return LEAVE_ALONE;

	__u32 units = mrh[1] + 1, total = bpf_ntohs(ip->payload_len);
	__u8 next = mrh[0], type = mrh[2];
	// No Next Header marks a probe.
	int is_unusual = next == IPPROTO_NONE || units > MAX_HEADER / 8 || 8 * units > total || MRH_OFFSET + total != skb->len ||
			 ip->version != 6 || ip->hop_limit <= 1 || skb->vlan_present;
	struct packet pkt; // filled in only as far as it is needed
	begin_packet(skb, &pkt, ip, units);
	int must_be_cut = unlikely(skb->gso_size) && !read_core_burst(skb, &pkt, next);
	count_received(skb, sh, pkt.datagrams);
	if (unlikely(is_unusual))
		return punt(skb);
	if (unlikely(must_be_cut))
		return punt_in_order(skb, &pkt);
	struct counters *stats = cpu_counters();
	struct workspace *w;
	if ((unlikely(sh->backlogs_until) && must_wait(label_stream(pkt.first_word), pkt.datagrams)) || unlikely(!stats || !(w = take_workspace())))
		return punt(skb);
	__u32 selector = has_forwarders ? read_once(sh->forwarders[type]) : 0;
	int decided = selector ? is_repeat(skb, w, selector, units) || ask_forwarder(skb, w, selector, units) : load_decision(skb, w, type, units);
	int verdict;
	if (likely(decided))
		verdict = forward(skb, sh, stats, &pkt, w, selector ? &stats->decided[type] : &stats->hits[type]);
	else // a fragment's header is not that of its flow's whole packets, which may have a decision
		verdict = next == IPPROTO_FRAGMENT ? punt_in_order(skb, &pkt) : punt(skb);
	give_back(w);
	return verdict;
}
