package config_test

import (
	"fmt"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

func TestSplitPeer(t *testing.T) {
	for peer, want := range map[string]string{
		"hub": "hub 9341", "hub-1.example.net.:53": "hub-1.example.net. 53", "192.0.2.1": "192.0.2.1 9341", "192.0.2.1:1": "192.0.2.1 1",
		"2001:db8::1": "2001:db8::1 9341", "[2001:db8::1]": "2001:db8::1 9341", "[2001:db8::1]:65535": "2001:db8::1 65535",
	} {
		host, port, err := config.SplitPeer(peer)
		expect.NoError(t, err)
		expect.Equal(t, fmt.Sprint(host, " ", port), want)
	}
	for peer, want := range map[string]string{
		"hub:": "port", "hub:0": "port", "hub:65536": "port", "udp://hub": "port", ":9341": "HOST[:PORT]", "192.0.2.256": "HOST[:PORT]", "a b": "HOST[:PORT]",
		"*": "HOST[:PORT]", "239.1.1.1": "unicast", "127.0.0.1": "loopback", "fe80::1%eth0": "link-local", "::": "unicast",
	} {
		_, _, err := config.SplitPeer(peer)
		expect.Error(t, err, peer, want)
	}
}
