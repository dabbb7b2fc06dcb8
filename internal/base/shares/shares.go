// Package shares divides a limited resource, so that a few greedy users cannot take all of it.
//
// A user may take more only while it holds less than is still free. So the first gets at most
// half, the next half of the rest, and so on. A group of users, such as the hosts on one interface,
// may hold three times what is free, and so at most three quarters.
package shares

const groupFactor = 3

// A Pool is one resource. It is not safe for concurrent use.
type Pool[Group, User comparable] struct {
	free   int
	groups map[Group]int
	users  map[User]int
}

// NewPool returns an unused Pool.
func NewPool[Group, User comparable](size int) *Pool[Group, User] {
	return &Pool[Group, User]{free: size, groups: map[Group]int{}, users: map[User]int{}}
}

// Take reports whether a user may have more, and if so counts that.
func (p *Pool[Group, User]) Take(g Group, u User, amount int) bool {
	if p.users[u]+amount > p.free || p.groups[g]+amount > groupFactor*p.free {
		return false
	}
	p.Give(g, u, -amount)
	return true
}

// Give undoes Take.
func (p *Pool[Group, User]) Give(g Group, u User, amount int) {
	p.free += amount
	subtract(p.groups, g, amount)
	subtract(p.users, u, amount)
}

// Held returns how much a user has.
func (p *Pool[Group, User]) Held(u User) int { return p.users[u] }

func subtract[K comparable](used map[K]int, key K, amount int) {
	if used[key] -= amount; used[key] == 0 {
		delete(used, key)
	}
}
