// The program of the customer interfaces: the ingress role. It takes no multicast away from the
// host stack, since programs and guests of this machine may be listening on the same device.
#pragma once

#include "away.h"
#include "flows.h"
#include "forwarder.h"
#include "layer3.h"
#include "loops.h"
#include "policer.h"
#include "trees.h"

#define OUTER_HOP_LIMIT 255

// Passes a frame to the host stack, and to user space too.
static __always_inline int share_with_user_space(struct __sk_buff *skb)
{
	skb->mark = PUNT_MARK;
	return TC_ACT_OK;
}

// Does that for a datagram that the later ones of its flow must not overtake.
static __always_inline int share_in_order(struct __sk_buff *skb, const struct flow *f)
{
	start_waiting(flow_stream(f, skb->ifindex, 0), 1);
	return share_with_user_space(skb);
}

static __always_inline int fits_every_port(struct shared *sh, struct packet *pkt, struct cursor at, __u32 count, __u32 path_mtu)
{
#pragma nounroll
	for (__u32 i = 0; i < MAX_COPIES && i < count; i++) {
		struct copy *c = current(&at);
		struct adjacency *a = adjacency(sh, c->port);
		__u32 outer = outer_len(a, c->shape), needed = outer + pkt->payload_len - pkt->excess + a->mtu - a->ingress_mtu;
		if (a->mtu && (needed > a->mtu || (outer && needed > path_mtu)))
			return 0;
		if (unlikely(pkt->excess) && !takes_burst(sh, pkt, c->port, c->shape))
			return 0;
		advance(&at, c->shape & SHAPE_UNITS);
	}
	return 1;
}

// The bytes of a frame that its copies overwrite: its Ethernet header, and its IP header as far
// as the TTL and IPv4's checksum.
struct frame_head {
	struct ethhdr ethernet;
	__u8 ip[12];
} WORD_ALIGNED;

#define FRAME_HEAD_LEN (ETH_HLEN + 12)

// Returns whether it could.
static __always_inline int store_head(struct __sk_buff *skb, const struct packet *pkt, const struct frame_head *head)
{
	__u8 *to = bytes_at(skb, 0, FRAME_HEAD_LEN);
	if (unlikely(!to || pkt->keeps_checksum))
		return !bpf_skb_store_bytes(skb, 0, &head->ethernet, ETH_HLEN, 0) &&
		       !bpf_skb_store_bytes(skb, ETH_HLEN, head->ip, sizeof(head->ip), BPF_F_RECOMPUTE_CSUM);
	copy_words(to, head, FRAME_HEAD_LEN);
	return 1;
}

// Trims Ethernet padding and lowers a TTL above 1. Returns whether it did.
static __always_inline int take_datagram(struct __sk_buff *skb, const struct packet *pkt, struct frame_head head)
{
	const struct datagram *d = &pkt->datagram;
	if (ETH_HLEN + d->len != skb->len && bpf_skb_change_tail(skb, ETH_HLEN + d->len, 0))
		return 0;
	if (d->ttl == 1)
		return 1;
	if (d->is_ipv4) {
		// TTL and checksum change by opposite amounts (RFC 1141).
		__be16 *checksum = (__be16 *)&head.ip[__builtin_offsetof(struct iphdr, check)];
		__u32 sum = bpf_ntohs(*checksum) + 0x100;
		*checksum = bpf_htons(sum + (sum >= 0xffff));
		head.ip[__builtin_offsetof(struct iphdr, ttl)]--;
	} else {
		head.ip[__builtin_offsetof(struct ipv6hdr, hop_limit)]--;
	}
	return store_head(skb, pkt, &head);
}

// Checks that the kernel can deliver a datagram to this node's own hosts. If so, it saves the frame's head,
// readies the datagram, counts it and returns 1.
__noinline int admit(struct __sk_buff *skb, struct packet *pkt, struct outgoing *to, struct frame_head *head)
{
	struct shared *sh = element(&shared, 0);
	if (!pkt || !to || !head || !sh || !find_outgoing(sh, &pkt->datagram.flow, to) || (pkt->excess && !outgoing_take_burst(pkt, to)) ||
	    !load(skb, 0, head, FRAME_HEAD_LEN) || !take_datagram(skb, pkt, *head))
		return 0;
	count_flow(pkt, 0);
	return 1;
}

// Makes the frame what it was on arrival, for the host stack. Returns the verdict.
__noinline int restore(struct __sk_buff *skb, struct packet *pkt, const struct frame_head *head)
{
	if (!pkt || !head || (pkt->len != pkt->payload_len && !resize(skb, pkt, pkt->payload_len)) || !store_head(skb, pkt, head))
		return TC_ACT_SHOT;
	return TC_ACT_OK;
}

static __always_inline int enter_tree(struct __sk_buff *skb, struct shared *sh, struct counters *stats, struct packet *pkt,
				      struct outgoing *to, struct cursor *at, __u64 sighting)
{
	struct replication_list *list = current(at);
	struct frame_head head;
	advance(at, RANGE_WORDS);
	if (!fits_every_port(sh, pkt, *at, list->copies, list->path_mtu) || !admit(skb, pkt, to, &head))
		return share_in_order(skb, &pkt->datagram.flow);

	*sighting_slot(sh, sighting) = sighting;
	stats->entered += pkt->datagrams;
	struct traffic *entered = &sh->trees[list->tree];
	__sync_fetch_and_add(&entered->packets, pkt->datagrams);
	__sync_fetch_and_add(&entered->octets, octets_of(pkt, pkt->payload_len));
	if (!deliver(skb, pkt, to, 1) && !list->copies)
		count_drop(pkt, drop_no_receiver);
	send_copies(skb, sh, stats, pkt, at, list->copies);
	return restore(skb, pkt, &head);
}

// Counts a frame that goes no further through the datapath.
static __always_inline int refuse(struct counters *stats, __u32 datagrams, __u32 reason, int verdict)
{
	stats->entered += datagrams;
	count_drops(reason, datagrams);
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

// Passes user space a datagram whose flow has no tree yet, or no election's result.
static __always_inline int wait_in_user_space(struct __sk_buff *skb, struct counters *stats, const struct packet *pkt)
{
	if (!has_room_to_wait(skb))
		return refuse(stats, pkt->datagrams, drop_receive_overflow, LEAVE_ALONE);
	return share_in_order(skb, &pkt->datagram.flow);
}

// A switch may send a router its own frames back, and another router may have its MAC address.
static __always_inline int has_source(struct __sk_buff *skb, const struct mac *mac)
{
	const struct mac *sender = (struct mac *)bytes_at(skb, ETH_ALEN, ETH_ALEN);
	return sender && is_same_mac(sender, mac);
}

// Where the operator has filters, this runs twice. Before them it only marks multicast. What they
// pass on comes here again, from a filter behind theirs. What one of them accepts outright skips
// that filter, and reaches user space by its mark.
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
		return refuse(stats, 1, drop_malformed_packet, TC_ACT_SHOT);
	if (!is_ipv4 && skb->protocol != bpf_htons(ETH_P_IPV6))
		return LEAVE_ALONE;
	__u32 ip_offset = is_layer3(skb, sh) ? 0 : ETH_HLEN;
	__u8 next;
	if (!is_ipv4 && !bpf_skb_load_bytes(skb, ip_offset + __builtin_offsetof(struct ipv6hdr, nexthdr), &next, 1) &&
	    has_mrh(skb, sh, ip_offset + IPV6_LEN, next))
		return refuse(stats, 1, drop_mrh_from_customer, TC_ACT_SHOT);
	if (likely(ip_offset) ? skb->pkt_type != PACKET_MULTICAST : !has_group_address(skb, is_ipv4))
		return LEAVE_ALONE;
	struct customer *device = element(&customers, skb->ifindex);
	if (unlikely(skb->mark == PUNT_MARK)) {
		skb->mark = 0;
	} else if (unlikely(device && device->has_filters)) {
		skb->mark = PUNT_MARK;
		return LEAVE_ALONE;
	}
	if (unlikely(!ip_offset) && !add_ethernet(skb))
		return share_with_user_space(skb);

	struct packet pkt = {.datagrams = 1, .shape = SHAPE_NONE};
	struct datagram *d = &pkt.datagram;
	if (!read_datagram(skb, ETH_HLEN, is_ipv4, d))
		return share_with_user_space(skb);
	if (!group_is_routable(d) || is_membership_report(skb, d))
		return LEAVE_ALONE;
	pkt.keeps_checksum = has_complete_checksum(skb);
	if (unlikely(skb->gso_size) && !read_customer_burst(skb, &pkt))
		return is_over_rate(skb, device, &pkt) ? refuse(stats, pkt.datagrams, drop_sender_rate, LEAVE_ALONE) : share_in_order(skb, &d->flow);

	struct lan *lan = find_lan(sh, skb->ifindex);
	if (lan && is_from_peer(skb, lan)) {
		count_peer_packet(&d->flow, skb->ifindex);
		return refuse(stats, pkt.datagrams, drop_from_lan_peer, LEAVE_ALONE);
	}
	if (unlikely(sh->denials) && boundary_denies(skb->ifindex, SENT_GROUP, d))
		return refuse(stats, pkt.datagrams, drop_boundary, LEAVE_ALONE);
	int offset = find_tree(&d->flow);
	if (offset == NO_TREE)
		return refuse(stats, pkt.datagrams, drop_no_tree, LEAVE_ALONE);
	if (is_over_rate(skb, device, &pkt))
		return refuse(stats, pkt.datagrams, drop_sender_rate, LEAVE_ALONE);
	if ((d->ttl <= 1 && !accepts_ttl(skb->ifindex, d)) || !source_is_routable(d) || skb->vlan_present)
		return share_with_user_space(skb);
	__u64 sighting = sighting_of(skb, ETH_HLEN, &pkt, customer_origin(skb, d));
	if (unlikely(has_looped(sh, sighting) || (device && has_source(skb, &device->mac))))
		return is_loop_to_report(sh) ? share_with_user_space(skb) : refuse(stats, pkt.datagrams, drop_looped, LEAVE_ALONE);

	struct cursor at;
	if (!seek(&at, offset))
		return wait_in_user_space(skb, stats, &pkt);
	int verdict = lan ? lan_verdict(lan, &d->flow, skb->ifindex, 0) : LAN_FORWARD;
	if (verdict != LAN_FORWARD)
		return verdict == LAN_STANDBY ? refuse(stats, pkt.datagrams, drop_lan_standby, LEAVE_ALONE) : wait_in_user_space(skb, stats, &pkt);
	struct workspace *w;
	if ((unlikely(sh->backlogs_until) && must_wait(flow_stream(&d->flow, skb->ifindex, 0), 1)) || !(w = take_workspace()))
		return share_with_user_space(skb);
	pkt.len = pkt.payload_len = d->len;
	pkt.first_word = bpf_htonl(6 << 28 | d->traffic_class << 20 | flow_label(&d->flow)) | (__u64)OUTER_HOP_LIMIT << 56;
	copy_words(pkt.source, own_address(sh), sizeof(pkt.source));
	verdict = enter_tree(skb, sh, stats, &pkt, &w->outgoing, &at, sighting);
	give_back(w);
	return verdict;
}
