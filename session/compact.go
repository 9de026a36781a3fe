package session

import (
	"context"
	"errors"
	"time"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/protocol"
)

// maxInFrame bounds the requests in one frame.
const maxInFrame = 1000

// compactWire is what a session has that has agreed to that wire.
type compactWire struct {
	*protocol.Compact
	ownTail string
	// greeting is the first byte of the last message that goes as an envelope. The
	// writer clears it when that has gone.
	greeting *byte
}

// UseCompact has the session read the compact wire from now on, and write it after
// greeting, which must be queued next. OwnTail is the Tail of its own address.
func (s *Session) UseCompact(wire *protocol.Compact, ownTail string, greeting protocol.Frame) {
	s.compact.Store(&compactWire{wire, ownTail, &greeting.Head[0]})
}

// takes reports whether frame goes into a list. Only the writer calls it, once for each frame.
func (w *compactWire) takes(frame protocol.Frame) bool {
	if w == nil {
		return false
	}
	if w.greeting == nil {
		return frame.Size() <= batchSize || protocol.IsList(frame.Head)
	}
	if len(frame.Head) > 0 && &frame.Head[0] == w.greeting {
		w.greeting = nil
	}
	return false
}

func (w *compactWire) add(list *buffer, frame protocol.Frame) {
	if len(list.bytes) == 0 {
		list.bytes = append(list.bytes, '[')
	} else {
		list.bytes = append(list.bytes, ',', '\n')
	}
	list.bytes = w.Append(list.bytes, frame, w.ownTail)
}

// writeList leaves list empty.
func (s *Session) writeList(list *buffer) error {
	if len(list.bytes) == 0 {
		return nil
	}
	list.bytes = append(list.bytes, ']')
	err := s.socket.Write(context.Background(), websocket.MessageText, list.bytes)
	list.bytes = list.bytes[:0]
	return err
}

// dispatchFrame treats the requests in a list as if each had come by itself.
func (s *Session) dispatchFrame(frame []byte, now time.Time) {
	if s.compact.Load() == nil || !protocol.IsList(frame) {
		s.dispatch(frame, now)
		return
	}
	requests, err := protocol.Split(frame, maxInFrame)
	if err != nil {
		refusal, isRefusal := errors.AsType[*protocol.Error](err)
		if !isRefusal {
			refusal = protocol.Errorf(protocol.CodeInvalidMessage, "%v", err)
		}
		s.admitRate(now)
		s.refuse(nil, refusal)
	}
	for _, request := range requests {
		if s.closing.Load() {
			return
		}
		s.dispatch(request, now)
		now = time.Now() // a request may have been held back
		s.hear(now)
	}
}
