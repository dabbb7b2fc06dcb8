// Package local makes the network device through which programs on a router send and receive.
// It is one end of a veth pair, and the node treats the other end as a customer interface.
package local

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// nodeEndPrefix starts the name of the node's end, and the kernel adds a number. That name
// is how a node knows a pair of its own. Later releases must keep it.
const nodeEndPrefix = "mrh-nos"

var errForeign = errors.New("a network device of that name exists, and no node made it")

// A Pair is the two ends of a local interface.
type Pair struct{ programs, node netlink.Link }

// NodeEnd returns the name and the index of the end that the node forwards on.
func (p *Pair) NodeEnd() (name string, ifindex int) { return p.node.Attrs().Name, p.node.Attrs().Index }

// Find returns the pair whose end for programs has a name, or nil if no device has it.
func Find(name string) (*Pair, error) {
	programs, err := netlink.LinkByName(name)
	if _, absent := errors.AsType[netlink.LinkNotFoundError](err); absent {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	const sameNamespace = -1
	if a := programs.Attrs(); programs.Type() != "veth" || a.NetNsID != sameNamespace || a.Name != name {
		return nil, errForeign
	}
	node, err := netlink.LinkByIndex(programs.Attrs().ParentIndex)
	if err != nil {
		return nil, err
	}
	if !IsNodeEnd(node.Attrs().Name) {
		return nil, errForeign
	}
	return &Pair{programs, node}, nil
}

// IsNodeEnd reports whether a device has the name of a node's end.
func IsNodeEnd(name string) bool {
	number, ok := strings.CutPrefix(name, nodeEndPrefix)
	return ok && number != "" && strings.Trim(number, "0123456789") == ""
}

// Create makes a pair, which is down until it is set up.
func Create(name string) (*Pair, error) {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.HardwareAddr = name, randomMAC()
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerHardwareAddr = nodeEndPrefix+"%d", randomMAC()
	if err := netlink.LinkAdd(veth); err != nil {
		return nil, fmt.Errorf("create a veth device: %w", err)
	}
	p, err := Find(name)
	if p == nil && err == nil {
		err = errors.New("the new device was removed or renamed at once")
	}
	return p, err
}

// randomMAC is used because udev replaces an address that the kernel has picked.
func randomMAC() net.HardwareAddr {
	const locallyAdministered = 2
	mac := net.HardwareAddr{0: locallyAdministered, 5: 0}
	_, _ = rand.Read(mac[1:]) // it never fails
	return mac
}

// Delete removes both ends.
func (p *Pair) Delete() error {
	if err := netlink.LinkDel(p.programs); err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("remove the local interface: %w", err)
	}
	removeFallbackRules()
	return nil
}

// Clear removes a device if it is a local interface, and reports whether it did. It fails if
// a living node holds the device.
func Clear(name string) (removed bool, err error) {
	p, err := Find(name)
	if errors.Is(err, errForeign) {
		return false, nil
	} else if p == nil {
		return false, err
	}
	hook, err := netdev.NewHook(p.node.Attrs().Index)
	if err != nil {
		return false, err
	}
	defer hook.Leave()
	err = p.Delete()
	return err == nil, err
}
