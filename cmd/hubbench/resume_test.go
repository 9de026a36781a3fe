package main

import (
	"context"
	"fmt"
	"testing"
	"time"
)

func TestAnAnswerThatDoesNotResumeFailsTheRun(t *testing.T) {
	const subscribed = `{"type":"hub:subscribed","correlationId":"c","payload":{"topic":"news"%s}}`
	const recovered = `{"id":2,"subscribe":{"recoverable":true,"epoch":"e","recovered":true,"publications":[{"data":%s},{"data":%s}]}}`
	data := func(number int) []byte { return stamp(newData(dataSize), number) }
	for _, c := range []struct {
		dialect dialect
		answer  string
		fails   bool
	}{
		{hubResumer{}, fmt.Sprintf(subscribed, `,"resume":{"ticket":"T","position":"n.4"}`), false},
		{hubResumer{}, fmt.Sprintf(subscribed, `,"resume":{"ticket":"T","position":"n.4","gap":"budget"}`), true},
		{hubResumer{}, fmt.Sprintf(subscribed, ""), true},
		{hubResumer{}, `{"type":"hub:gap","payload":{"reason":"budget"}}`, true},
		{centrifugeResumer{}, fmt.Sprintf(recovered, data(0), data(1)), false},
		{centrifugeResumer{}, fmt.Sprintf(recovered, data(0), data(2)), true},
		{centrifugeResumer{}, `{"id":2,"subscribe":{"recoverable":true,"epoch":"e"}}`, true},
		{centrifugeResumer{}, `{"id":2,"subscribe":{}}`, true},
	} {
		s := new(server)
		s.ctx, s.fail = context.WithCancelCause(t.Context())
		returning := &conn{server: s, answers: make(chan struct{}, 1), memory: memory{topic: "earlier"}, onDelivery: func(*conn, int, time.Duration) {}}
		c.dialect.receive(returning, []byte(c.answer))
		if failed := s.ctx.Err() != nil; failed != c.fails || !failed && len(returning.answers) != 1 {
			t.Errorf("%s: %v, with %d answers", c.answer, context.Cause(s.ctx), len(returning.answers))
		}
	}
}

func TestIdleMemoryIsJudgedByItsDifference(t *testing.T) {
	for on, want := range map[float64]string{8.25: "at most 0.5: holds", 8.75: "at most 0.5: MISSED"} {
		r := report{scenario: "resume-idle"}
		r.add(resumeOn.name, figures{idleMemory: on})
		r.add(resumeOff.name, figures{idleMemory: 8})
		r.finish(0)
		if r.Ratios[0].Median != on-8 || r.Ratios[0].verdict() != want {
			t.Errorf("%v against 8: got %+v", on, r.Ratios)
		}
	}
}
