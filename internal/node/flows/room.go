package flows

// room shares out the table, so that neither one host nor one LAN can take all of it.
type room struct {
	node    usage
	devices map[int]usage
	hosts   map[Host]usage
}

type usage struct{ flows, heldBytes int }

func (u usage) plus(more usage) usage {
	return usage{u.flows + more.flows, u.heldBytes + more.heldBytes}
}

func (u usage) exceeds(flows int) bool {
	return u.flows > flows || u.heldBytes > flows*heldBytesPerFlow
}

// take reports whether a host may use more, and if so counts that.
func (r *room) take(h Host, more usage) bool {
	if r.node.plus(more).exceeds(Max) || r.devices[h.Ifindex].plus(more).exceeds(MaxOfDevice) || r.hosts[h].plus(more).exceeds(MaxOfHost) {
		return false
	}
	r.add(h, more)
	return true
}

func (r *room) give(h Host, back usage) { r.add(h, usage{-back.flows, -back.heldBytes}) }

func (r *room) add(h Host, more usage) {
	r.node = r.node.plus(more)
	addTo(r.devices, h.Ifindex, more)
	addTo(r.hosts, h, more)
}

func addTo[K comparable](users map[K]usage, key K, more usage) {
	if users[key] = users[key].plus(more); users[key] == (usage{}) {
		delete(users, key)
	}
}
