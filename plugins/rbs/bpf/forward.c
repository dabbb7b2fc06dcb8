// The kernel's form of forward.go: End.RBS of draft-xu-msr6-rbs-00, sections 4 and 6.
#include "mrh.h"

// The fixed fields and the RBS sub-TLV (section 5, Figures 5 and 6). Widths and offsets are in bits.
enum {
	SEGMENTS_LEFT_WIDTH = 8,
	SUB_TYPE_WIDTH = 8,
	RESERVED_WIDTH = 24,
	TYPE_WIDTH = 8,
	LENGTH_WIDTH = 16,
	TLV_RESERVED_WIDTH = 8,

	TLV_OFFSET = 3 * 8 + SEGMENTS_LEFT_WIDTH + SUB_TYPE_WIDTH + RESERVED_WIDTH,
	TLV_HEAD_WIDTH = TYPE_WIDTH + LENGTH_WIDTH + TLV_RESERVED_WIDTH,
	MAX_TLVS = (8 * MRH_MAX_HEADER - TLV_OFFSET) / TLV_HEAD_WIDTH,

	SUB_TYPE_RBS = 1,
	TYPE_RBS = 1,
};

// The RBS address (sections 3.1 and 3.2, Figures 1 and 3).
enum {
	TOTAL_LEN_WIDTH = 16,
	ADDRESSING_WIDTH = 8,

	UNIT_OFFSET = TLV_OFFSET + TLV_HEAD_WIDTH + TOTAL_LEN_WIDTH, // in a header with no other TLV
};

enum { WORDS = MRH_LINK_NUMBERS / 64 };

// So many copies are made without a call, which costs more than a copy. The verifier follows each.
enum { FIRST_LINKS = 8 };

// The BIFT (section 3.3), as masks over each word of the BitString.
struct tables {
	__u64 bitstring_width;
	struct bift {
		__u64 local, recursive, client;
	} bift[WORDS];
};

struct work {
	__u64 links[WORDS]; // the BitString, without local links
	__u64 named;	    // not zero if it names any link
	__u64 bits, link;   // the links that are left in the word at hand, and the number of the first bit
	__u64 units;	    // how many RecursiveUnits are left
	__u64 addressing;   // the offset of the next AddressingField
	__u64 unit, end;    // the offsets of the next RecursiveUnit, and of the end of the last
};

// Returns the 64 bits at an offset.
MRH_INLINE __u64 word_at(const struct mrh_header *h, __u64 offset)
{
	const mrh_word *word = mrh_word_at(h, offset / 8);
	return __builtin_bswap64(*word) << offset % 8 | (__u64)((const __u8 *)word)[8] << offset % 8 >> 8;
}

MRH_INLINE __u64 count_ones(__u64 bits)
{
	bits -= bits >> 1 & 0x5555555555555555;
	bits = (bits & 0x3333333333333333) + (bits >> 2 & 0x3333333333333333);
	return ((bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}

// Returns the offset of the RBS TLV, or one beyond the header.
MRH_STEP __u32 find_tlv(const struct mrh_header *header)
{
	if (!header)
		return 0;
	__u32 at = TLV_OFFSET / 8, len = mrh_len(header);
#pragma nounroll
	for (int i = 0; i < MAX_TLVS && at < len; i++) {
		__u64 head = mrh_bits_at(header, 8 * at);
		if (mrh_take(&head, TYPE_WIDTH) == TYPE_RBS)
			break;
		at += TLV_HEAD_WIDTH / 8 + mrh_take(&head, LENGTH_WIDTH);
	}
	return 8 * at;
}

// Checks word n of the BitString that starts at offset, and counts its recursive links.
MRH_INLINE int read_links(const struct mrh_header *header, const struct tables *tables, struct mrh_decision *decision, __u64 offset, __u64 n)
{
	struct work *w = (struct work *)decision->work;
	const struct bift *bift = &tables->bift[n];
	__u64 bits = word_at(header, offset + 64 * n), width = tables->bitstring_width - 64 * n;
	if (width < 64)
		bits &= mrh_first_bits(width);
	if (bits & ~(bift->local | bift->recursive | bift->client))
		return MRH_MALFORMED;
	if (bits & bift->local)
		decision->deliver = 1;
	w->named |= bits;
	w->links[n] = bits & ~bift->local;
	w->units += count_ones(bits & bift->recursive);
	return MRH_OK;
}

// Copies words 3 to last of a header. Word 0 would come from offset.
MRH_STEP int copy_long_unit(struct mrh_header *to, const struct mrh_header *from, __u64 offset, __u64 last)
{
	if (!to || !from)
		return 0;
#pragma nounroll
	for (__u64 i = 3; i < MRH_MAX_HEADER / 8; i++) {
		to->words[i] = __builtin_bswap64(word_at(from, offset + 64 * i));
		if (i >= last)
			break;
	}
	return 0;
}

// Writes a header with the received one's Next Header and Routing Type, and one unit.
MRH_INLINE void rewrite(struct mrh_header *h, const struct mrh_header *received, __u64 unit, __u64 total_len)
{
	const __u64 first_width = 2 * 64 - UNIT_OFFSET; // how much of the unit shares a word with the TLV's head
	__u64 end = UNIT_OFFSET + total_len, last = mrh_below((end - 1) / 64, MRH_SPAN / 8);
	__u64 length = (TOTAL_LEN_WIDTH + total_len + 7) / 8;
	__u64 tlv = (((__u64)TYPE_RBS << LENGTH_WIDTH | length) << (TLV_RESERVED_WIDTH + TOTAL_LEN_WIDTH)) | total_len;

	// The first word is little-endian here: Next Header, Hdr Ext Len, Routing Type, Segments Left, Sub-type.
	h->words[0] = (received->words[0] & 0xff00ff) | last << 8 | (__u64)SUB_TYPE_RBS << 32;
	h->words[1] = __builtin_bswap64(tlv << first_width | mrh_bits_at(received, unit) >> (64 - first_width));
	h->words[2] = __builtin_bswap64(word_at(received, unit + first_width));
	if (last > 2)
		copy_long_unit(h, received, unit - UNIT_OFFSET, last);
	h->words[last] &= __builtin_bswap64(mrh_first_bits(end));
}

// Adds the copy for the first link that is left in the word at hand.
MRH_INLINE int add_link(const struct mrh_header *header, struct mrh_decision *decision, __u64 recursive)
{
	struct work *w = (struct work *)decision->work;
	__u64 zeros = mrh_leading_zeros(w->bits), link = w->link + zeros;
	w->bits = w->bits << zeros << 1, w->link = link + 1;
	struct mrh_copy *copy = mrh_add_copy(decision, link, 1);
	if (!copy)
		return MRH_TOO_LARGE;
	if (!(recursive << (link - 1) % 64 >> 63))
		return MRH_OK;

	__u64 unit = w->unit, width = w->end - unit; // the last unit takes what is left
	if (--w->units) {
		width = mrh_bits_at(header, w->addressing) >> (64 - ADDRESSING_WIDTH);
		w->addressing += ADDRESSING_WIDTH;
	}
	w->unit = unit + width;
	if (width == 0 || w->unit > w->end)
		return MRH_MALFORMED;
	rewrite(&copy->header, header, unit, width);
	return MRH_OK;
}

MRH_STEP int forward_link(const struct mrh_header *header, struct mrh_decision *decision, __u64 recursive)
{
	return header && decision ? add_link(header, decision, recursive) : MRH_TOO_LARGE;
}

// Adds the copies for the word at hand.
MRH_STEP int forward_links(const struct mrh_header *header, struct mrh_decision *decision, __u64 recursive)
{
	if (!header || !decision)
		return MRH_TOO_LARGE;
	const struct work *w = (struct work *)decision->work;
#pragma nounroll
	for (int i = 0; i < 64 && w->bits; i++) {
		int result = forward_link(header, decision, recursive);
		if (result != MRH_OK)
			return result;
	}
	return MRH_OK;
}

MRH_FORWARDER(struct tables)
{
	struct work *w = (struct work *)decision->work;
	__u64 fixed = mrh_bits_at(header, 0) << 3 * 8;
	if (mrh_take(&fixed, SEGMENTS_LEFT_WIDTH) != 0 || mrh_take(&fixed, SUB_TYPE_WIDTH) != SUB_TYPE_RBS)
		return MRH_MALFORMED;
	__u64 offset = header->bytes[TLV_OFFSET / 8] == TYPE_RBS ? TLV_OFFSET : find_tlv(header);
	__u64 tlv = mrh_bits_at(header, offset) << TYPE_WIDTH;
	__u64 length = mrh_take(&tlv, LENGTH_WIDTH);
	mrh_take(&tlv, TLV_RESERVED_WIDTH);
	__u64 total_len = mrh_take(&tlv, TOTAL_LEN_WIDTH);
	__u64 bitstring = offset + TLV_HEAD_WIDTH + TOTAL_LEN_WIDTH, width = tables->bitstring_width;
	if (offset + TLV_HEAD_WIDTH + 8 * length > 8 * mrh_len(header) || TOTAL_LEN_WIDTH + total_len > 8 * length || width > total_len)
		return MRH_MALFORMED;

	w->addressing = bitstring + width, w->end = bitstring + total_len;
	w->named = w->units = 0;
#pragma nounroll
	for (__u64 n = 0; n < WORDS && 64 * n < tables->bitstring_width; n++) {
		if (read_links(header, tables, decision, bitstring, n) != MRH_OK)
			return MRH_MALFORMED;
	}
	if (!w->named || (!w->units && w->addressing != w->end))
		return MRH_MALFORMED;
	w->unit = w->addressing + ADDRESSING_WIDTH * (w->units - 1);
	if (w->unit > w->end)
		return MRH_MALFORMED;

	w->bits = w->links[0], w->link = 1;
#pragma nounroll
	for (int i = 0; i < FIRST_LINKS && w->bits; i++) {
		int result = add_link(header, decision, tables->bift[0].recursive);
		if (result != MRH_OK)
			return result;
	}
#pragma nounroll
	for (__u64 n = 0; n < WORDS && 64 * n < tables->bitstring_width; n++) {
		if (n)
			w->bits = w->links[n], w->link = 64 * n + 1;
		int result = w->bits ? forward_links(header, decision, tables->bift[n].recursive) : MRH_OK;
		if (result != MRH_OK)
			return result;
	}
	return MRH_OK;
}
