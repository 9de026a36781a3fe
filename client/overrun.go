package client

import (
	"context"
	"errors"
	"time"
)

// A full inbox drops the link, and the next one resumes. If the handlers are still behind
// then, dropping each link in turn would starve a handler that waits for a call of its own.
// So the link after an overrun reads at the handlers' pace. If they make no room for
// overrunPatience, it turns deaf: it carries calls, their answers and replies, but passes
// over all other messages and moves no position. When the handlers have caught up it is
// dropped, and the next link gets what it passed over.
const overrunPatience = time.Second

var errOverrun = errors.New("the handlers have fallen too far behind")

// paceReading comes before each message that is for the application.
func (l *link) paceReading() {
	inbox := l.client.inbox
	if !l.followsOverrun || !l.resumes || l.isDeaf {
		return
	}
	patience, cancel := context.WithTimeout(l.ctx, overrunPatience)
	defer cancel()
	if inbox.awaitBelow(patience, inbox.limit) {
		return
	}
	l.isDeaf = true
	l.workers.Go(func() {
		if inbox.awaitBelow(l.ctx, inbox.limit/2+1) {
			l.drop(errOverrun)
		}
	})
}

// overhear is all that a deaf link does with a message. It needs Client.mu.
func (l *link) overhear(m Message) {
	if l.takeReply(m) {
		l.client.streams.overheard[m.CorrelationID] = true
	}
}

// wasOverheard reports whether m is the replay of a reply that a deaf link has taken.
func (s *streams) wasOverheard(m Message) bool {
	was := s.overheard[m.CorrelationID]
	delete(s.overheard, m.CorrelationID)
	return was
}
