package netdev

import (
	"maps"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func TestDevicesOverANICAreFoundInAnyOrder(t *testing.T) {
	device := func(index, parent, master int) netlink.LinkAttrs {
		return netlink.LinkAttrs{Index: index, ParentIndex: parent, MasterIndex: master, NetNsID: -1, EncapType: "ether"}
	}
	elsewhere := device(8, 99, 0)
	elsewhere.NetNsID = 1
	found := findOverNIC([]netlink.Link{
		&netlink.Bridge{LinkAttrs: device(1, 0, 0)}, &netlink.Vlan{LinkAttrs: device(2, 3, 1)}, &netlink.Bond{LinkAttrs: device(3, 0, 0)},
		&netlink.Device{LinkAttrs: device(4, 0, 3)}, &netlink.Veth{LinkAttrs: device(5, 4, 6)}, &netlink.Bridge{LinkAttrs: device(6, 0, 0)},
		&netlink.Vxlan{LinkAttrs: device(7, 0, 0)}, &netlink.Macvlan{LinkAttrs: elsewhere},
	})
	expect.Equal(t, slices.Sorted(maps.Keys(found)), []int{1, 2, 3, 4, 8})
}

func TestWhereBurstsMayGoWhole(t *testing.T) {
	for _, c := range []struct {
		to               Adjacency
		unmarks, refuses bool
	}{
		{Adjacency{Encapsulation: fib.EncapBare, OverNIC: true}, false, true},
		{Adjacency{Encapsulation: fib.EncapBare, OverNIC: true}, true, false},
		{Adjacency{Encapsulation: fib.EncapBare}, false, false},
		{Adjacency{Encapsulation: fib.EncapMRH, OverNIC: true}, false, false},
		{Adjacency{Encapsulation: fib.EncapMRH, HasSession: true}, false, false},
		{Adjacency{Encapsulation: fib.EncapMRH}, true, true},
	} {
		k := Kernel{shared: &bpfShared{UnmarkFlag: bit(c.unmarks)}}
		if k.refusesBursts(c.to) != c.refuses {
			t.Errorf("%+v is wrong", c)
		}
	}
}
