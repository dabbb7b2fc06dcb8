package membership

import (
	"encoding/binary"
	"errors"
	"math/bits"
	"net/netip"
	"slices"
	"time"
)

// IGMP and MLD messages have similar layouts, so one codec serves both. gopacket's is
// not used because, for IGMP, it hides the error of a truncated message, misreads the
// time codes, and cannot encode.

// Message types.
const (
	igmpQuery    = 0x11
	igmpV1Report = 0x12
	igmpV2Report = 0x16
	igmpV2Leave  = 0x17
	igmpV3Report = 0x22

	mldQuery    = 130
	mldV1Report = 131
	mldV1Done   = 132
	mldV2Report = 143
)

const (
	reportHeaderLen = 8
	recordHeaderLen = 4 // before the group
	queryTailLen    = 4 // between the group and the sources

	suppressFlag   = 0x08
	robustnessMask = 0x07
)

var errTruncated = errors.New("truncated")

// A format holds the differences between the IGMP and MLD layouts.
type format struct {
	addrLen int
	groupAt int           // the group's offset, except in IGMPv3 and MLDv2 reports
	unit    time.Duration // of the response code
}

var (
	igmpFormat = format{addrLen: 4, groupAt: 4, unit: decisecond}
	mldFormat  = format{addrLen: 16, groupAt: 8, unit: time.Millisecond}
)

// A message is a query, a report or a router solicitation. One that needs no action is none of them.
type message struct {
	from         netip.Addr
	query        *query
	records      []record
	solicitation bool
}

// A query is a Membership Query (RFC 3376, 4.1).
type query struct {
	group      netip.Addr   // invalid in a general query
	sources    []netip.Addr // ascending
	suppress   bool
	response   time.Duration
	robustness int
	interval   time.Duration
	older      bool // IGMPv1, IGMPv2 or MLDv1, whose queries end after the group
}

// A record is a Group Record (RFC 3376, 4.2.4), or the equivalent of an older host's
// report or leave.
type record struct {
	kind    recordKind
	host    hostVersion
	group   netip.Addr
	sources []netip.Addr // ascending
}

type recordKind uint8

const (
	isInclude recordKind = iota + 1
	isExclude
	toInclude
	toExclude
	allow
	block
)

type hostVersion uint8

const (
	currentHost hostVersion = iota // IGMPv3, MLDv2
	olderHost                      // IGMPv2, MLDv1
	oldestHost                     // IGMPv1, which has no leave message
)

func (r record) excludes() bool { return r.kind == isExclude || r.kind == toExclude }

func (r record) joins() bool { return r.excludes() || r.kind != block && len(r.sources) > 0 }

func (r record) mayLeave() bool { return r.kind == toInclude || r.kind == toExclude || r.kind == block }

func (r record) valid() bool {
	return r.group.IsMulticast() && !r.group.Is4In6() && !slices.ContainsFunc(r.sources, func(s netip.Addr) bool {
		return s.IsMulticast() || s.IsUnspecified() || s.Is4In6()
	})
}

// decode reads a message from its type on. It skips types that it does not know.
func (f format) decode(b []byte) (m message, err error) {
	is := func(igmp, mld byte) bool { return f == igmpFormat && b[0] == igmp || f == mldFormat && b[0] == mld }
	switch {
	case len(b) < solicitationLen:
		err = errTruncated
	case is(igmpSolicitation, mldSolicitation):
		m.solicitation = true
	case is(igmpTermination, mldTermination): // as short, and meant for switches
	case len(b) < reportHeaderLen:
		err = errTruncated
	case is(igmpQuery, mldQuery):
		m.query, err = f.decodeQuery(b)
	case is(igmpV3Report, mldV2Report):
		m.records, err = f.decodeReport(b)
	case is(igmpV2Report, mldV1Report):
		m.records, err = f.decodeOlder(b, isExclude, olderHost)
	case is(igmpV2Leave, mldV1Done):
		m.records, err = f.decodeOlder(b, toInclude, olderHost)
	case f == igmpFormat && b[0] == igmpV1Report:
		m.records, err = f.decodeOlder(b, isExclude, oldestHost)
	}
	return m, err
}

func (f format) decodeOlder(b []byte, kind recordKind, host hostVersion) ([]record, error) {
	if len(b) < f.groupAt+f.addrLen {
		return nil, errTruncated
	}
	return []record{{kind: kind, host: host, group: f.addr(b[f.groupAt:])}}, nil
}

func (f format) decodeReport(b []byte) ([]record, error) {
	var records []record
	count, b := binary.BigEndian.Uint16(b[6:]), b[reportHeaderLen:]
	for range count {
		if len(b) < recordHeaderLen {
			return nil, errTruncated
		}
		kind, auxWords, sources := recordKind(b[0]), int(b[1]), int(binary.BigEndian.Uint16(b[2:]))
		size := recordHeaderLen + (1+sources)*f.addrLen + 4*auxWords
		if len(b) < size {
			return nil, errTruncated
		}
		if addrs := b[recordHeaderLen:]; kind >= isInclude && kind <= block {
			records = append(records, record{kind: kind, group: f.addr(addrs), sources: f.set(addrs[f.addrLen:], sources)})
		}
		b = b[size:]
	}
	return records, nil
}

// decodeQuery tells the versions apart by their length (RFC 3376, 7.1).
func (f format) decodeQuery(b []byte) (*query, error) {
	end := f.groupAt + f.addrLen
	if len(b) != end && len(b) < end+queryTailLen {
		return nil, errTruncated
	}
	q := &query{older: len(b) == end}
	if group := f.addr(b[f.groupAt:]); !group.IsUnspecified() {
		q.group = group
	}
	code, float := uint16(b[1]), float8
	if f == mldFormat {
		code, float = binary.BigEndian.Uint16(b[4:]), float16
	}
	if q.older {
		q.response = time.Duration(code) * f.unit
		return q, nil
	}
	tail := b[end:]
	sources := int(binary.BigEndian.Uint16(tail[2:]))
	if len(tail) < queryTailLen+sources*f.addrLen {
		return nil, errTruncated
	}
	q.response = time.Duration(float.decode(code)) * f.unit
	q.suppress = tail[0]&suppressFlag != 0
	q.robustness = int(tail[0] & robustnessMask)
	q.interval = time.Duration(float8.decode(uint16(tail[1]))) * time.Second
	q.sources = f.set(tail[queryTailLen:], sources)
	return q, nil
}

// encodeQuery writes a query with no checksum. It rounds the response time down
// and the interval up, so that no router gives up before an answer is due.
func (f format) encodeQuery(q query) []byte {
	b := make([]byte, f.groupAt+f.addrLen)
	if response := int(q.response / f.unit); f == igmpFormat {
		b[0], b[1] = igmpQuery, byte(float8.floor(response))
	} else {
		b[0] = mldQuery
		binary.BigEndian.PutUint16(b[4:], float16.floor(response))
	}
	copy(b[f.groupAt:], q.group.AsSlice())
	flags := byte(q.robustness)
	if q.suppress {
		flags |= suppressFlag
	}
	b = append(b, flags, byte(float8.ceil(int((q.interval+time.Second-1)/time.Second))))
	b = binary.BigEndian.AppendUint16(b, uint16(len(q.sources)))
	for _, s := range q.sources {
		b = append(b, s.AsSlice()...)
	}
	return b
}

func (f format) addr(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b[:f.addrLen])
	return a
}

func (f format) set(b []byte, count int) []netip.Addr {
	addrs := slices.Grow([]netip.Addr(nil), count)
	for i := range count {
		addrs = append(addrs, f.addr(b[i*f.addrLen:]))
	}
	return sortedSet(addrs)
}

// A floatCode is the floating-point time code of RFC 3376, 4.1.1; its value is the
// width of the mantissa. A code with the top bit clear is the time itself. Otherwise
// three bits of exponent and the mantissa follow that bit.
type floatCode int

const (
	float8  floatCode = 4
	float16 floatCode = 12
)

func (c floatCode) topBit() int { return 1 << (c + 3) }

func (c floatCode) decode(code uint16) int {
	if int(code) < c.topBit() {
		return int(code)
	}
	exp, mant := int(code)>>c&7, int(code)&(1<<c-1)
	return (1<<c | mant) << (exp + 3)
}

func (c floatCode) floor(v int) uint16 {
	if v < c.topBit() {
		return uint16(v)
	}
	exp := bits.Len(uint(v/c.topBit())) - 1
	if exp > 7 {
		return uint16(2*c.topBit() - 1)
	}
	return uint16(c.topBit() | exp<<c | v>>(exp+3)&(1<<c-1))
}

func (c floatCode) ceil(v int) uint16 {
	code := c.floor(v)
	if c.decode(code) < v && int(code) < 2*c.topBit()-1 {
		code++
	}
	return code
}
