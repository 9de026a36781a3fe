package main

import (
	"context"
	"testing"
	"time"
)

func TestLossDoublingAndReorderingFailTheRun(t *testing.T) {
	for _, c := range []struct {
		numbers []int
		fails   bool
	}{{[]int{0, 1, 2}, false}, {[]int{0, 2}, true}, {[]int{0, 1, 1}, true}, {[]int{1, 0}, true}} {
		s := new(server)
		s.ctx, s.fail = context.WithCancelCause(t.Context())
		receiver := &conn{server: s, onDelivery: func(*conn, int, time.Duration) {}}
		for _, number := range c.numbers {
			// NATS may cut its stream anywhere.
			stream := append(append([]byte("MSG news 1 128\r\n"), stamp(newData(dataSize), number)...), "\r\n"...)
			natsDialect{}.receive(receiver, stream[:25])
			natsDialect{}.receive(receiver, stream[25:])
		}
		if failed := s.ctx.Err() != nil; failed != c.fails || !failed && receiver.next != len(c.numbers) {
			t.Errorf("%v: %v, after %d", c.numbers, context.Cause(s.ctx), receiver.next)
		}
	}
}

func TestRatiosPairTheRounds(t *testing.T) {
	r := report{scenario: "connect"}
	for _, round := range [][2]float64{{1, 2}, {10, 10}, {300, 100}} {
		r.add(signalhub.name, figures{cpuPerConnect: round[0]})
		r.add(centrifuge.name, figures{cpuPerConnect: round[1]})
	}
	if r.finish(0); r.Ratios[0].spread != (spread{1, 0.5, 3}) || r.Ratios[0].verdict() != "at most 0.9: MISSED" {
		t.Errorf("got %+v", r.Ratios)
	}
}
