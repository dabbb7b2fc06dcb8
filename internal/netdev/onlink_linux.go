package netdev

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
)

// An OnLinkQuery asks which machine on a device's link has an address.
type OnLinkQuery struct {
	Ifindex int
	MAC     MAC
	// Source is a link-local address of the device, so that the answer comes back by this link.
	Source netip.Addr
	Target netip.Addr
}

// ErrNoAnswer says that no machine answered an OnLinkQuery in time.
var ErrNoAnswer = errors.New("no answer")

// FindOnLink returns the link-local address of the machine that has the target address on any of
// its devices. Neighbor discovery cannot tell, as it answers only for the link's own addresses.
//
// It takes two echo requests, which any IPv6 stack answers. The first goes to the target in a
// broadcast frame with a hop limit of 1: no router forwards it, and only the target's owner
// replies, which shows its MAC address. The second goes to all nodes in a frame for that MAC
// address, and the reply comes from the link-local address. It waits until ctx ends.
func (*Stack) FindOnLink(ctx context.Context, q OnLinkQuery) (Gateway, error) {
	socket, err := openEchoSocket(q.Ifindex)
	if err != nil {
		return Gateway{}, err
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.SetDeadline(time.Now()) })()

	broadcast := MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	owner, _, err := q.echo(socket, broadcast, q.Target, func(_ MAC, from netip.Addr) bool { return from == q.Target })
	var address netip.Addr
	if err == nil {
		_, address, err = q.echo(socket, owner, netip.IPv6LinkLocalAllNodes(), func(mac MAC, from netip.Addr) bool {
			return mac == owner && from.IsLinkLocalUnicast()
		})
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, unix.ENETDOWN), errors.Is(err, unix.ENOBUFS):
		return Gateway{}, ErrNoAnswer
	case err != nil:
		return Gateway{}, fmt.Errorf("look for %s on the link: %w", q.Target, err)
	}
	return Gateway{q.Ifindex, address}, nil
}

func openEchoSocket(ifindex int) (*os.File, error) {
	fd, err := afpacket.Open(64 << 10)
	if err != nil {
		return nil, err
	}
	filter := slices.Concat(
		program{bpf.LoadExtension{Num: bpf.ExtType}}, unless(reject, unix.PACKET_HOST),
		program{bpf.LoadExtension{Num: bpf.ExtInterfaceIndex}}, unless(reject, uint32(ifindex)), // and not a VLAN above it
		program{bpf.LoadAbsolute{Off: ipAt + nextHeaderAt, Size: 1}}, unless(reject, unix.IPPROTO_ICMPV6),
		program{bpf.LoadAbsolute{Off: ipAt + payloadAt, Size: 1}}, unless(reject, uint32(ipv6.ICMPTypeEchoReply)),
		program{accept})
	if err := errors.Join(afpacket.Filter(fd, filter), afpacket.Bind(fd, unix.ETH_P_IPV6, ifindex)); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("listen for echo replies: %w", err)
	}
	return os.NewFile(uintptr(fd), "packet socket"), nil
}

// echo sends one request, and returns the sender of the first reply to it that is wanted.
func (q OnLinkQuery) echo(socket *os.File, mac MAC, to netip.Addr, wanted func(MAC, netip.Addr) bool) (MAC, netip.Addr, error) {
	const hopLimit, sourceMACAt, sourceAt = 1, 6, ipAt + destinationAt - 16
	token := []byte(rand.Text())
	request := icmp.Message{Type: ipv6.ICMPTypeEchoRequest, Body: &icmp.Echo{Data: token}}
	message, err := request.Marshal(icmp.IPv6PseudoHeader(q.Source.AsSlice(), to.AsSlice()))
	if err != nil {
		return MAC{}, netip.Addr{}, err
	}
	frame := binary.BigEndian.AppendUint16(slices.Concat(mac[:], q.MAC[:]), unix.ETH_P_IPV6)
	frame = binary.BigEndian.AppendUint32(frame, ipv6.Version<<28)
	frame = binary.BigEndian.AppendUint16(frame, uint16(len(message)))
	frame = slices.Concat(frame, []byte{unix.IPPROTO_ICMPV6, hopLimit}, q.Source.AsSlice(), to.AsSlice(), message)

	// A reply is as long as its request.
	for _, err = socket.Write(frame); err == nil; {
		var n int
		if n, err = socket.Read(frame); n == len(frame) && bytes.HasSuffix(frame, token) {
			if mac, from := MAC(frame[sourceMACAt:]), netip.AddrFrom16([16]byte(frame[sourceAt:])); wanted(mac, from) {
				return mac, from, nil
			}
		}
	}
	return MAC{}, netip.Addr{}, err
}
