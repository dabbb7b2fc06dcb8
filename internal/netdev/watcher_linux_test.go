package netdev

import (
	"encoding/binary"
	"errors"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

const coreDevice, customerDevice, otherDevice = 1, 2, 3

func event(kind uint16, family uint8, ifindex, flags uint32) []byte {
	b := make([]byte, unix.SizeofNlMsghdr+unix.SizeofRtMsg)
	binary.NativeEndian.PutUint16(b[4:], kind)
	b[unix.SizeofNlMsghdr] = family
	binary.NativeEndian.PutUint32(b[unix.SizeofNlMsghdr+4:], ifindex)
	binary.NativeEndian.PutUint32(b[unix.SizeofNlMsghdr+8:], flags)
	return b
}

// A failingSocket reads one byte as that errno.
type failingSocket struct{ net.Conn }

func (s failingSocket) Read(b []byte) (int, error) {
	n, err := s.Conn.Read(b)
	if n == 1 {
		return 0, unix.Errno(b[0])
	}
	return n, err
}

// testWatcher returns a function that sends events, and says whether a change is then reported.
func testWatcher(t *testing.T, onError func(error)) (reports func(...[]byte) bool) {
	kernel, socket := net.Pipe()
	w := startWatcher(failingSocket{socket}, onError)
	t.Cleanup(w.Close)
	w.Focus([]int{coreDevice}, []int{customerDevice})
	<-w.Changes()
	return func(events ...[]byte) bool {
		for _, e := range events {
			expect.Value(kernel.Write(e))(t)
		}
		synctest.Wait()
		select {
		case <-w.Changes():
			return true
		default:
			return false
		}
	}
}

func TestAWatcherIgnoresWhatCannotMatter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reports := testWatcher(t, nil)
		for name, e := range map[string][]byte{
			"ARP":                   event(unix.RTM_NEWNEIGH, unix.AF_INET, coreDevice, 0),
			"a bridge's FDB":        event(unix.RTM_DELNEIGH, unix.AF_BRIDGE, coreDevice, 0),
			"a bridge's port":       event(unix.RTM_NEWLINK, unix.AF_BRIDGE, coreDevice, 0),
			"a customer's neighbor": event(unix.RTM_NEWNEIGH, unix.AF_INET6, customerDevice, 0),
			"another neighbor":      event(unix.RTM_NEWNEIGH, unix.AF_INET6, otherDevice, 0),
			"a cloned route":        event(unix.RTM_NEWROUTE, unix.AF_INET6, 0, unix.RTM_F_CLONED),
		} {
			expect.Named(t, name, reports(e), false)
		}
		expect.Named(t, "a core neighbor", reports(event(unix.RTM_NEWNEIGH, unix.AF_INET6, coreDevice, 0)), true)
		expect.Named(t, "a new device", reports(event(unix.RTM_NEWLINK, unix.AF_UNSPEC, otherDevice, 0)), true)
	})
}

func TestAWatcherCoalescesAStormButNotALostCarrier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reports, reported := testWatcher(t, nil), 0
		for range 1000 {
			if reports(event(unix.RTM_NEWROUTE, unix.AF_INET6, 0, 0)) {
				reported++
			}
		}
		expect.Named(t, "changes", reported, changeBurst)
		for _, device := range []uint32{coreDevice, customerDevice} {
			expect.Named(t, "a lost carrier", reports(event(unix.RTM_NEWLINK, unix.AF_UNSPEC, device, 0)), true)
		}
		time.Sleep(changeInterval)
		expect.Named(t, "the end of the storm", reports(), true)
		time.Sleep(time.Minute)
		expect.Named(t, "a change after that", reports(), false)
	})
}

func TestAWatcherOutlastsAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var told error
		reports := testWatcher(t, func(err error) { told = errors.Join(told, err) })
		expect.Named(t, "a change for lost events", reports([]byte{byte(unix.ENOBUFS)}), true)
		expect.NoError(t, told)
		expect.Named(t, "a change for an error", reports([]byte{byte(unix.ENOMEM)}), true)
		expect.Error(t, told, "netlink", "cannot allocate memory")
		time.Sleep(errorPause)
		reports()
		expect.Named(t, "the next change", reports(event(unix.RTM_NEWROUTE, unix.AF_INET6, 0, 0)), true)
	})
}
