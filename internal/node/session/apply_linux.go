package session

import "slices"

// apply follows the latest Settings and keys.
func (m *Manager) apply() {
	old, keys := m.settings, m.keys.Load()
	m.settings = *m.wanted.Load()
	m.applyDevices(old.Address != m.settings.Address)
	m.applyNeighbors()
	if old.Name == m.settings.Name && keys == m.announcedKeys {
		return
	}
	m.announcedKeys = keys
	for _, d := range m.devices {
		d.announceNow()
	}
	for _, s := range m.sessions {
		if s.link != nil {
			s.link.announce(m.hello(s.link.device))
			s.dialAt = m.now
		}
	}
}

func (m *Manager) applyDevices(newAddress bool) {
	for index, d := range m.devices {
		if !newAddress && slices.ContainsFunc(m.settings.Devices, func(w Device) bool { return w.Index == index }) {
			continue
		}
		d.close()
		delete(m.devices, index)
		for _, s := range m.sessions {
			if s.Ifindex == index || s.device == d {
				m.down(s, "its device is down, or this node's address has changed")
				if s.attempt != nil {
					s.attempt.abandon()
				}
				s.attempt, s.problem = nil, ""
			}
		}
	}
	if !m.settings.Address.IsValid() {
		return
	}
	for _, wanted := range m.settings.Devices {
		d, known := m.devices[wanted.Index]
		if !known {
			d = newDevice(wanted)
			m.devices[wanted.Index] = d
		}
		discover := m.HasKey() && slices.Contains(m.settings.Discover, wanted.Index)
		if known && d.Device == wanted && d.discover == discover {
			continue
		}
		d.HasLinkLocal, d.TunnelAddress, d.discover = wanted.HasLinkLocal, wanted.TunnelAddress, discover
		d.announceNow()
		for _, s := range m.sessions {
			if s.Ifindex == d.Index || s.Ifindex == 0 {
				s.dialAt = m.now.Add(answerTime)
			}
		}
	}
}

func (m *Manager) applyNeighbors() {
	for n, s := range m.sessions {
		if slices.Contains(m.settings.Neighbors, n) {
			continue
		}
		if s.configured = false; !m.HasKey() || !slices.Contains(m.settings.Discover, n.Ifindex) {
			m.remove(s)
		}
	}
	for _, n := range m.settings.Neighbors {
		s := m.sessions[n]
		if s == nil {
			s = m.add(n)
			if n.Ifindex == 0 {
				s.dialAt = m.now
			}
			for _, d := range m.devices {
				if n.Ifindex == d.Index || n.Ifindex == 0 {
					d.announceNow()
				}
			}
		}
		s.configured = true
	}
}
