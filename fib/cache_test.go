package fib

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"reflect"
	"slices"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

func header(n int) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

func decisionFor(n int) Decision {
	return Decision{
		Drop: Drop(n % 3), Deliver: n%2 == 0, Unreachable: uint16(n),
		Copies: []Copy{{Port: 1, Header: header(n + 1)}, {Port: 2, OwnSource: true}, {Port: 2047, Header: slices.Repeat(header(n+2), n%257)}},
	}
}

func TestTheCacheIsABoundedPartOfAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for capacity := range 10 {
		c, stored := NewCache(capacity), map[int]bool{}
		for range 2000 {
			n := random.IntN(20)
			got, ok := c.Get(header(n), nil)
			if diff := cmp.Diff(decisionFor(n), got, cmpopts.EquateEmpty()); ok && (diff != "" || !stored[n]) {
				t.Fatalf("capacity %d, header %d:\n%s", capacity, n, diff)
			}
			if random.IntN(2) == 0 {
				c.Put(header(n), decisionFor(n))
				stored[n] = true
				if _, ok := c.Get(header(n), nil); ok != (capacity > 0) {
					t.Fatalf("capacity %d: found %t right after Put", capacity, ok)
				}
			}
			if want := min(capacity, len(stored)); c.Len() != want {
				t.Fatalf("capacity %d: %d entries, want %d", capacity, c.Len(), want)
			}
		}
	}
}

func TestAFloodSparesTheHeadersInUse(t *testing.T) {
	const capacity, live = 100, 20
	c := NewCache(capacity)
	for n := range live {
		c.Put(header(n), decisionFor(n))
	}
	for n := live; n < 100*capacity; n++ {
		if _, ok := c.Get(header(n%live), nil); !ok {
			t.Fatalf("header %d was evicted after %d others", n%live, n)
		}
		c.Put(header(n), decisionFor(n))
	}
}

func TestTheCacheIsBoundedInBytes(t *testing.T) {
	const entries, size = 1000, 64 * 2048
	c := NewCache(entries)
	for n := range entries {
		c.Put(header(n), Decision{Copies: slices.Repeat([]Copy{{Header: make([]byte, 2048)}}, 64)})
	}
	if c.Len() == 0 || c.Len()*size > maxCacheBytes {
		t.Errorf("%d entries of %d bytes", c.Len(), size)
	}
}

func TestTheCacheKeepsNoCallersBytes(t *testing.T) {
	c, key, reply := NewCache(1), header(7), header(8)
	c.Put(key, Decision{Copies: []Copy{{Header: reply}}})
	clear(key)
	clear(reply)
	if d, ok := c.Get(header(7), nil); !ok || !bytes.Equal(d.Copies[0].Header, header(8)) {
		t.Errorf("got %v, %t", d, ok)
	}
}

func TestChunkNumbersWrapAround(t *testing.T) {
	c := NewCache(200)
	c.log.first = chunkNumbers - 2
	for n := range 2000 {
		c.Put(header(n), decisionFor(n))
		if old := max(n-150, 0); n%100 == 0 {
			if got, ok := c.Get(header(old), nil); !ok || got.Unreachable != uint16(old) {
				t.Fatalf("header %d after %d: %v, %t", old, n, got, ok)
			}
		}
	}
}

func TestBatchesDoWhatSingleCallsDo(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, capacity := range []int{-1, 0, 1, 63, 64, 500} {
		single, batched := NewCache(capacity), NewCache(capacity)
		for range 40 {
			var (
				headers   [][]byte
				decisions []Decision
			)
			for range random.IntN(3 * groupLen) {
				n := random.IntN(1000)
				headers, decisions = append(headers, header(n)), append(decisions, decisionFor(n))
			}
			for i, entry := range batched.GetAll(headers, nil) {
				want, wanted := single.Get(headers[i], nil)
				if got, ok := entry.Decision(nil); ok != wanted || !reflect.DeepEqual(got, want) {
					t.Fatalf("capacity %d, header %x: got %v, want %v", capacity, headers[i], got, want)
				}
			}
			batched.PutAll(headers, decisions)
			for i := range headers {
				single.Put(headers[i], decisions[i])
			}
		}
	}
}

func TestReadersSeeWholeDecisionsWhileTheCacheGrowsAndEvicts(t *testing.T) {
	const capacity = 1000
	c := NewCache(capacity)
	var all sync.WaitGroup
	for seed := range uint64(4) {
		all.Go(func() {
			random := rand.New(rand.NewPCG(seed, 3))
			for range 3 * capacity {
				n := random.IntN(2 * capacity)
				if got, ok := c.Get(header(n), nil); !ok {
					c.Put(header(n), decisionFor(n))
				} else if !bytes.Equal(got.Copies[2].Header, decisionFor(n).Copies[2].Header) {
					t.Errorf("header %d has %v", n, got)
				}
			}
		})
	}
	if all.Wait(); c.Len() != capacity {
		t.Errorf("%d entries, want %d", c.Len(), capacity)
	}
}
