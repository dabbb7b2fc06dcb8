// The rules of customer devices: their boundaries, and whether they accept TTL 1.
#pragma once

#include "parse.h"

// What a rule is about. The two for sources follow those for groups.
enum subject { SENT_GROUP, SENT_SOURCE, JOINED_GROUP, JOINED_SOURCE, TTL_1 };

enum ruling { NO_RULE, RULE_DENIES, RULE_ALLOWS };

// A rule that denies ends after the subject, so it holds wherever no longer one allows.
struct rule {
	__u32 bits;
	__u32 ifindex;
	__u16 subject;
	__u16 is_ipv4;
	__u32 address[4];
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, 1 << 20); // twice what the model allows, as a Set adds before it deletes
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(key_size, sizeof(struct rule));
	__uint(value_size, 1);
} rules SEC(".maps");

static __always_inline int ruling(__u32 ifindex, __u32 subject, const struct datagram *d, const __u32 *address)
{
	struct rule key = {8 * (sizeof(key) - sizeof(key.bits)), ifindex, subject, d->is_ipv4};
	__builtin_memcpy(key.address, address, sizeof(key.address));
	__u8 *found = bpf_map_lookup_elem(&rules, &key);
	return found ? *found : NO_RULE;
}

// The subject is SENT_GROUP or JOINED_GROUP.
__noinline int boundary_denies(__u32 ifindex, __u32 subject, const struct datagram *d)
{
	return d && (ruling(ifindex, subject, d, d->flow.group) == RULE_DENIES || ruling(ifindex, subject + 1, d, d->flow.source) == RULE_DENIES);
}

__noinline int accepts_ttl(__u32 ifindex, const struct datagram *d)
{
	return d && d->ttl == 1 && ruling(ifindex, TTL_1, d, d->flow.group) == RULE_ALLOWS;
}
