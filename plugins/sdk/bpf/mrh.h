// All that a kernel forwarder needs. It is a scheme's Forward method a second time, in
// eBPF, and docs/reference/plugins.md explains it. The outline of one is:
//
//	struct tables { ... }; // the bytes that its Go forwarder returns
//
//	MRH_FORWARDER(struct tables)
//	{
//		read header; set decision->deliver; call mrh_add_copy
//		return MRH_OK;
//	}
#pragma once

typedef unsigned char __u8;
typedef unsigned short __u16;
typedef unsigned int __u32;
typedef unsigned long long __u64;

#define MRH_INLINE static inline __attribute__((always_inline))

// Marks the body of a loop. The verifier checks such a function once, and not for each
// turn. It may take pointers to structs, which it must test for null, and returns a number.
#define MRH_STEP __attribute__((noinline))

// The longest header that a forwarder gets or may write, and its most copies.
#define MRH_MAX_HEADER 488
#define MRH_MAX_COPIES 64

enum mrh_result {
	MRH_OK,
	MRH_MALFORMED, // where the Go forwarder returns an error
	MRH_TOO_LARGE, // leaves the header to the Go forwarder
};

// A routing header. What lies beyond its length is arbitrary. It has room for a
// word at any offset modulo MRH_SPAN, which is how the verifier sees that all is in bounds.
#define MRH_SPAN 512
struct mrh_header {
	union {
		__u8 bytes[MRH_SPAN + 8];
		__u64 words[MRH_SPAN / 8 + 1];
	};
};

// A copy goes to a link, by its number, or to the next hop at a position in Tables.NIFT.
#define MRH_NEXT_HOP(position) (1024 + (position))

// What Tables.LinkBytes says of each link number. A client is an egress that reads no header.
enum mrh_link { MRH_NO_LINK, MRH_P2P, MRH_EGRESS, MRH_SPLIT, MRH_LOCAL, MRH_CLIENT };
#define MRH_LINK_NUMBERS 1024

struct mrh_copy {
	__u32 to;
	__u32 own_source; // 1 replaces the outer source address with this node's
	struct mrh_header header; // ignored toward a client
};

// The first three fields start as zero, and the rest as arbitrary bytes.
struct mrh_decision {
	__u32 copies;
	__u16 deliver;
	__u16 unreachable;
	__u64 work[512]; // for the forwarder's own use, as its stack is small
	struct mrh_copy copy[MRH_MAX_COPIES];
};

// Begins the forwarder. Its body has header, tables and decision, and returns an enum mrh_result.
#define MRH_FORWARDER(tables_type)                                                                        \
	MRH_INLINE int mrh_body(const struct mrh_header *, const tables_type *, struct mrh_decision *);   \
	__attribute__((section("mrh"), used)) int mrh_forward(const struct mrh_header *header,            \
							      const tables_type *tables,                  \
							      struct mrh_decision *decision)              \
	{                                                                                                 \
		return header && tables && decision ? mrh_body(header, tables, decision) : MRH_TOO_LARGE; \
	}                                                                                                 \
	MRH_INLINE int mrh_body(const struct mrh_header *header, const tables_type *tables, struct mrh_decision *decision)

// Keeps clang from reasoning about a value, which could remove a check that the verifier needs.
#define MRH_OPAQUE(value) asm volatile("" : "+r"(value))

// Returns an index that the verifier knows to be below limit, a power of two.
MRH_INLINE __u64 mrh_below(__u64 index, __u64 limit)
{
	MRH_OPAQUE(index);
	return index & (limit - 1);
}

// Returns a header's length in bytes.
MRH_INLINE __u32 mrh_len(const struct mrh_header *h)
{
	return 8 * (h->bytes[1] + 1);
}

// Points to the 8 bytes at a byte offset, as they lie in memory. Through this pointer clang moves
// them in one instruction, where a cast in place makes it move each byte by itself.
typedef __u64 __attribute__((may_alias)) mrh_word;
MRH_INLINE mrh_word *mrh_word_at(const struct mrh_header *h, __u64 byte)
{
	return (mrh_word *)&h->bytes[mrh_below(byte, MRH_SPAN)];
}

// Returns the bits from an offset on. Here and below, offsets and widths are in bits.
// Of these, the first 57 or more are the header's.
MRH_INLINE __u64 mrh_bits_at(const struct mrh_header *h, __u64 offset)
{
	return __builtin_bswap64(*mrh_word_at(h, offset / 8)) << offset % 8;
}

// Removes a field of 1 to 63 bits from the start of a word, and returns it.
MRH_INLINE __u64 mrh_take(__u64 *bits, __u32 width)
{
	__u64 field = *bits >> (64 - width);
	*bits <<= width;
	return field;
}

// Returns a field of 1 to 57 bits.
MRH_INLINE __u64 mrh_get(const struct mrh_header *h, __u32 offset, __u32 width)
{
	return mrh_bits_at(h, offset) >> (64 - width);
}

// Writes a field of 1 to 57 bits, with a value that fits.
MRH_INLINE void mrh_put(struct mrh_header *h, __u32 offset, __u32 width, __u64 value)
{
	mrh_word *word = mrh_word_at(h, offset / 8);
	__u32 shift = 64 - width - offset % 8;
	*word = __builtin_bswap64((__builtin_bswap64(*word) & ~(~0ULL >> (64 - width) << shift)) | value << shift);
}

// Returns how many zeros precede the first set bit of a word, which must not be zero.
// It branches only on runs of 16 zeros, since shorter ones are hard to predict.
MRH_INLINE __u64 mrh_leading_zeros(__u64 bits)
{
	__u64 zeros = 0;
	if (__builtin_expect(!(bits >> 48), 0)) {
		if (!(bits >> 32))
			zeros += 32, bits <<= 32;
		if (!(bits >> 48))
			zeros += 16, bits <<= 16;
	}
	__u64 byte = (bits >> 56) - 1;
	MRH_OPAQUE(byte); // or clang makes a branch of it
	byte = byte >> 60 & 8, bits <<= byte;
	__u64 nibble = (bits >> 60) - 1;
	MRH_OPAQUE(nibble);
	nibble = nibble >> 60 & 4, bits <<= nibble;
	return zeros + byte + nibble + (0x55acULL >> (bits >> 59 & 30) & 3); // the constant has the count for each nibble
}

// Returns a word whose first 1 to 64 bits are set.
MRH_INLINE __u64 mrh_first_bits(__u64 width)
{
	return ~0ULL << (-width & 63);
}

// A reader walks a header field by field. Reading never fails: test mrh_overran before you trust what it read.
struct mrh_reader {
	__u32 offset, end;
};

// Returns a reader that stands after Routing Type.
MRH_INLINE struct mrh_reader mrh_read_header(const struct mrh_header *h)
{
	return (struct mrh_reader){3 * 8, 8 * mrh_len(h)};
}

MRH_INLINE __u64 mrh_read(const struct mrh_header *h, struct mrh_reader *r, __u32 width)
{
	r->offset += width;
	return mrh_get(h, r->offset - width, width);
}

MRH_INLINE int mrh_overran(const struct mrh_reader *r)
{
	return r->offset > r->end;
}

// Adds a copy, whose header the caller writes. Returns null if there are too many.
MRH_INLINE struct mrh_copy *mrh_add_copy(struct mrh_decision *d, __u32 to, __u32 own_source)
{
	__u32 n = d->copies;
	if (n >= MRH_MAX_COPIES)
		return 0;
	struct mrh_copy *c = &d->copy[mrh_below(n, MRH_MAX_COPIES)];
	d->copies = n + 1;
	c->to = to;
	c->own_source = own_source;
	return c;
}

MRH_STEP __attribute__((weak)) int mrh_duplicate_rest(struct mrh_header *to, const struct mrh_header *from)
{
	if (!to || !from)
		return 0;
	__u32 len = mrh_len(from);
#pragma unroll
	for (__u32 i = 4; i < MRH_SPAN / 8; i++) {
		if (i % 4 == 0 && 8 * i >= len)
			break;
		to->words[i] = from->words[i];
	}
	return 0;
}

// Makes one header the same as another.
MRH_INLINE void mrh_duplicate(struct mrh_header *to, const struct mrh_header *from)
{
#pragma unroll
	for (int i = 0; i < 4; i++)
		to->words[i] = from->words[i];
	if (mrh_len(from) > 4 * 8)
		mrh_duplicate_rest(to, from);
}
