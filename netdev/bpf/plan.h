// Finding plans. User space writes them and their index straight into the maps,
// and reuses a plan's memory only once no program can be reading it.
#pragma once

#include "parse.h"

// A cursor walks a plan: its head, then each copy.
struct cursor {
	struct chunk *chunk;
	__u64 at;
};

static __always_inline void *under(const struct cursor *c)
{
	return &c->chunk->bytes[c->at];
}

// Steps over a plan's head or a copy, which is one word and then so many more.
static __always_inline void step(struct cursor *c, __u32 units)
{
	c->at = (c->at + 8 + 8 * units) % CHUNK_BYTES;
}

static __always_inline int seek(struct cursor *c, __u32 place)
{
	void *map = element(&chunks, place / (CHUNK_BYTES / LINE_BYTES));
	c->at = (__u64)place * LINE_BYTES % CHUNK_BYTES;
	return likely(map && (c->chunk = element(map, 0)));
}

// hashHeader in Go must agree with this.
static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	return (hash ^ hash >> 32) * 0x9e3779b97f4a7c15;
}

// Loops are in global functions, so that each is verified once.
__noinline int hash_long_header(struct __sk_buff *skb, __u32 units, __u64 *hash)
{
	if (!hash)
		return 0;
	make_readable(skb, MRH_OFFSET + 8 * units);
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

__noinline int matches_long_header(struct __sk_buff *skb, __u32 units, const struct plan *p)
{
	__u64 *word = (__u64 *)(frame_start(skb) + MRH_OFFSET);
	if (!p)
		return 0;
#pragma nounroll
	for (__u32 i = 0; i < MAX_HEADER / 8 && i < units; i++, word++) {
		if (!in_frame(word, frame_end(skb)) || *word != p->match[i])
			return 0;
	}
	return 1;
}

#define home_of(hash) ((hash) >> (64 - INDEX_BITS))
#define tag_of(hash) ((__u32)(hash) | 1) // an empty cell has 0
#define place_in(cell) ((__u32)(cell) >> CELL_PLACE_SHIFT)
#define NO_PLACE (-1)

static __always_inline __u64 read_cell(struct shared *sh, __u64 position)
{
	return *(volatile __u64 *)&sh->index[position % (1 << INDEX_BITS)];
}

// Returns the place of a hash that is not in its home cell.
__noinline int probe(__u64 hash)
{
	struct shared *sh = element(&shared, 0);
#pragma nounroll
	for (__u32 i = 1; sh && i < MAX_PROBES; i++) {
		__u64 cell = read_cell(sh, home_of(hash) + i);
		if (cell >> CELL_HASH_SHIFT == tag_of(hash))
			return place_in(cell);
		if (!(cell & CELL_PASSED))
			break;
	}
	return NO_PLACE;
}

static __always_inline int seek_hash(struct cursor *c, struct shared *sh, __u64 hash)
{
	__u64 cell = read_cell(sh, home_of(hash));
	if (likely(cell >> CELL_HASH_SHIFT == tag_of(hash)))
		return seek(c, place_in(cell));
	return cell & CELL_PASSED && seek(c, probe(hash));
}

// Puts the cursor on the plan for the frame's MRH, and returns whether there is one.
// The first word holds Hdr Ext Len, so equal words mean equal lengths.
static __always_inline int find_decision(struct __sk_buff *skb, struct shared *sh, __u64 seed, __u32 units, struct cursor *c)
{
	__u64 *words = short_header(skb, units);
	if (!words) {
		__u64 hash = seed;
		return hash_long_header(skb, units, &hash) && seek_hash(c, sh, hash) && matches_long_header(skb, units, under(c));
	}
	EACH_WORD(units, seed = mix(seed, words[i]));
	if (!seek_hash(c, sh, seed))
		return 0;
	struct plan *p = under(c);
	__u64 difference = 0;
	EACH_WORD(units, difference |= words[i] ^ p->match[i]);
	return likely(!difference);
}
