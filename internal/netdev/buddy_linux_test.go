package netdev

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestTheBuddyTakesTheLowestFreeRun(t *testing.T) {
	const lines = 256
	type taken struct{ line, order int }
	var held []taken
	b, used, random := newBuddy(lines), make([]bool, lines), rand.New(rand.NewPCG(1, 1))
	mark := func(run taken, as bool) { copy(used[run.line:], slices.Repeat([]bool{as}, 1<<run.order)) }
	for range 5000 {
		if len(held) > 0 && random.IntN(2) == 0 {
			i := random.IntN(len(held))
			b.put(held[i].line, held[i].order)
			mark(held[i], false)
			held = slices.Delete(held, i, i+1)
			continue
		}
		order, want := random.IntN(9), 0
		for want < lines && slices.Contains(used[want:][:1<<order], true) {
			want += 1 << order
		}
		line, ok := b.take(order)
		if ok != (want < lines) || ok && line != want {
			t.Fatalf("order %d: got line %d, %t; the lowest free is %d", order, line, ok, want)
		}
		if ok {
			held = append(held, taken{line, order})
			mark(taken{line, order}, true)
		}
	}
}
