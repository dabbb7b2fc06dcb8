package netdev

import "sync/atomic"

// spareSlots are the elements of a shared array that are not in use. A value that the program
// reads without a lock is replaced by filling a spare slot and publishing its number. The
// slot that it replaces may still be read until an RCU grace period has passed.
//
// Slot 0 is never spare: it stays zero, for the values that were never set.
type spareSlots struct {
	queue []uint32 // oldest first
	// added counts the slots ever added to the queue. unread is how many of those, oldest first, no program can
	// still be reading.
	added, unread uint64
}

func newSpareSlots(length bpfLimit) spareSlots {
	s := spareSlots{added: uint64(length) - 1, unread: uint64(length) - 1}
	for slot := range uint32(length) - 1 {
		s.queue = append(s.queue, slot+1)
	}
	return s
}

// take returns a slot that no program is reading. It waits only if every spare slot was
// replaced within the last grace period.
func (s *spareSlots) take() uint32 {
	if taken := s.added - uint64(len(s.queue)); taken == s.unread {
		awaitRunningPrograms()
		s.markUnread(s.added)
	}
	slot := s.queue[0]
	s.queue = s.queue[1:]
	return slot
}

// markUnread notes that a grace period has passed since added had this value.
func (s *spareSlots) markUnread(added uint64) { s.unread = max(s.unread, added) }

// publish makes a filled slot the current one. The caller holds mu.
func (k *Kernel) publish(s *spareSlots, current *uint32, slot uint32) {
	if old := atomic.SwapUint32(current, slot); old != 0 {
		k.retireSlot(s, old)
	}
}

// retireSlot makes a slot spare again. The caller holds mu.
func (k *Kernel) retireSlot(s *spareSlots, slot uint32) {
	s.queue, s.added = append(s.queue, slot), s.added+1
	k.retiredSlots[s] = s.added
	k.noteRetired()
}
