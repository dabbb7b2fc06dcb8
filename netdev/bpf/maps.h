// What the program and user space share. bpf2go turns these types into Go.
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/types.h>

#include <bpf/bpf_helpers.h>

enum limit {
	MAX_PORTS = 3072, // links, routed next hops, then customer interfaces
	MAX_RECEIVERS = 64,
	MAX_DECISIONS = 131072,
	MAX_TREES = 65536, // twice the model's, as a Set adds before it deletes
	MAX_DROP_REASONS = 32,
	// Marks the frames that the packet sockets should pick up.
	PUNT_MARK = 0x6d726870,
};

// A plan is a decision or a tree, laid out for replay. Map values have one
// size, so there are four maps; a plan goes into the smallest that holds it.
// Each size fills one of the kernel's allocation classes.
enum plan_size {
	SMALL_HEADER = 48, SMALL_COPIES = 7,
	MEDIUM_HEADER = 104, MEDIUM_COPIES = 16,
	LONG_HEADER = 488, LONG_COPIES = 7,
	WIDE_HEADER = LONG_HEADER, WIDE_COPIES = 64,
};

enum plan_flag {
	PLAN_DELIVERS = 0x40,
	PLAN_OPENS = 0x80, // some copy leaves without its MRH
	PLAN_DROP_MASK = MAX_DROP_REASONS - 1,
};

// A plan is this, then the bytes it must match, then its copies.
struct plan {
	__u32 slot; // in shared.marks for a decision, in shared.trees for a tree
	__u16 unreachable;
	__u8 copies;
	__u8 flags;
};

// A copy is this, then its header.
struct copy {
	__u16 port;
	__u8 units; // the header's length in 8 bytes
	__u8 own_source;
	__u32 like_previous; // in units and own_source, and has a header
};

#define PLAN_BYTES(header, copies) (sizeof(struct plan) + (header) + (copies) * (sizeof(struct copy) + (header)))

// IPv4 addresses are IPv4-mapped. A zero source stands for any.
struct flow {
	__u32 source[4];
	__u32 group[4];
};

enum encapsulation { ENCAP_MRH, ENCAP_BARE, ENCAP_UNICAST };

struct adjacency {
	__u32 address[4];
	__u8 destination_mac[ETH_ALEN];
	__u8 source_mac[ETH_ALEN];
	__u32 ifindex;
	__u32 mtu;
	__u16 encapsulation;
	__u16 drop; // why the port cannot be used, or 0
};

struct receivers {
	__u16 count; // above MAX_RECEIVERS leaves the flow to user space
	__u16 ports[MAX_RECEIVERS];
};

struct traffic {
	__u64 packets;
	__u64 octets;
};

struct totals {
	__u64 handled;
	__u64 drops[MAX_DROP_REASONS];
	__u64 hits[256]; // by routing type
};

struct mark {
	__u8 live; // cleared by user space, ahead of deleting the plan
	__u8 used; // set on each hit, cleared by the eviction clock
};

// User space maps this into its memory, so changing it needs no system call.
struct shared {
	// Seeds the hash of each routing type; 0 where the type is no MRH. A new
	// seed forgets all of a scheme's decisions at once.
	__u64 seeds[256];
	struct traffic trees[MAX_TREES];
	struct mark marks[MAX_DECISIONS];
	__u32 address[4];
	__u32 members;  // flows that somebody joined
	__u32 unstored; // those of them that the members map had no room for
	struct receivers flood; // for flows that nobody joined
};

#define ARRAY_MAP(name, kind, value_type, entries, flags) \
	struct {                                          \
		__uint(type, kind);                       \
		__uint(max_entries, entries);             \
		__uint(map_flags, flags);                 \
		__type(key, __u32);                       \
		__type(value, value_type);                \
	} name SEC(".maps")

#define HASH_MAP(name, key_bytes, value_bytes, entries) \
	struct {                                        \
		__uint(type, BPF_MAP_TYPE_HASH);        \
		__uint(max_entries, entries);           \
		__uint(map_flags, BPF_F_NO_PREALLOC);   \
		__uint(key_size, key_bytes);            \
		__uint(value_size, value_bytes);        \
	} name SEC(".maps")

ARRAY_MAP(shared, BPF_MAP_TYPE_ARRAY, struct shared, 1, BPF_F_MMAPABLE);
ARRAY_MAP(adjacencies, BPF_MAP_TYPE_ARRAY, struct adjacency, MAX_PORTS, 0);
ARRAY_MAP(sent, BPF_MAP_TYPE_PERCPU_ARRAY, struct traffic, MAX_PORTS, 0);
ARRAY_MAP(totals, BPF_MAP_TYPE_PERCPU_ARRAY, struct totals, 1, 0);

// Plans, by the hash of their header or by the key in the trees map. Each has
// room for every tree, and what is left bounds its decisions.
HASH_MAP(small_plans, 8, PLAN_BYTES(SMALL_HEADER, SMALL_COPIES), MAX_TREES + MAX_DECISIONS);
HASH_MAP(medium_plans, 8, PLAN_BYTES(MEDIUM_HEADER, MEDIUM_COPIES), MAX_TREES + 32768);
HASH_MAP(long_plans, 8, PLAN_BYTES(LONG_HEADER, LONG_COPIES), MAX_TREES + 8192);
HASH_MAP(wide_plans, 8, PLAN_BYTES(WIDE_HEADER, WIDE_COPIES), MAX_TREES + 1024);

HASH_MAP(trees, sizeof(struct flow), 8, MAX_TREES);
HASH_MAP(members, sizeof(struct flow), sizeof(struct receivers), 65536);
HASH_MAP(local_addresses, 16, 1, 1024);

// User space sets these to the numbers of package fib.
volatile const __u8 drop_malformed_packet;
volatile const __u8 drop_mrh_from_customer;
volatile const __u8 drop_no_tree;
volatile const __u8 drop_no_receiver;
volatile const __u8 drop_no_nift_entry;
volatile const __u8 drop_too_big;
volatile const __u8 drop_send_failed;

static __always_inline void *element(void *array, __u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}

static __always_inline void count_drops(__u32 reason, __u32 n)
{
	struct totals *t = element(&totals, 0);
	if (t)
		t->drops[reason % MAX_DROP_REASONS] += n;
}
