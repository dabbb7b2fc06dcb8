package peers

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"time"
)

// A Key authenticates messages. It is derived from a key of the domain.
type Key = [sha256.Size]byte

type kind uint8

const (
	// A request proves nothing, and is always answered.
	request kind = iota + 1
	// The other kinds echo a challenge, which proves that the sender has the key and gets what is sent to its address.
	answer
	confirmation
	goodbye
)

type flags uint8

const (
	// wantsConfirmation is set in an answer whose sender has no link on this path.
	wantsConfirmation flags = 1 << iota
	// onPath says that the sender's link to the receiver uses this path.
	onPath
	// names says that the sender's configuration names the receiver.
	names
	// accepts says that the sender has room for a peer that it does not name.
	accepts
	// otherPort marks a request that was sent from another source port, and its answer.
	otherPort
)

// A challenge can be checked without having been stored: the tag covers the time and the address that it was sent to.
type challenge struct {
	// Sent counts from the start of the sender's process, and is never used twice.
	Sent time.Duration
	Tag  [8]byte
}

// A message is laid out as on the wire, in network order. Its code follows, and then any padding.
type message struct {
	Magic [4]byte
	Kind  kind
	Flags flags
	// Length is that of the whole UDP payload.
	Length          uint16
	Sender          uint64
	Challenge, Echo challenge
	// VNI is what the sender wants in data from the receiver, or zero if it has no link.
	VNI uint32
	// KeepFor is for how many seconds the sender's tunnels outlive its process.
	KeepFor uint32
	// Probed is the length of the request that is answered.
	Probed uint16
	// Port is the source port that a request with the flag otherPort left from.
	Port uint16
}

const (
	fieldsLen, codeLen = 60, 16
	messageLen         = fieldsLen + codeLen
)

// magic ends with the version. No VXLAN header begins with it.
var magic = [4]byte{'m', 'r', 'h', 1}

var errMalformed, errUnauthenticated = errors.New("malformed"), errors.New("unauthenticated")

func code(key Key, data []byte) []byte {
	h := hmac.New(sha256.New, key[:])
	h.Write(data)
	return h.Sum(nil)[:codeLen]
}

// marshal pads a message to its Length.
func (m message) marshal(key Key) []byte {
	m.Magic, m.Length = magic, max(m.Length, messageLen)
	data := make([]byte, m.Length)
	_, _ = binary.Encode(data, binary.BigEndian, m) // it fits
	copy(data[fieldsLen:], code(key, data[:fieldsLen]))
	return data
}

// parse also returns the key that the message was made with. Its work does not depend on the padding.
func parse(data []byte, keys []Key) (m message, _ Key, _ error) {
	if len(data) < messageLen || !bytes.HasPrefix(data, magic[:]) {
		return m, Key{}, errMalformed
	}
	_, _ = binary.Decode(data, binary.BigEndian, &m) // it is long enough
	if int(m.Length) != len(data) || m.Kind < request || m.Kind > goodbye || m.VNI > maxVNI {
		return m, Key{}, errMalformed
	}
	for _, key := range keys {
		if hmac.Equal(code(key, data[:fieldsLen]), data[fieldsLen:messageLen]) {
			return m, key, nil
		}
	}
	return m, Key{}, errUnauthenticated
}
