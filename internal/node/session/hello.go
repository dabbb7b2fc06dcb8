package session

import (
	"net/netip"
	"strings"
	"time"
	"unicode"

	"google.golang.org/protobuf/proto"

	"github.com/mrh-nos/mrh-nos/internal/node/session/sessionv1"
)

// Port is the UDP port of hellos, and the TCP port of sessions.
const Port = 9340

const (
	maxHello   = 1200
	maxName    = 255
	maxKeepFor = 100 * 365 * 24 * time.Hour
)

// A hello is a checked sessionv1.Hello.
type hello struct {
	address              netip.Addr
	name                 string
	keyIDs               []uint64
	instance, generation uint64
	ifindex              int
	keepFor              time.Duration
	answer               bool
}

func parseHello(datagram []byte) (hello, bool) {
	var h sessionv1.Hello
	if len(datagram) > maxHello || proto.Unmarshal(datagram, &h) != nil {
		return hello{}, false
	}
	return checkHello(&h)
}

func checkHello(h *sessionv1.Hello) (hello, bool) {
	address, _ := netip.AddrFromSlice(h.GetAddress())
	if !address.Is6() || address.IsMulticast() || address.IsUnspecified() || len(h.KeyIds) > maxKeys {
		return hello{}, false
	}
	return hello{
		address: address, name: printable(h.Name), keyIDs: h.KeyIds, instance: h.Instance, generation: h.Generation, ifindex: int(h.Ifindex),
		keepFor: time.Duration(min(h.KeepForMs, uint64(maxKeepFor.Milliseconds()))) * time.Millisecond, answer: h.Answer,
	}, true
}

// printable makes a name short, and safe to write to a log or a terminal.
func printable(name string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, strings.ToValidUTF8(name[:min(len(name), maxName)], "?"))
}
