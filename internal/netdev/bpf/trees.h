// Finding a datagram's tree, as fib.RangeTable does: one look-up for each pair of prefix lengths in use.
#pragma once

#include "list.h"

#define NO_TREE (-2)
#define RANGE_WORDS (sizeof(struct range) / 8)

// Returns the offset of the tree's replication list, NO_TREE, or NO_OFFSET if user space must decide.
__noinline int find_tree(const struct flow *f)
{
	struct shared *sh = element(&shared, 0);
	if (!f || !sh)
		return NO_OFFSET;
	const struct range_masks *all = &sh->range_masks[read_once(sh->range_masks_slot) % RANGE_MASK_SLOTS];
	struct range key;
	__u32 *found = 0;
#pragma nounroll
	for (__u32 n = 0; !found; n++) {
		if (n >= all->count)
			return NO_TREE;
		if (n >= MAX_RANGE_MASKS)
			return NO_OFFSET;
		const struct range *mask = &all->masks[n];
		for (int i = 0; i < 4; i++) {
			key.flow.source[i] = f->source[i] & mask->flow.source[i];
			key.flow.group[i] = f->group[i] & mask->flow.group[i];
		}
		key.lengths = mask->lengths;
		found = bpf_map_lookup_elem(&trees, &key);
	}

	// The kernel may have reused the map element that the offset came from, so check that the list is this range's.
	__u32 offset = read_once(*found);
	struct cursor at;
	if (!seek(&at, offset))
		return NO_OFFSET;
	__u64 difference = 0;
	for (int i = 0; i < RANGE_WORDS; i++)
		difference |= ((struct replication_list *)current(&at))->match[i] ^ ((__u64 *)&key)[i];
	return difference ? NO_OFFSET : offset;
}
