package peers

import (
	"errors"
	"net"
	"net/netip"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

func TestTheKernelTakesAllPeersAndGivesThemToTheNextProcess(t *testing.T) {
	testenv.Root(t)
	var namespaces netns.Set
	defer namespaces.Close()
	all, some := map[uint64]Tunnel{}, map[uint64]Tunnel{}
	for i := range uint32(maxLinks) {
		address := netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 15: byte(i)})
		tunnel := Tunnel{Path: Path{netip.MustParseAddr("2001:db8:1::1"), netip.AddrPortFrom(address, 65535)}, PathMTU: 1280, peer: ^uint64(i), vni: maxVNI - i, farVNI: 1, namedAs: i}
		if all[tunnel.peer] = tunnel; i < 3 {
			some[tunnel.peer] = tunnel
		}
	}
	expect.NoError(t, expect.Value(namespaces.New())(t).Do(func() error {
		k, err := openKernel(ownPort)
		if err != nil {
			return err
		}
		failed, err := k.apply(7, some)
		for _, failure := range failed {
			err = errors.Join(err, failure)
		}
		err = errors.Join(err, k.filter.write(all, k.dataPorts), k.filter.write(all, k.dataPorts))
		if removed, _ := Clear(); len(removed) > 0 {
			t.Errorf("a living node has lost %v", removed)
		}
		if k.close(); err != nil {
			return err
		}

		if k, err = openKernel(ownPort); err != nil {
			return err
		}
		for peer, want := range some {
			if d := k.devices[peer]; d == nil || d.Tunnel != want || d.owner != 7 || !d.isIntact() {
				t.Errorf("inherited %+v, want %+v", d, want)
			}
		}
		k.close()
		removed, err := Clear()
		if left, _ := net.Interfaces(); len(removed) != len(some) || len(left) != 1 || len(filteredPorts()) != 0 {
			t.Errorf("removed %v, and left %v and tables for %v", removed, left, filteredPorts())
		}
		return err
	}))
}
