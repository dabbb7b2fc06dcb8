package packet

// A Marker travels on a link among the MRH packets, and compares how many of those were sent and received
// before it, as in the direct loss measurement of RFC 6374. docs/reference/wire-formats.md has its layout.
type Marker struct {
	// Instance is that of the sender's record. Only the domain's nodes know it.
	Instance uint64
	// Epoch changes whenever the counts can no longer be compared with earlier ones.
	Epoch    uint64
	Sequence uint64
	// Sent is the count just before this marker left, and SentAfterPrevious that just after the previous one did.
	Sent, SentAfterPrevious uint64
	// Queued is how many packets were waiting in the sender's qdisc, which may let the marker pass them.
	Queued uint64
	// Received is NotStamped until the receiver fills it in.
	Received uint64
}

// NotStamped is a Marker's Received on the wire.
const NotStamped = 1<<64 - 1

// MarkerLen is the length of a marker's IPv6 packet.
const MarkerLen = IPv6Len + 64

// markerStart is a Destination Options header with nothing behind it, and the start of its one option. A
// machine that does not know that option, which RFC 4727 sets aside for experiments, discards the packet silently.
const markerStart = "\x3b\x07\x1e\x3cMRL\x01"

func (m *Marker) fields() []*uint64 {
	return []*uint64{&m.Instance, &m.Epoch, &m.Sequence, &m.Sent, &m.SentAfterPrevious, &m.Queued, &m.Received}
}

// Put writes the packet into MarkerLen bytes.
func (m Marker) Put(ip []byte, source, destination [16]byte) {
	outer := Outer{Prefix: 6 << 28, HopLimit: InitialHopLimit, Source: source}
	outer.Put(ip, protoDestination, destination)
	rest := ip[IPv6Len+copy(ip[IPv6Len:], markerStart):]
	for i, field := range m.fields() {
		be.PutUint64(rest[8*i:], *field)
	}
}

// ParseMarker reads an IPv6 packet, if it is a marker.
func ParseMarker(ip []byte) (m Marker, ok bool) {
	if len(ip) != MarkerLen || ip[6] != protoDestination || string(ip[IPv6Len:][:len(markerStart)]) != markerStart {
		return m, false
	}
	for i, field := range m.fields() {
		*field = be.Uint64(ip[IPv6Len+len(markerStart)+8*i:])
	}
	return m, true
}
