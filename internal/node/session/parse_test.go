package session

import (
	"bytes"
	"net/netip"
	"strings"
	"testing"
	"unicode"

	"google.golang.org/protobuf/proto"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/session/sessionv1"
)

const secret = "0123456789abcdef"

func TestKeyFiles(t *testing.T) {
	for file, want := range map[string][]string{
		secret: {secret},
		"\ufeff# old\r\n " + secret + " # new\r\n\r\n" + secret + "#2\r\n": {secret, secret + "#2"},
		"\xff\n#\x00" + secret + "\n":                                      {"\xff\n#\x00" + secret + "\n"},
		"\x01\n" + secret:                                                  {"\x01\n" + secret},
	} {
		var got []string
		for _, k := range expect.Value(parseKeys([]byte(file)))(t) {
			got = append(got, string(k))
		}
		expect.Equal(t, got, want)
	}
	for file, want := range map[string][]string{
		"":                             {"no key", "/dev/urandom"},
		"# only a comment\n":           {"no key"},
		secret + "\nhunter2\n":         {"line 2", "fewer than 16 bytes", "/dev/urandom"},
		"\xffhunter2":                  {"fewer than 16 bytes"},
		strings.Repeat(secret+"\n", 9): {"9 keys", "at most 8"},
	} {
		_, err := parseKeys([]byte(file))
		expect.Error(t, err, want...)
		expect.Equal(t, strings.Contains(err.Error(), "hunter2") || strings.Contains(err.Error(), secret), false)
	}
}

func FuzzParseKeys(f *testing.F) {
	f.Add([]byte("\ufeff# old\r\n" + secret + "\r\n"))
	f.Add([]byte("\xff\xfe" + secret))
	f.Fuzz(func(t *testing.T, file []byte) {
		secrets, err := parseKeys(file)
		if (err == nil) != (len(secrets) > 0) || len(secrets) > maxKeys {
			t.Fatal(len(secrets), err)
		}
		for _, s := range secrets {
			if len(s) < minKeyLen || !bytes.Equal(s, file) && (s[0] == '#' || bytes.ContainsAny(s, "\r\n")) {
				t.Fatalf("key %q", s)
			}
		}
	})
}

func FuzzParseHello(f *testing.F) {
	address := netip.MustParseAddr("fd00::1").AsSlice()
	f.Add(expect.Value(proto.Marshal(&sessionv1.Hello{Address: address, Name: "r\x1b1", KeyIds: []uint64{1}, KeepForMs: 1 << 63}))(f))
	f.Add(expect.Value(proto.Marshal(&sessionv1.Hello{Address: address, Name: strings.Repeat("é", 200)}))(f))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		h, ok := parseHello(datagram)
		if ok && (!h.address.Is6() || h.keepFor < 0 || len(h.keyIDs) > maxKeys || len(h.name) > maxName || strings.ContainsFunc(h.name, unicode.IsControl)) {
			t.Fatalf("%+v", h)
		}
	})
}
