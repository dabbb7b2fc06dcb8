package peers

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"

	"golang.org/x/sys/unix"
)

// A kernel is the devices and the filter of one port.
type kernel struct {
	lock    net.PacketConn
	filter  *filter
	port    uint16
	devices map[uint64]*device
	// written is what the filter has, or nil if it must be written again.
	written   map[uint64]Tunnel
	dataPorts [2]uint16
}

var errHeld = errors.New("another mrh-nos node is using it")

// openKernel reserves a port's devices for this process, and takes over those that an earlier one has left.
func openKernel(port uint16) (_ *kernel, err error) {
	k := &kernel{port: port, devices: map[uint64]*device{}}
	// An abstract socket belongs to the network namespace, and dies with the process.
	if k.lock, err = net.ListenPacket("unixgram", fmt.Sprintf("@mrh-nos/peers/%d", port)); errors.Is(err, unix.EADDRINUSE) {
		return nil, errHeld
	} else if err != nil {
		return nil, err
	}
	devices, err := listDevices()
	if err == nil {
		k.filter, err = openFilter(port)
	}
	if err != nil {
		return nil, errors.Join(err, k.lock.Close())
	}
	for _, d := range devices {
		switch d.port {
		case port:
			k.devices[d.peer], k.dataPorts[d.family()] = d, d.dataPort
		case 0:
			_ = d.delete() // it only takes up a name
		}
	}
	return k, nil
}

// check notices what others have undone, so that apply does it again.
func (k *kernel) check() {
	if !k.filter.check() {
		k.written = nil
	}
	maps.DeleteFunc(k.devices, func(_ uint64, d *device) bool { return !d.isIntact() && d.delete() == nil })
}

// apply makes the kernel have just these tunnels. An error for one peer harms no other.
func (k *kernel) apply(owner uint64, tunnels map[uint64]Tunnel) (failed map[uint64]error, err error) {
	failed = map[uint64]error{}
	// Without a device, the kernel has closed a family's socket, and its port may be another program's by now.
	var isOpen [2]bool
	for peer, d := range k.devices {
		if t, wanted := tunnels[peer]; !wanted || !d.canBecome(t) {
			if failed[peer] = d.delete(); failed[peer] == nil {
				delete(k.devices, peer)
				continue
			}
		}
		isOpen[d.family()] = true
	}
	for _, t := range tunnels {
		if i := t.family(); !isOpen[i] {
			s, err := listen(0)
			if err != nil {
				return failed, err
			}
			k.dataPorts[i], k.written, isOpen[i] = s.port(), nil, true
			_ = s.Close()
		}
	}
	if k.written == nil || !maps.Equal(k.written, tunnels) {
		if err := k.filter.write(tunnels, k.dataPorts); err != nil {
			return failed, err
		}
		k.written = tunnels
	}
	for peer, t := range tunnels {
		if d := k.devices[peer]; d == nil {
			d = &device{name: k.freeName(), owner: owner, port: k.port, dataPort: k.dataPorts[t.family()]}
			if failed[peer] = d.create(t); failed[peer] == nil {
				k.devices[peer] = d
			}
		} else if d.Tunnel != t && failed[peer] == nil {
			failed[peer] = d.change(t)
		}
	}
	return failed, nil
}

func (k *kernel) freeName() string {
	devices, _ := net.Interfaces() // creating a device reports a name that is taken
	for number := 0; ; number++ {
		if name := fmt.Sprint(devicePrefix, number); !slices.ContainsFunc(devices, func(d net.Interface) bool { return d.Name == name }) {
			return name
		}
	}
}

// remove takes everything out of the kernel.
func (k *kernel) remove() (err error) {
	for _, d := range k.devices {
		err = errors.Join(err, d.delete())
	}
	return errors.Join(err, k.filter.remove())
}

func (k *kernel) close() {
	k.filter.close()
	_ = k.lock.Close()
}

// Clear removes the devices and filters that no living node holds, and returns those devices' names.
func Clear() (removed []string, err error) {
	devices, err := listDevices()
	ports := filteredPorts()
	for _, d := range devices {
		if d.port != 0 { // or this very node may be making it
			ports = append(ports, d.port)
		}
	}
	slices.Sort(ports)
	for _, port := range slices.Compact(ports) {
		k, openErr := openKernel(port)
		if errors.Is(openErr, errHeld) {
			continue
		} else if openErr != nil {
			return removed, openErr
		}
		for _, d := range k.devices {
			removed = append(removed, d.name)
		}
		err = errors.Join(err, k.remove())
		k.close()
	}
	slices.Sort(removed)
	return removed, err
}
