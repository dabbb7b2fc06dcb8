// Finding replication lists. User space writes them and their index straight into the
// maps, and reuses a list's memory only once no program can be reading it.
#pragma once

#include "parse.h"

// A cursor walks a replication list: its head, then each copy.
struct cursor {
	struct chunk *chunk;
	__u64 at;
};

static __always_inline void *current(const struct cursor *c)
{
	return &c->chunk->bytes[c->at];
}

// Moves past a list's head or a copy. Either is one word, followed by units more.
static __always_inline void advance(struct cursor *c, __u32 units)
{
	c->at = (c->at + 8 + 8 * units) % CHUNK_BYTES;
}

static __always_inline int seek(struct cursor *c, __u32 offset)
{
	void *map = element(&chunks, offset / (CHUNK_BYTES / LINE_BYTES));
	c->at = (__u64)offset * LINE_BYTES % CHUNK_BYTES;
	return likely(map && (c->chunk = element(map, 0)));
}

// hashHeader in Go must agree with this.
static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * GOLDEN_RATIO;
	return (hash ^ hash >> 32) * GOLDEN_RATIO;
}

// Loops are in global functions, so that each is verified once.
__noinline int hash_long_header(struct __sk_buff *skb, __u32 units, __u64 *hash)
{
	if (!hash)
		return 0;
	__u64 *word = (__u64 *)(frame_start(skb) + MRH_OFFSET), h = *hash;
#pragma nounroll
	for (__u32 i = 0; i < MAX_HEADER / 8 && i < units; i++, word++) {
		if (!in_frame(word, frame_end(skb)))
			return 0;
		h = mix(h, *word);
	}
	*hash = h;
	return 1;
}

__noinline int matches_long_header(struct __sk_buff *skb, __u32 units, const struct replication_list *list)
{
	__u64 *word = (__u64 *)(frame_start(skb) + MRH_OFFSET);
	if (!list)
		return 0;
#pragma nounroll
	for (__u32 i = 0; i < MAX_HEADER / 8 && i < units; i++, word++) {
		if (!in_frame(word, frame_end(skb)) || *word != list->match[i])
			return 0;
	}
	return 1;
}

#define home_of(hash) ((hash) >> (64 - INDEX_BITS))
#define tag_of(hash) ((__u32)(hash) | 1) // an empty bucket has 0
#define offset_in(bucket) ((__u32)(bucket) >> BUCKET_OFFSET_SHIFT)
#define NO_OFFSET (-1)

static __always_inline __u64 read_bucket(struct shared *sh, __u64 position)
{
	return *(volatile __u64 *)&sh->index[position % (1 << INDEX_BITS)];
}

// Returns the offset of a hash that is not in its home bucket.
__noinline int search_index(__u64 hash)
{
	struct shared *sh = element(&shared, 0);
#pragma nounroll
	for (__u32 i = 1; sh && i < MAX_DISTANCE; i++) {
		__u64 bucket = read_bucket(sh, home_of(hash) + i);
		if (bucket >> BUCKET_HASH_SHIFT == tag_of(hash))
			return offset_in(bucket);
		if (!(bucket & BUCKET_OVERFLOW))
			break;
	}
	return NO_OFFSET;
}

static __always_inline int seek_hash(struct cursor *c, struct shared *sh, __u64 hash)
{
	__u64 bucket = read_bucket(sh, home_of(hash));
	if (likely(bucket >> BUCKET_HASH_SHIFT == tag_of(hash)))
		return seek(c, offset_in(bucket));
	return bucket & BUCKET_OVERFLOW && seek(c, search_index(hash));
}

// Hashes the frame's MRH into a seed, and returns whether it could.
static __always_inline int hash_header(struct __sk_buff *skb, __u32 units, __u64 *hash)
{
	__u64 *words = short_header(skb, units);
	if (!words)
		return hash_long_header(skb, units, hash);
	EACH_WORD(units, *hash = mix(*hash, words[i]));
	return 1;
}

// Puts the cursor on the replication list for the frame's MRH, and returns whether there is one.
// The first word holds Hdr Ext Len, so equal words mean equal lengths.
static __always_inline int find_decision(struct __sk_buff *skb, struct shared *sh, __u64 hash, __u32 units, struct cursor *c)
{
	if (!seek_hash(c, sh, hash))
		return 0;
	struct replication_list *list = current(c);
	__u64 *words = short_header(skb, units), difference = 0;
	if (!words)
		return matches_long_header(skb, units, list);
	EACH_WORD(units, difference |= words[i] ^ list->match[i]);
	return likely(!difference);
}
