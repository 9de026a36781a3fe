package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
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
		r.add(bun.name, figures{cpuPerConnect: round[1]})
	}
	if r.finish(0); r.Ratios[0].spread != (spread{1, 0.5, 3}) || r.Ratios[0].verdict() != "at most 1.7: holds" {
		t.Errorf("got %+v", r.Ratios)
	}
}

func TestEachMessageOfACompactFrameIsChecked(t *testing.T) {
	frame := func(numbers ...int) string {
		messages := []string{`{"id":"a","type":"hub:published","timestamp":1}`}
		for _, number := range numbers {
			messages = append(messages, fmt.Sprintf(`["news","n","ann","m.1",1,%s]`, stamp(newData(dataSize), number)))
		}
		return "[" + strings.Join(messages, ",\n") + "]"
	}
	for text, fails := range map[string]bool{
		frame(0, 1, 2): false, frame(0, 1, 3): true, frame(0, 1, 1): true,
		`{"type":"hub:connected","payload":{}}`: true,
	} {
		for _, d := range []dialect{hubCompact.dialect, hubDefault.dialect} {
			s := new(server)
			s.ctx, s.fail = context.WithCancelCause(t.Context())
			receiver := &conn{server: s, answers: make(chan struct{}, 1), onDelivery: func(*conn, int, time.Duration) {}}
			d.receive(receiver, []byte(text))
			if failed := s.ctx.Err() != nil; failed != fails || !failed && receiver.next != 3 {
				t.Errorf("%T, %s: %v, after %d", d, text, context.Cause(s.ctx), receiver.next)
			}
		}
	}
}

func TestTheBestPeerIsChosenInEachRound(t *testing.T) {
	r := report{scenario: "one-to-one"}
	for _, round := range [][3]float64{{4, 8, 16}, {4, 16, 2}} {
		for i, c := range []*contender{hubCompact, bun, nats} {
			r.add(c.name, figures{cpuPerMessage: round[i]})
		}
	}
	if r.finish(0); r.Ratios[0].spread != (spread{1.25, 0.5, 2}) {
		t.Errorf("got %+v", r.Ratios)
	}
}

func TestBytesAreJudgedByThemselves(t *testing.T) {
	for size, want := range map[float64]string{220: "at most 220: holds", 221: "at most 220: MISSED"} {
		r := report{scenario: "bytes"}
		r.add(hubDefault.name, figures{bytesPerDelivery: size})
		if r.finish(0); r.Ratios[0].verdict() != want {
			t.Errorf("%v: got %+v", size, r.Ratios)
		}
	}
}

func TestOnlyTakesAList(t *testing.T) {
	if got := splitNames("bun,15,000 connections,1,500 connections"); !slices.Equal(got, []string{"bun", "15,000 connections", "1,500 connections"}) {
		t.Errorf("got %q", got)
	}
}
