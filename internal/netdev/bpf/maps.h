// What the program and user space share. bpf2go turns these types into Go.
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/types.h>

#include <bpf/bpf_helpers.h>

enum limit {
	PORT_SLOTS = 4096, // above MaxPorts, and a power of two, so that a mask satisfies the verifier
	OWN_PORT = PORT_SLOTS - 1, // its adjacency holds only the node's own address
	ADJACENCY_SLOTS = 2 * PORT_SLOTS,
	LINK_PORTS = 1024,
	REPAIR_SLOTS = 2 * LINK_PORTS,
	MAX_REPAIR_HEADER = 256,
	FLOOD_SLOTS = 16,
	OUTGOING_WORDS = 16, // which span all customer ports
	MAX_HEADER = 488,
	MAX_COPIES = 64,
	MAX_DECISIONS = 131072,
	MAX_TREES = 65536, // twice the model's, as a Set adds before it deletes
	MAX_RANGE_MASKS = 32,
	RANGE_MASK_SLOTS = 16,
	MAX_FLOWS = 32768,
	MAX_FLOWS_OF_SOURCE = 8192,
	SOURCE_HASH_BITS = 12,
	MAX_DROP_REASONS = 32,
	STREAM_BACKLOGS = 16384,
	SENDER_BACKLOGS = 1024,
	MAX_POLICED_SENDERS = 4096,
	SENDER_BURST_NS = 100000000,
	UPSTREAM_SLOTS = 2048,
	UPSTREAM_PROBES = 8, // how far a key may lie behind its own slot
	NO_UPSTREAM = UPSTREAM_SLOTS + UPSTREAM_PROBES,
	// Marks the frames that the packet sockets should pick up.
	PUNT_MARK = 0x6d726870,
};

// Replication lists are stored in chunks, which user space adds as it needs them. An offset is
// in 64-byte cache lines, counted across all chunks.
enum layout {
	LINE_BYTES = 64,
	CHUNK_BYTES = 1 << 20,
	MAX_CHUNKS = 1024,
	INDEX_BITS = 18, // so that the index is at most half full
	MAX_DISTANCE = 128,
};

enum list_flag {
	LIST_DELIVERS = 0x40,
	LIST_DECAPSULATES = 0x80, // some copy leaves without its MRH
	LIST_DROP_MASK = MAX_DROP_REASONS - 1,
};

// The copies to send for one header or one tree. It is stored with only as much of match as
// the header or the range takes, and the copies follow directly.
struct replication_list {
	__u16 tree; // in shared.trees
	union {
		__u16 unreachable; // for a header
		__u16 path_mtu;    // for a tree
	};
	__u8 copies;
	__u8 flags;
	__u8 used; // set on each hit, cleared by the eviction clock
	__u64 match[MAX_HEADER / 8];
};

// The shape of a copy is its header's length in units of 8 bytes, plus these flags. Frames of
// one shape differ only in their addresses and the bytes of their header.
enum shape {
	SHAPE_UNITS = 0xff,
	SHAPE_OWN_SOURCE = 0x100,
	// No copy has these.
	SHAPE_NONE = 0x200,
	SHAPE_BARE = 0x400,
};

// Only as much of header is stored as the shape says.
struct copy {
	__u32 port;
	__u32 shape;
	__u64 header[MAX_HEADER / 8];
};

// The spare bytes at the end let the verifier see that a list or a copy at any offset is in
// bounds.
struct chunk {
	__u8 bytes[CHUNK_BYTES + sizeof(struct copy)];
};

// A bucket of the index is one word. From the top, it holds the low half of a header's hash,
// the offset of its replication list, and how many entries overflowed past this bucket.
enum bucket { BUCKET_HASH_SHIFT = 32, BUCKET_OFFSET_SHIFT = 8, BUCKET_OVERFLOW = 0xff };

// IPv4 addresses are IPv4-mapped. In the members map, a zero source stands for any.
struct flow {
	__u32 source[4];
	__u32 group[4];
};

// The flows of a tree. As a mask, it has ones for the bits that these lengths fix.
struct range {
	struct flow flow;
	__u64 lengths;
};

struct range_masks {
	__u64 count; // above MAX_RANGE_MASKS leaves the shortest prefixes to user space
	struct range masks[MAX_RANGE_MASKS];
};

enum encapsulation { ENCAP_MRH, ENCAP_BARE, ENCAP_UNICAST };

struct adjacency {
	__u64 address[2];
	__u64 source[2]; // of every copy, unless its first word is 0
	__u8 destination_mac[ETH_ALEN];
	__u8 source_mac[ETH_ALEN];
	__u32 ifindex;
	__u16 mtu;
	__u16 mrh_mtu; // 0 unless the port is usable, carries an MRH, has no source and is not being repaired
	__u16 ingress_mtu; // leaves room for a repair header
	__u16 repair; // in shared.repairs, or 0
	__u8 encapsulation;
	__u8 drop; // why the port cannot be used, or 0
	__u8 refuses_bursts;
} __attribute__((aligned(64)));

// The first port of a backup path, and the MRH that leads along it.
struct repair {
	__u32 port;
	__u32 units;
	__u64 header[MAX_REPAIR_HEADER / 8];
};

// A bit for each port from the first on.
struct outgoing {
	__u32 first_port;
	__u32 words; // up to the last that has a port; above OUTGOING_WORDS leaves the flow to user space
	__u64 ports[OUTGOING_WORDS];
};

struct traffic {
	__u64 packets;
	__u64 octets;
};

struct backlog {
	__u32 key;
	__s32 frames;
	__u64 until;
};

// A sighting is one word. From the top, it holds 32 bits of a datagram's fingerprint, its TTL,
// and two fields: where it came from, and when.
enum sighting {
	SIGHTING_INDEX_BITS = 15,
	SIGHTING_FIELD_BITS = 12,
	SIGHTING_FIELD_MASK = (1 << SIGHTING_FIELD_BITS) - 1,
	// Origins below this are in the core. The last is for a datagram that has come from two.
	FIRST_CUSTOMER_ORIGIN = 1 << (SIGHTING_FIELD_BITS - 1),
	SIGHTING_TICK_SHIFT = 26, // from nanoseconds
	SIGHTING_TICKS = 16,      // that a sighting lasts: about a second
	FINGERPRINT_WORDS = 5,
};

// Each CPU has its own. A per-CPU map could not be this large, and would take a look-up for each copy.
struct counters {
	struct traffic sent[PORT_SLOTS];
	__u64 hits[256], decided[256]; // packets by routing type: by a replication list, and by a forwarder
	__u64 drops[MAX_DROP_REASONS];
	__u64 repaired[LINK_PORTS];
	__u64 refused[PORT_SLOTS]; // copies that a port's device did not take
	__u64 received[NO_UPSTREAM]; // MRH packets, by their place in shared.upstreams
	__u64 entered; // frames from customers, forwarded or refused
	__u64 unlisted; // datagrams whose flow had no room to be counted
} __attribute__((aligned(64))); // so that no two CPUs share a cache line

// User space maps this into its memory, so changing it needs no system call. What is longer
// than a word is never changed in place: user space fills a slot that no program can be
// reading, and then stores that slot's number.
struct shared {
	__u32 adjacency_slots[PORT_SLOTS]; // by port
	// Seeds the hash of each routing type; 0 where the type is no MRH. A new
	// seed forgets all of a scheme's decisions at once.
	__u64 seeds[256];
	__u32 forwarders[256]; // the selector of each routing type's kernel forwarder, or 0
	struct adjacency adjacencies[ADJACENCY_SLOTS];
	struct traffic trees[MAX_TREES];
	__u64 index[1 << INDEX_BITS];
	__u32 members;  // flows that somebody joined
	__u32 unstored; // those of them that the members map had no room for
	__u32 lans;     // customer interfaces that have elections
	__u32 layer3_devices;
	__u32 unmark_flag; // ADJ_ROOM_DECAP_IPXIP6, or 0 if the kernel lacks it
	__u32 lan_changes; // counts what the program has changed in lans and lan_flows
	// A daemon that keeps its datapath renews these two times. Otherwise they are 0.
	__u64 deadline, away_after;
	__u32 flood_slot;
	struct outgoing floods[FLOOD_SLOTS]; // for flows that nobody joined
	struct repair repairs[REPAIR_SLOTS];
	__u32 denials; // among the rules
	__u32 range_masks_slot;
	struct range_masks range_masks[RANGE_MASK_SLOTS];
	__u32 flows_of_source[1 << SOURCE_HASH_BITS];
	__u32 flows;
	__s32 max_sender_backlog;
	__u64 backlogs_until; // or 0, which spares most packets a look at their stream's
	__u64 next_loop_report;
	struct backlog stream_backlogs[STREAM_BACKLOGS], sender_backlogs[SENDER_BACKLOGS];
	__u64 upstreams[NO_UPSTREAM]; // the neighbors' keys: see loss.h
	__u64 sightings[1 << SIGHTING_INDEX_BITS];
};

#define MAPPED_ARRAY(name)                         \
	struct {                                   \
		__uint(type, BPF_MAP_TYPE_ARRAY);  \
		__uint(max_entries, 1);            \
		__uint(map_flags, BPF_F_MMAPABLE); \
		__type(key, __u32);                \
		__type(value, struct name);        \
	} name SEC(".maps")

#define HASH_MAP(name, key_bytes, value_bytes, entries) \
	struct {                                        \
		__uint(type, BPF_MAP_TYPE_HASH);        \
		__uint(max_entries, entries);           \
		__uint(map_flags, BPF_F_NO_PREALLOC);   \
		__uint(key_size, key_bytes);            \
		__uint(value_size, value_bytes);        \
	} name SEC(".maps")

MAPPED_ARRAY(shared);
MAPPED_ARRAY(counters); // user space makes it as long as there can be CPUs

// Each element is an array of one struct chunk, which user space maps too.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_CHUNKS);
	__type(key, __u32);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_ARRAY);
		__uint(max_entries, 1);
		__uint(map_flags, BPF_F_MMAPABLE);
		__uint(key_size, 4);
		__uint(value_size, sizeof(struct chunk));
	});
} chunks SEC(".maps");

HASH_MAP(trees, sizeof(struct range), 4, MAX_TREES); // to offsets
HASH_MAP(members, sizeof(struct flow), sizeof(struct outgoing), 65536);
HASH_MAP(local_addresses, 16, 1, 8192); // MaxClaimedAddresses

// User space sets these to the numbers of package fib.
volatile const __u8 drop_malformed_packet;
volatile const __u8 drop_mrh_from_customer;
volatile const __u8 drop_malformed_header;
volatile const __u8 drop_bad_plugin_answer;
volatile const __u8 drop_no_tree;
volatile const __u8 drop_no_receiver;
volatile const __u8 drop_no_nift_entry;
volatile const __u8 drop_link_down;
volatile const __u8 drop_too_big;
volatile const __u8 drop_send_failed;
volatile const __u8 drop_from_lan_peer;
volatile const __u8 drop_lan_standby;
volatile const __u8 drop_congestion;
volatile const __u8 drop_boundary;
volatile const __u8 drop_looped;
volatile const __u8 drop_sender_rate;
volatile const __u8 drop_receive_overflow;

#define GOLDEN_RATIO 0x9e3779b97f4a7c15 // times 2^64: a multiplier that mixes well

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

static __always_inline void *element(void *array, __u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}

#define read_once(word) (*(volatile __u32 *)&(word))

// Each call may return a newer adjacency, so a copy must make do with one.
static __always_inline struct adjacency *adjacency(struct shared *sh, __u32 port)
{
	return &sh->adjacencies[read_once(sh->adjacency_slots[port % PORT_SLOTS]) % ADJACENCY_SLOTS];
}

static __always_inline const __u64 *own_address(struct shared *sh)
{
	return adjacency(sh, OWN_PORT)->address;
}

static __always_inline struct counters *cpu_counters(void)
{
	return element(&counters, bpf_get_smp_processor_id());
}

static __always_inline void count_drops(__u32 reason, __u64 n)
{
	struct counters *stats = cpu_counters();
	if (stats)
		stats->drops[reason % MAX_DROP_REASONS] += n;
}
