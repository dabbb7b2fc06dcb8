package upstream

import (
	"errors"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

func series(first string, n int) (all []netip.Addr) {
	for a := netip.MustParseAddr(first); len(all) < n; a = a.Next() {
		all = append(all, a)
	}
	return all
}

func TestAHostGoesBeyondTheLimitsOfOneSocketAndKeepsToItsOwn(t *testing.T) {
	testenv.Root(t)
	var namespaces netns.Set
	defer namespaces.Close()
	ns := expect.Value(namespaces.New())(t)
	const loopback = 1
	h := newHost(loopback)
	defer h.close()
	set := func(group netip.Addr, f membership.Filter) error {
		return ns.Do(func() error { return h.set(group, f) })
	}
	lines := func(file, with string) (count int) {
		expect.NoError(t, ns.Do(func() error {
			text, err := os.ReadFile("/proc/thread-self/net/" + file)
			count = strings.Count(string(text), with)
			return err
		}))
		return count
	}
	for _, family := range []struct{ group, source, file, mark string }{
		{"232.1.1.1", "192.0.2.1", "mcfilter", "0xe8010101"}, {"ff3e::1", "2001:db8::1", "mcfilter6", "ff3e"},
	} {
		group := netip.MustParseAddr(family.group)
		for _, c := range []struct {
			exclude         bool
			sources, listed int
		}{{false, 95, 95}, {false, 94, 94}, {true, 25, sourcesPerSocket}, {false, 1, 1}, {false, 0, 0}} {
			expect.NoError(t, set(group, membership.Filter{Exclude: c.exclude, Sources: series(family.source, c.sources)}))
			expect.Named(t, "the kernel's sources of "+family.group, lines(family.file, family.mark), c.listed)
		}
	}
	expect.Named(t, "open sockets", len(h.sockets), 0)

	anySource, groups := membership.Filter{Exclude: true}, series("239.1.0.0", maxMemberships+1)
	expect.NoError(t, ns.Do(func() (err error) {
		for _, group := range groups[1:] {
			err = errors.Join(err, h.set(group, anySource))
		}
		return err
	}))
	expect.Named(t, "one too many", errors.Is(set(groups[0], anySource), errTooMany), true)
	expect.NoError(t, errors.Join(set(groups[1], membership.Filter{}), set(groups[0], anySource)))

	expect.NoError(t, errors.Join(set(groups[2], membership.Filter{}), ns.Sysctl("ipv4/igmp_max_msf", "2")))
	expect.Contains(t, set(netip.MustParseAddr("232.1.1.1"), membership.Filter{Sources: series("192.0.2.1", 3)}).Error(), "igmp_max_msf")
	expect.Named(t, "sources after a refusal", lines("mcfilter", "0xe8010101"), 0)
}
