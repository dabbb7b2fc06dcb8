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
static __always_inline int prepare(struct __sk_buff *skb, struct shared *sh, struct packet *pkt, __u32 flags, __u32 unreachable,
				   struct outgoing *to)
{
	if (flags & LIST_DECAPSULATES && !read_payload(skb, pkt))
		return 0;
	if (flags & LIST_DELIVERS) {
		if (!find_outgoing(&pkt->datagram.flow, to))
			return 0;
		__u64 sighting = sighting_of(skb, ETH_HLEN + pkt->len - pkt->payload_len, &pkt->datagram, core_origin(pkt));
		if (likely(may_deliver(sh, sighting))) {
			count_flow(&pkt->datagram.flow, 1, pkt->payload_len);
			if (!to->count)
				count_drops(drop_no_receiver, 1);
		} else if (is_loop_to_report(sh)) {
			return 0;
		} else {
			count_drops(drop_looped, 1);
			to->count = 0;
		}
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
	if (other_work || !unwrap(skb, pkt)) {
		start_waiting(label_stream(pkt->first_word));
		return punt(skb);
	}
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

// Returns whether a packet from a layer-3 device is one that from_core handles. Others must stay as they are.
__noinline int is_for_datapath(struct __sk_buff *skb)
{
	struct shared *sh = element(&shared, 0);
	struct { struct ipv6hdr ip; struct udphdr udp; } __attribute__((aligned(8))) head;
	if (!sh || bpf_skb_load_bytes(skb, 0, &head, sizeof(head)))
		return 0;
	if (head.ip.nexthdr == IPPROTO_UDP)
		return sh->deadline && head.udp.dest == bpf_htons(BFD_PORT);
	return has_mrh(skb, sh, IPV6_LEN, head.ip.nexthdr) && is_local(sh, &head.ip);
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
	if (!pkt || !to || !sh || !stats)
		return punt(skb);
	__u64 hash = sh->seeds[type];
	if (!hash_header(skb, units, &hash) || !find_decision(skb, sh, hash, units, &at)) {
		start_waiting(hash >> 32);
		return punt(skb);
	}
	if (unlikely(sh->backlogs_until) && must_wait(hash >> 32))
		return punt(skb);
	struct replication_list *list = current(&at);
	if (unlikely(!list->used))
		list->used = 1;
	if (unlikely(list->flags | list->unreachable) && !prepare(skb, sh, pkt, list->flags, list->unreachable, to))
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
	if (unlikely(w->flags | w->decision.unreachable) && !prepare(skb, sh, pkt, w->flags, w->decision.unreachable, &w->outgoing))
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
	struct shared *sh = element(&shared, 0);
	if (unlikely(!sh || is_past_deadline(sh)) || (is_layer3(skb, sh) && !(is_for_datapath(skb) && add_ethernet(skb))))
		return LEAVE_ALONE;
	if (unlikely(frame_end(skb) - frame_start(skb) < skb->len))
		pull_headers(skb);
	struct ipv6hdr *ip = (void *)(frame_start(skb) + ETH_HLEN);
	__u8 *mrh = (__u8 *)(ip + 1);
	if (unlikely(mrh > frame_end(skb)))
		return LEAVE_ALONE;
	if (unlikely(!in_frame((__u64 *)mrh, frame_end(skb)) || ip->nexthdr != IPPROTO_ROUTING || !sh->seeds[mrh[2]])) {
		if (ip->nexthdr == IPPROTO_UDP && ip->hop_limit == BFD_HOP_LIMIT && sh->deadline) {
			reflect_bfd(skb);
			return LEAVE_ALONE;
		}
		return has_mrh(skb, sh, MRH_OFFSET, ip->nexthdr) && is_local(sh, ip) ? punt(skb) : LEAVE_ALONE;
	}
	if (!is_local(sh, ip))
		return LEAVE_ALONE;

	__u32 units = mrh[1] + 1, total = bpf_ntohs(ip->payload_len);
	__u8 type = mrh[2];
	// No Next Header marks a probe.
	if (unlikely(mrh[0] == IPPROTO_NONE || units > MAX_HEADER / 8 || 8 * units > total || MRH_OFFSET + total != skb->len ||
		     ip->version != 6 || ip->hop_limit <= 1 || skb->gso_size || skb->vlan_present))
		return punt(skb);

	struct packet pkt; // filled in only as far as it is needed
	begin_packet(skb, &pkt, ip, units);
	struct workspace *w;
	if ((unlikely(sh->backlogs_until) && must_wait(label_stream(pkt.first_word))) || unlikely(!(w = take_workspace())))
		return punt(skb);
	__u32 selector = read_once(sh->forwarders[type]);
	int verdict;
	if (!has_forwarders || !selector)
		verdict = forward_by_list(skb, &pkt, &w->outgoing, type, units);
	else if (is_repeat(skb, w, selector, units) || likely(ask_forwarder(skb, w, selector, units)))
		verdict = forward_by_answer(skb, &pkt, w, type);
	else
		verdict = punt(skb);
	give_back(w);
	return verdict;
}
