package membership

import (
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/internal/base/deadline"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// The message types of Multicast Router Discovery (RFC 4286).
const (
	igmpAdvertisement, igmpSolicitation, igmpTermination = 0x30, 0x31, 0x32
	mldAdvertisement, mldSolicitation, mldTermination    = 151, 152, 153
)

const (
	advertisementInterval = 20 * time.Second
	advertisementJitter   = advertisementInterval / 40
	initialAdvertisements = 3
	maxInitialInterval    = 2 * time.Second

	// maxAnswerDelay is far below the 2 s that the RFC allows, because a switch withholds
	// streams and reports until it has the answer.
	maxAnswerDelay = 20 * time.Millisecond
	// These keep both families together within the RFC's 10 messages a second.
	advertisementGap, advertisementBurst = 500 * time.Millisecond, 3

	solicitationLen = 4
	// discoveryLen is an advertisement's length. A termination is padded to it, because the
	// Linux bridge drops anything shorter.
	discoveryLen = 8
)

var (
	allRouters4, allRouters6   = netip.MustParseAddr("224.0.0.2"), netip.IPv6LinkLocalAllRouters()
	allSnoopers4, allSnoopers6 = netip.MustParseAddr("224.0.0.106"), netip.MustParseAddr("ff02::6a")

	errNotToAllRouters = errors.New("a solicitation that is not addressed to all routers")
)

// An advertisement is what a router says of itself on one device, in one family.
type advertisement struct {
	mac  [macLen]byte
	from netip.Addr
	// Both are zero where membership is off.
	querySeconds, robustness uint16
}

// advertisementsOf returns a device's advertisements for IPv4 and IPv6. A switch notes only
// the port that they arrive by, so a device needs no address: it then uses 0.0.0.0, and the
// link-local address that its MAC address gives.
func advertisementsOf(cfg config.Membership, dev Device) [2]advertisement {
	v4 := advertisement{mac: [macLen]byte(dev.MAC)}
	if cfg.Enabled {
		t := timersOf(cfg)
		v4.querySeconds, v4.robustness = uint16(min(math.Ceil(t.interval.Seconds()), math.MaxUint16)), uint16(t.robustness)
	}
	v6, m := v4, dev.MAC
	if v4.from = dev.IPv4.Unmap(); !v4.from.Is4() {
		v4.from = netip.IPv4Unspecified()
	}
	if v6.from = dev.LinkLocal.WithZone(""); !v6.from.IsValid() {
		v6.from = netip.AddrFrom16([16]byte{0xfe, 0x80, 8: m[0] ^ 2, m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5]})
	}
	return [2]advertisement{v4, v6}
}

func (a advertisement) frame() ([]byte, error) {
	body := make([]byte, discoveryLen)
	body[1] = byte(advertisementInterval / time.Second)
	binary.BigEndian.PutUint16(body[4:], a.querySeconds)
	binary.BigEndian.PutUint16(body[6:], a.robustness)
	return a.wrap(igmpAdvertisement, mldAdvertisement, body)
}

func (a advertisement) termination() ([]byte, error) {
	return a.wrap(igmpTermination, mldTermination, make([]byte, discoveryLen))
}

func (a advertisement) wrap(igmpType, mldType byte, body []byte) ([]byte, error) {
	if a.from.Is4() {
		body[0] = igmpType
		return wrapIGMP(net.HardwareAddr(a.mac[:]), a.from, allSnoopers4, body)
	}
	body[0] = mldType
	return wrapMLD(net.HardwareAddr(a.mac[:]), a.from, allSnoopers6, body)
}

// wantsAdvertisement reports whether a message shows that a switch may not know this
// router. Few switches solicit, but one that is the querier sends a general query when it
// starts, or when its port comes up.
func (m message) wantsAdvertisement() bool {
	return m.solicitation || m.query != nil && !m.query.group.IsValid()
}

// An advertisementSchedule says when one advertisement is due.
type advertisementSchedule struct {
	next    time.Time
	initial int // advertisements still to send at the short interval
	limit   *rate.Limiter
}

func newAdvertisementSchedule() advertisementSchedule {
	return advertisementSchedule{limit: rate.NewLimiter(rate.Every(advertisementGap), advertisementBurst)}
}

// restart begins the initial advertisements. Unlike in the RFC, the first has no random
// delay, so that streams flow as soon as the interface is configured.
func (s *advertisementSchedule) restart(now time.Time) {
	s.next, s.initial = now, initialAdvertisements
}

func (s *advertisementSchedule) solicit(now time.Time) {
	if s.next.After(now.Add(advertisementGap)) { // otherwise the pending one is the answer
		s.next = now.Add(rand.N(maxAnswerDelay))
	}
}

// advance reports whether to send now, and sets next.
func (s *advertisementSchedule) advance(now time.Time) bool {
	if !deadline.Passed(s.next, now) {
		return false
	}
	if !s.limit.AllowN(now, 1) {
		s.next = now.Add(advertisementGap)
		return false
	}
	if s.initial = max(s.initial-1, 0); s.initial > 0 {
		s.next = now.Add(rand.N(maxInitialInterval))
	} else {
		s.next = now.Add(advertisementInterval - advertisementJitter + rand.N(2*advertisementJitter))
	}
	return true
}
