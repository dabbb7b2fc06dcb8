// Package shares divides a limited resource, so that neither one user nor one group of users can take all of it.
package shares

// A Pool gives a group at most three quarters of its size, and a user at most half. It is not safe for concurrent use.
type Pool[Group, User comparable] struct {
	size, used int
	groups     map[Group]int
	users      map[User]int
}

// NewPool returns an unused Pool.
func NewPool[Group, User comparable](size int) *Pool[Group, User] {
	return &Pool[Group, User]{size: size, groups: map[Group]int{}, users: map[User]int{}}
}

// Take reports whether a user may have more, and if so counts that.
func (p *Pool[Group, User]) Take(g Group, u User, amount int) bool {
	if p.used+amount > p.size || p.groups[g]+amount > p.size*3/4 || p.users[u]+amount > p.size/2 {
		return false
	}
	p.Give(g, u, -amount)
	return true
}

// Give undoes Take.
func (p *Pool[Group, User]) Give(g Group, u User, amount int) {
	p.used -= amount
	subtract(p.groups, g, amount)
	subtract(p.users, u, amount)
}

func subtract[K comparable](used map[K]int, key K, amount int) {
	if used[key] -= amount; used[key] == 0 {
		delete(used, key)
	}
}
