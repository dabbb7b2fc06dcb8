//go:build linux

package trees

import "github.com/mrh-nos/mrh-nos/internal/node/compile"

// maxRequests keeps a new flow from waiting long behind a repair of thousands of trees.
const maxRequests = 256

func (t *Table) findStale() {
	for _, v := range t.variants {
		if v.Was == nil {
			addTo(t.missing, v.Of.Scheme, v)
		} else if !t.result.IsCurrent(v.Was, v.Of, t.routes) {
			addTo(t.stale, v.Of.Scheme, v)
		}
	}
}

func (t *Table) dequeue(v *variant) {
	removeFrom(t.missing, v.Of.Scheme, v)
	removeFrom(t.stale, v.Of.Scheme, v)
}

// Retry queues for encoding the trees that wait for a plugin.
func (t *Table) Retry() {
	for _, v := range t.variants {
		if v.Was != nil && v.Was.WaitsForPlugin() {
			addTo(t.stale, v.Of.Scheme, v)
		}
	}
}

// TakeRequests returns some of a scheme's trees that need encoding, the new ones first.
func (t *Table) TakeRequests(scheme string) (requests []compile.Request) {
	for _, queue := range []set[*variant]{t.missing[scheme], t.stale[scheme]} {
		for v := range queue {
			if len(requests) == maxRequests {
				break
			}
			requests = append(requests, v.Request)
			t.dequeue(v)
		}
	}
	return requests
}

// Accept takes the answers to some requests. It ignores those that a change of the configuration has outdated.
func (t *Table) Accept(result *compile.Result, encoded []*compile.Tree) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, tree := range encoded {
		if result == t.result {
			t.accept(tree)
		}
	}
}

func (t *Table) accept(tree *compile.Tree) {
	v := t.variants[keyOf(tree.Of, tree.Joined)]
	if v == nil || v.Of != tree.Of {
		return
	}
	t.dequeue(v)
	if v.Was = tree; !t.result.IsCurrent(tree, v.Of, t.routes) {
		addTo(t.stale, v.Of.Scheme, v)
	}
	for e := range v.users {
		t.update(e)
	}
}

// Encoded returns the latest encodings, by the name of their configured tree.
func (t *Table) Encoded() map[string][]*compile.Tree {
	encoded := make(map[string][]*compile.Tree, len(t.configured))
	for key, v := range t.variants {
		if v.Was != nil {
			encoded[key.name] = append(encoded[key.name], v.Was)
		}
	}
	return encoded
}
