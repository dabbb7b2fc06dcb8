//go:build linux

package cabled_test

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func TestTheKeyChangesUnderAStreamAndAnotherKeyIsNotHeard(t *testing.T) {
	t.Parallel()
	const oldKey, newKey, otherKey = "the old key of the domain\n", "the new key of the domain\n", "the key of another domain\n"
	m, dir, members := newMesh(t, "a1-f1 f1-b1 f1-c1"), harness.Dir(t), []string{"a1", "b1", "f1"}
	write := func(router, keys string) string {
		file := filepath.Join(dir, router)
		expect.NoError(t, os.WriteFile(file, []byte(keys), 0o600))
		return file
	}
	logged := func(router, text string) int { return strings.Count(expect.File(t, m.nodes[router].Log), text) }
	reload := func(router, keys, answer string) {
		write(router, keys)
		before := logged(router, answer)
		signalNode(t, m.nodes[router], syscall.SIGHUP)
		expect.Eventually(t, router+" logs "+answer, func() bool { return logged(router, answer) > before })
	}
	for router, key := range map[string]string{"a1": oldKey, "b1": oldKey, "f1": oldKey, "c1": otherKey} {
		m.nodes[router] = m.Machine(router).StartNode(forward.Kernel, "--key-file", write(router, key))
	}
	m.apply(t, "trees: [{name: tv, ingress: a1, group: 239.1.0.0/16, dynamic: true}]")
	s := &sites{Network: m.Network, routers: m.routers, nodes: m.nodes}

	// Both listeners join, and only the one whose router has the key gets the group.
	const listenerC = "c-listener:eth0"
	newStream := func(group string) *harness.Stream {
		stream := m.Stream(t, group, "a-sender:eth0", listenerB, listenerC)
		s.awaitMembers(t, "c", group)
		expect.Eventually(t, "a1 knows of b1's join", func() bool {
			return m.nodes["a1"].Get(t, "/mrh/learned").GetLearned().GetNodes().GetNode("2001:db8::b1").GetGroups().GetGroup(group) != nil
		})
		return stream
	}
	m.awaitHeard(t, "a1", "b1", "f1")
	for _, n := range m.nodes {
		n.AwaitLinks(t)
	}
	stream := newStream("239.1.1.1")
	stop := harness.SendInBackground(t, stream.Sender)
	step := func(router, keys, answer string) {
		reload(router, keys, answer)
		stream.AwaitMore(t, 100, listenerB)
	}
	for _, keys := range []string{oldKey + newKey, newKey} {
		for _, router := range members {
			step(router, keys, "reloaded the key file")
		}
	}
	step("f1", "too short", "cannot reload the key file")
	// The old key opens nothing any more.
	reload("c1", oldKey, "reloaded the key file")
	stream.AwaitMore(t, 1500, listenerB) // longer than between two tries to connect
	newStream("239.1.1.2").Deliver(t, 100, listenerB)
	expect.Named(t, "heard by a1", m.heard(t, "a1"), []string{"b1", "f1"})
	expect.Named(t, "heard by c1", len(m.heard(t, "c1")), 0)
	expect.Named(t, "datagrams behind the other key", stream.Receivers[listenerC].Tally().Distinct, 0)

	reload("c1", newKey, "reloaded the key file")
	stream.AwaitMore(t, 100, listenerB, listenerC)
	m.awaitHeard(t, "c1", members...)
	stop()
	stream.Lossless(t, listenerB)
}
