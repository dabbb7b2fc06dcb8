// The loop guard, which LoopGuard in Go describes. Both work on the same table.
#pragma once

#include "list.h"
#include "rewrite.h"

#define LOOP_REPORT_INTERVAL_NS (10 * 1000000000ULL)

// TTL 1 is never lowered, so there the origin also tells one previous router from another.
static __always_inline __u32 customer_origin(struct __sk_buff *skb, const struct datagram *d)
{
	__u32 origin = skb->ifindex;
	if (unlikely(d->ttl == 1)) {
		__u64 sender = 0;
		bpf_skb_load_bytes(skb, ETH_ALEN, &sender, ETH_ALEN);
		origin = mix(origin, sender) >> 32;
	}
	return FIRST_CUSTOMER_ORIGIN + origin % (FIRST_CUSTOMER_ORIGIN - 1);
}

static __always_inline __u32 core_origin(const struct packet *pkt)
{
	if (likely(pkt->datagram.ttl != 1))
		return 0;
	return (mix(mix(pkt->first_word >> 56, pkt->source[0]), pkt->source[1]) >> 32) % FIRST_CUSTOMER_ORIGIN;
}

// Describes the datagram at an offset as the table stores it. The first one stands for a burst.
static __always_inline __u64 sighting_of(struct __sk_buff *skb, __u32 offset, const struct packet *pkt, __u32 origin)
{
	__u64 words[FINGERPRINT_WORDS] = {}, hash = 0;
	const struct datagram *d = &pkt->datagram;
	// Before Linux 6.8, the verifier learns nothing from a comparison with zero.
	__u32 len = d->len - d->header_len - pkt->excess;
	__u64 last = (len < sizeof(words) ? len : sizeof(words)) - 1;
	barrier_var(last);
	if (likely(last == sizeof(words) - 1))
		load(skb, offset + d->header_len, words, sizeof(words));
	else if (last < sizeof(words))
		bpf_skb_load_bytes(skb, offset + d->header_len, words, last + 1);
	words[0] = (__u32)words[0] | (__u64)d->fragment_word << 32;
	for (int i = 0; i < 4; i++)
		hash = (hash ^ d->flow.source[i] ^ (__u64)d->flow.group[i] << 32) * GOLDEN_RATIO;
	for (int i = 0; i < FINGERPRINT_WORDS; i++)
		hash = (hash ^ words[i]) * GOLDEN_RATIO;
	return hash >> 32 << 32 | (__u64)d->ttl << 2 * SIGHTING_FIELD_BITS | origin << SIGHTING_FIELD_BITS |
	       (bpf_ktime_get_coarse_ns() >> SIGHTING_TICK_SHIFT & SIGHTING_FIELD_MASK);
}

static __always_inline volatile __u64 *sighting_slot(struct shared *sh, __u64 sighting)
{
	return &sh->sightings[sighting >> (64 - SIGHTING_INDEX_BITS)];
}

static __always_inline int has_looped(struct shared *sh, __u64 now)
{
	__u64 before = *sighting_slot(sh, now);
	__u8 ttl = now >> 2 * SIGHTING_FIELD_BITS, ttl_before = before >> 2 * SIGHTING_FIELD_BITS;
	// User space has a finer clock, which may be one tick ahead.
	if (likely((before ^ now) >> 32) || ((now - before + 1) & SIGHTING_FIELD_MASK) > SIGHTING_TICKS)
		return 0;
	return ttl < ttl_before || (ttl == ttl_before && (before ^ now) >> SIGHTING_FIELD_BITS);
}

// Records a datagram from the core, and returns whether it may be delivered.
static __always_inline int may_deliver(struct shared *sh, __u64 now)
{
	volatile __u64 *slot = sighting_slot(sh, now);
	if (likely(!has_looped(sh, now))) {
		*slot = now;
		return 1;
	}
	if (!((*slot ^ now) >> 2 * SIGHTING_FIELD_BITS))
		*slot |= SIGHTING_FIELD_MASK << SIGHTING_FIELD_BITS;
	return 0;
}

// Only user space can log a loop, so it gets one of its datagrams now and then.
static __always_inline int is_loop_to_report(struct shared *sh)
{
	__u64 now = bpf_ktime_get_coarse_ns();
	if (now < sh->next_loop_report)
		return 0;
	sh->next_loop_report = now + LOOP_REPORT_INTERVAL_NS;
	return 1;
}
