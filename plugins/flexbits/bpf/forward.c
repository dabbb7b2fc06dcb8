// The kernel's form of forward.go: the procedure of draft-chen-pim-be-mrh, section 5.2.
//
// The first pass checks the sub-tree, and makes a blank header that names no egress.
// The second gives each next hop a copy of the blank, and sets its own egresses there.
#include "mrh.h"

// The fixed fields (section 4, Figure 8). Widths are in bits, and lengths in bytes.
enum {
	VERSION_WIDTH = 4,
	FLAGS_WIDTH = 4,
	SL_WIDTH = 10,
	SE_WIDTH = 10,
	RESERVED_WIDTH = 12,

	VERSION = 1,
	FIXED_LEN = 8,
};

// The items of a sub-tree (sections 2.1 and 2.2).
enum {
	B_WIDTH = 1,
	INDEX_WIDTH = 15,
	SIZE_WIDTH = 8,

	EXPLICIT_LEN = (B_WIDTH + INDEX_WIDTH) / 8,
	BITSTRING_HEAD_LEN = (B_WIDTH + INDEX_WIDTH + SIZE_WIDTH) / 8,
	INDEXES = 1 << INDEX_WIDTH,
};

// A row of the NIFT is one index's part of the same-next-hop bit mask, from that index
// on, and then its next hop. So one load finds a next hop and its egresses nearby.
enum {
	HOP_WIDTH = 10,
	HOPS = 1 << HOP_WIDTH,

	NO_HOP = 0, // next hops count from 1
	SELF = HOPS - 1,
};

// Each egress is found from the one before, so the time to find a set bit adds up. A table is the quickest way.
enum { SCAN_WIDTH = 12 };

struct tables {
	__u8 leading_zeros[1 << SCAN_WIDTH];
	__u16 hop_index[HOPS];
	__u32 nift[INDEXES];
};

// A piece is an explicit index, or up to 8 bytes of a BitString.
struct piece {
	__u16 from, end; // its item's bytes in the header
	__u16 at;	 // its own first byte, which is from for an explicit index
	__u16 index;	 // that of its first bit
};

enum { MAX_PIECES = (MRH_MAX_HEADER - FIXED_LEN) / EXPLICIT_LEN, PIECE_SPAN = 256 };

struct work {
	// The piece at hand, and its bits. Each pass moves it along the sub-tree.
	struct piece piece;
	__u64 bits, index;
	__u32 sub_tree_end, pieces, forwarded;
	struct mrh_header blank;
	__u16 from[MRH_MAX_COPIES]; // where each copy's first item starts
	__u8 copy_of[HOPS];	    // arbitrary for a next hop that has no copy yet
	struct piece list[PIECE_SPAN];
};

_Static_assert(sizeof(struct work) <= sizeof(((struct mrh_decision *)0)->work), "work is too large");

#define FIRST_BIT (1ULL << 63)

// What a step returns when there is more to do. Otherwise it returns an enum mrh_result.
enum { MORE = MRH_TOO_LARGE + 1 };

MRH_INLINE void put_explicit(struct mrh_header *h, __u64 at, __u16 index)
{
	typedef __u16 __attribute__((may_alias)) item;
	*(item *)mrh_word_at(h, at) = __builtin_bswap16(index);
}

// Returns the bits of a BitString from byte at, up to its end.
MRH_INLINE __u64 bits_at(const struct mrh_header *h, __u64 at, __u64 end)
{
	return __builtin_bswap64(*mrh_word_at(h, at)) & (end - at < 8 ? mrh_first_bits(8 * (end - at)) : ~0ULL);
}

// Reports whether an index is above all those of the last piece that named any.
MRH_INLINE int ascends(const struct work *w, __u64 index)
{
	__u64 distance = index - w->index;
	return index > w->index && (distance >= 64 || !(w->bits << distance));
}

// Lists the next piece, unless it names no egress, and clears it in the blank header.
MRH_INLINE int read_piece(const struct mrh_header *header, struct mrh_decision *decision)
{
	struct work *w = (struct work *)decision->work;
	__u64 from = w->piece.from, end = w->piece.end, at = w->piece.at, index = w->piece.index, bits = 0, first = 0;
	if (at >= end) {
		__u64 head = __builtin_bswap64(*mrh_word_at(header, end));
		from = at = end;
		__u64 b = mrh_take(&head, B_WIDTH);
		index = mrh_take(&head, INDEX_WIDTH);
		if (b) {
			at += BITSTRING_HEAD_LEN;
			end = at + mrh_take(&head, SIZE_WIDTH);
		} else {
			end += EXPLICIT_LEN;
		}
		if (end > w->sub_tree_end)
			return MRH_MALFORMED;
	}
	if (at == from) {
		put_explicit(&w->blank, at, 0);
		if (index)
			bits = FIRST_BIT, first = index;
	} else if (at < end && (bits = bits_at(header, at, end))) {
		*mrh_word_at(&w->blank, at) = *mrh_word_at(header, at) ^ __builtin_bswap64(bits);
		first = bits & FIRST_BIT ? index : index + mrh_leading_zeros(bits);
	}
	if (bits) {
		if (!ascends(w, first))
			return MRH_MALFORMED;
		w->bits = bits, w->index = index;
		w->list[mrh_below(w->pieces++, PIECE_SPAN)] = (struct piece){from, end, at, index};
	}
	w->piece = (struct piece){from, end, at + 8, index + 64};
	return at + 8 < end || end < w->sub_tree_end ? MORE : MRH_OK;
}

// A call costs more than a step, and a long loop costs the verifier time. So each call takes a few steps.
enum { STEPS_PER_CALL = 16 };

// At most, each bit of a header takes a step of its own.
enum { MAX_STEPS = MRH_MAX_HEADER * 8 };

MRH_STEP int read_pieces(const struct mrh_header *header, struct mrh_decision *decision)
{
	if (!header || !decision)
		return MRH_TOO_LARGE;
	int result = MORE;
#pragma nounroll
	for (int i = 0; i < STEPS_PER_CALL && result == MORE; i++)
		result = read_piece(header, decision);
	return result;
}

MRH_INLINE void put_pointers(struct mrh_header *copy, const struct mrh_header *header, __u64 sl, __u64 se)
{
	const __u64 both = ((1ULL << (SL_WIDTH + SE_WIDTH)) - 1) << RESERVED_WIDTH;
	__u64 fixed = header->words[0] & __builtin_bswap64(~both);
	copy->words[0] = fixed | __builtin_bswap64((sl << SE_WIDTH | se) << RESERVED_WIDTH);
}

// Serves egresses of the piece at hand that share a next hop: index is the first, and bits
// holds them all as they lie in the piece. For an explicit index, bits is zero.
MRH_INLINE int serve(const struct mrh_header *header, const struct tables *tables, struct mrh_decision *decision,
		     __u64 hop, __u64 index, __u64 bits, int explicit)
{
	struct work *w = (struct work *)decision->work;
	if (hop == NO_HOP) {
		decision->unreachable++;
		return MRH_OK;
	}
	if (hop == SELF) {
		decision->deliver = 1;
		return MRH_OK;
	}
	__u64 word = __builtin_bswap64(bits);
	__u64 n = mrh_below(w->copy_of[hop], MRH_MAX_COPIES), from;
	struct mrh_header *copy = &decision->copy[n].header;
	int served = n < decision->copies && decision->copy[n].to == MRH_NEXT_HOP(hop - 1), leaf = 0;
	if (served) {
		from = w->from[n];
		if (!explicit)
			word |= *mrh_word_at(copy, w->piece.at);
	} else {
		n = mrh_below(decision->copies, MRH_MAX_COPIES);
		w->copy_of[hop] = n;
		struct mrh_copy *added = mrh_add_copy(decision, MRH_NEXT_HOP(hop - 1), 0);
		if (!added)
			return MRH_TOO_LARGE;
		copy = &added->header;
		w->from[n] = from = w->piece.from;
		if (__builtin_expect(index == tables->hop_index[hop], 0))
			leaf = !(bits & (bits - 1));
		if (!explicit)
			word |= *mrh_word_at(&w->blank, w->piece.at);
		mrh_duplicate(copy, &w->blank);
	}
	if (explicit)
		put_explicit(copy, w->piece.at, index);
	else
		*mrh_word_at(copy, w->piece.at) = word;
	if (leaf) // the next hop is the only egress so far (Figure 13)
		put_pointers(copy, header, 0, 0);
	else
		put_pointers(copy, header, mrh_len(header) - from, w->piece.end - from);
	return MRH_OK;
}

// Returns which of some bits, from the first on, share the next hop of the first one's row.
MRH_INLINE __u64 same_next_hop(__u64 bits, __u64 row)
{
	return bits & (row >> HOP_WIDTH << (32 + HOP_WIDTH) | FIRST_BIT);
}

// Serves the first egress that is left in a piece of a BitString, and the others in its row.
MRH_INLINE int forward_row(const struct mrh_header *header, const struct tables *tables, struct mrh_decision *decision)
{
	struct work *w = (struct work *)decision->work;
	__u64 zeros = tables->leading_zeros[w->bits >> (64 - SCAN_WIDTH)];
	if (zeros == SCAN_WIDTH)
		zeros = mrh_leading_zeros(w->bits);
	__u64 index = w->index + zeros, left = w->bits << zeros;
	__u64 row = tables->nift[mrh_below(index, INDEXES)], same = same_next_hop(left, row);
	w->bits = left ^ same, w->index = index;
	return serve(header, tables, decision, mrh_below(row, HOPS), index, same >> (index - w->piece.index), 0);
}

// Goes on with the piece at hand, or with the next one if none of its bits is left.
MRH_INLINE int forward_step(const struct mrh_header *header, const struct tables *tables, struct mrh_decision *decision)
{
	struct work *w = (struct work *)decision->work;
	if (!w->bits) {
		const struct piece p = w->list[mrh_below(w->forwarded++, PIECE_SPAN)];
		w->piece = p;
		if (p.at == p.from)
			return serve(header, tables, decision, mrh_below(tables->nift[mrh_below(p.index, INDEXES)], HOPS), p.index, 0, 1);
		w->bits = bits_at(header, p.at, p.end), w->index = p.index;
	}
	return forward_row(header, tables, decision);
}

MRH_STEP int forward_steps(const struct mrh_header *header, const struct tables *tables, struct mrh_decision *decision)
{
	if (!header || !tables || !decision)
		return MRH_TOO_LARGE;
	struct work *w = (struct work *)decision->work;
#pragma nounroll
	for (int i = 0; i < STEPS_PER_CALL; i++) {
		if (forward_step(header, tables, decision))
			return MRH_TOO_LARGE;
		if (!w->bits && w->forwarded >= w->pieces)
			return MRH_OK;
	}
	return MORE;
}

// Forwards the items in bytes from to end.
MRH_STEP int forward_sub_tree(const struct mrh_header *header, const struct tables *tables, struct mrh_decision *decision, __u32 from, __u32 end)
{
	if (!header || !tables || !decision)
		return MRH_TOO_LARGE;
	struct work *w = (struct work *)decision->work;
	w->piece = (struct piece){.at = from, .end = from};
	w->sub_tree_end = end;
	w->bits = w->index = w->pieces = 0;
	mrh_duplicate(&w->blank, header);
	int result = MORE;
#pragma nounroll
	for (int i = 0; i < MAX_PIECES && result == MORE; i += STEPS_PER_CALL)
		result = read_pieces(header, decision);
	if (result != MRH_OK || !w->pieces || !ascends(w, INDEXES))
		return MRH_MALFORMED;

	w->bits = w->forwarded = 0;
	result = MORE;
#pragma nounroll
	for (int i = 0; i < MAX_STEPS && result == MORE; i += STEPS_PER_CALL)
		result = forward_steps(header, tables, decision);
	return result == MRH_OK ? MRH_OK : MRH_TOO_LARGE;
}

// The most common sub-tree is one short BitString. Its copies keep SL and SE, and need neither pass.
enum { SHORT_WORDS = 3, SHORT_STEPS = 16 };

// Forwards up to 8 bytes of bits, which lie at byte at and begin with index start. It returns MORE
// if it takes too many steps, or may have met a next hop twice: then the passes must start afresh.
MRH_INLINE int forward_short(const struct mrh_header *header, const struct tables *tables, struct mrh_decision *decision,
			     __u64 at, __u64 start, __u64 left)
{
	const __u64 blank = *mrh_word_at(header, at) ^ __builtin_bswap64(left);
	__u64 index = start, served = 0;
#pragma nounroll
	for (int i = 0; i < SHORT_STEPS; i++) {
		__u64 zeros = tables->leading_zeros[left >> (64 - SCAN_WIDTH)];
		index += zeros, left <<= zeros;
		if (zeros == SCAN_WIDTH)
			continue;
		__u64 row = tables->nift[mrh_below(index, INDEXES)], same = same_next_hop(left, row), hop = mrh_below(row, HOPS);
		if (hop == NO_HOP) {
			decision->unreachable++;
		} else if (hop == SELF) {
			decision->deliver = 1;
		} else {
			if (served >> hop % 64 & 1)
				break;
			served |= 1ULL << hop % 64;
			struct mrh_copy *copy = mrh_add_copy(decision, MRH_NEXT_HOP(hop - 1), 0);
			if (!copy)
				break;
#pragma unroll
			for (int word = 0; word < SHORT_WORDS; word++)
				copy->header.words[word] = header->words[word];
			*mrh_word_at(&copy->header, at) = blank | __builtin_bswap64(same >> (index - start));
			if (__builtin_expect(index == tables->hop_index[hop], 0) && same == FIRST_BIT)
				put_pointers(&copy->header, header, 0, 0); // Figure 13
		}
		if (!(left ^= same))
			return MRH_OK;
	}
	decision->copies = decision->unreachable = 0;
	return MORE;
}

MRH_FORWARDER(struct tables)
{
	__u64 fixed = mrh_bits_at(header, 0) << 3 * 8;
	if (mrh_take(&fixed, VERSION_WIDTH) != VERSION)
		return MRH_MALFORMED;
	mrh_take(&fixed, FLAGS_WIDTH);
	__u32 sl = mrh_take(&fixed, SL_WIDTH), se = mrh_take(&fixed, SE_WIDTH), len = mrh_len(header);
	if (sl == 0) { // a leaf (Figure 13)
		decision->deliver = 1;
		return MRH_OK;
	}
	if (sl > len - FIXED_LEN || se > sl)
		return MRH_MALFORMED;

	__u64 head = mrh_bits_at(header, 8 * (len - sl));
	__u64 b = mrh_take(&head, B_WIDTH), start = mrh_take(&head, INDEX_WIDTH), size = mrh_take(&head, SIZE_WIDTH);
	if (b && se == BITSTRING_HEAD_LEN + size && size >= 1 && size <= 8 && len <= 8 * SHORT_WORDS && start >= 1 && start <= INDEXES - 64) {
		__u64 at = len - sl + BITSTRING_HEAD_LEN, bits = mrh_bits_at(header, 8 * at) & mrh_first_bits(8 * size);
		if (bits && forward_short(header, tables, decision, at, start, bits) == MRH_OK)
			return MRH_OK;
	}
	return forward_sub_tree(header, tables, decision, len - sl, len - sl + se);
}
