// Explicit Congestion Notification at the end of a tunnel (RFC 6040, section 4.2).
#pragma once

#include "rewrite.h"

enum ecn { NOT_ECT, ECT_1, ECT_0, CE, ECN_MASK = 3 };

// Returns the ECN field in the first word of an IPv6 header.
static __always_inline __u32 ecn_of(__u64 first_word)
{
	return bpf_ntohs((__u16)first_word) >> 4 & ECN_MASK;
}

// Writes the ECN field of the datagram at an offset. Returns 0 or an error.
static __always_inline int write_ecn(struct __sk_buff *skb, __u32 offset, int is_ipv4, __u32 ecn)
{
	__be16 words[6]; // up to IPv4's checksum
	if (bpf_skb_load_bytes(skb, offset, words, sizeof(words)))
		return -1;
	__u32 shift = is_ipv4 ? 0 : 4;
	__u16 before = bpf_ntohs(words[0]), after = (before & ~(ECN_MASK << shift)) | ecn << shift;
	words[0] = bpf_htons(after);
	if (is_ipv4) { // RFC 1624, equation 3
		__u32 sum = (__u16)~bpf_ntohs(words[5]) + (__u16)~before + after;
		sum = (sum & 0xffff) + (sum >> 16);
		words[5] = bpf_htons(~(sum + (sum >> 16)));
	}
	return bpf_skb_store_bytes(skb, offset, words, sizeof(words), BPF_F_RECOMPUTE_CSUM);
}

// Moves an outer mark of ECT_1 or CE to the datagram, or counts why a copy must be dropped.
__noinline int move_mark(struct __sk_buff *skb, struct packet *pkt)
{
	if (!pkt)
		return 0;
	struct datagram *d = &pkt->datagram;
	__u32 outer = ecn_of(pkt->first_word), inner = d->traffic_class & ECN_MASK;
	if (inner == NOT_ECT && outer == CE)
		return count_drop(pkt, drop_congestion);
	if (inner == NOT_ECT || inner == CE || inner == outer)
		return 1;
	if (write_ecn(skb, ETH_HLEN + pkt->len - pkt->payload_len, d->is_ipv4, outer))
		return count_drop(pkt, drop_send_failed);
	d->traffic_class ^= inner ^ outer;
	return 1;
}

// Readies the datagram for a copy without an MRH, and returns whether that may be sent. The
// datagram changes for good, which is safe because such copies come last in a decision's list.
// In a tree's they may not, but at an ingress both headers have the same ECN field.
static __always_inline int decapsulate_ecn(struct __sk_buff *skb, struct packet *pkt)
{
	return likely(!(ecn_of(pkt->first_word) & ECT_1)) || move_mark(skb, pkt); // CE has that bit too
}
