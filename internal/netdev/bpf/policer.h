// Holding each sender to its device's rate. A sender's state is one time: when its datagrams so far
// would have been sent at that rate. It may be ahead of the clock by one burst.
#pragma once

#include "lan.h"
#include "rewrite.h"

struct policed_sender {
	__u32 source[4];
	__u32 ifindex;
};

// A sender that is forgotten gains one burst.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_POLICED_SENDERS);
	__uint(key_size, sizeof(struct policed_sender));
	__uint(value_size, sizeof(__u64));
} senders SEC(".maps");

// Charges some octets to a flow's source, unless that is over a rate in bits per second.
__noinline int exceeds_rate(const struct flow *f, __u32 ifindex, __u32 octets, __u64 rate)
{
	if (!f)
		return 0;
	struct policed_sender key = {{f->source[0], f->source[1], f->source[2], f->source[3]}, ifindex};
	__u64 now = bpf_ktime_get_coarse_ns(), lasts = octets * 8000000000ULL / rate, afresh = now + lasts;
	__u64 *paid_until = bpf_map_lookup_elem(&senders, &key);
	if (!paid_until)
		bpf_map_update_elem(&senders, &key, &afresh, BPF_NOEXIST);
	else if (*paid_until > now + SENDER_BURST_NS)
		return 1;
	else if (*paid_until < now)
		*paid_until = afresh;
	else
		__sync_fetch_and_add(paid_until, lasts);
	return 0;
}

static __always_inline int is_over_rate(struct __sk_buff *skb, const struct customer *device, const struct packet *pkt)
{
	return device && unlikely(device->sender_rate) &&
	       exceeds_rate(&pkt->datagram.flow, skb->ifindex, octets_of(pkt, pkt->datagram.len), device->sender_rate);
}
