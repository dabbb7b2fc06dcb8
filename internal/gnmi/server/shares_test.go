package server

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
)

func TestEachHolderGetsHalfOfWhatIsLeft(t *testing.T) {
	s := newSlots[int](8)
	takeAll := func(holder int) int {
		for {
			if held, ok := s.take(holder); !ok {
				return held
			}
		}
	}
	want := []int{8, 4, 2, 1, 1, 0}
	for holder, n := range want {
		expect.Equal(t, takeAll(holder), n)
	}
	for holder, n := range want {
		for range n {
			s.release(holder)
		}
	}
	expect.Equal(t, takeAll(5), 8)
}

func TestOneUsersGetsLeaveRoomForOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := getQueue{running: make(chan struct{}, maxConcurrentGets), byUser: map[string]*userGets{}}
		ctx, cancel := context.WithCancel(t.Context())
		for i, name := range []string{"first", "second", "third"} {
			for range 100 {
				go func() {
					if leave, err := q.await(context.WithValue(ctx, callerKey{}, caller{User: auth.User{Name: name}})); err == nil {
						<-ctx.Done()
						leave()
					}
				}()
			}
			synctest.Wait()
			expect.Equal(t, len(q.running), min((i+1)*maxConcurrentGets/2, maxConcurrentGets))
		}
		cancel()
		synctest.Wait()
		expect.Equal(t, len(q.running)+len(q.byUser), 0)
	})
}
