package session

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/protocol"
)

const (
	// maxConnectSize holds the largest token, and bounds what a stranger can make the hub buffer.
	maxConnectSize = 64 << 10
	// discardFactor times the size limit is read and thrown away before the hub gives up on a peer.
	discardFactor = 4
)

var envelopes = sync.Pool{New: func() any { return new(protocol.Envelope) }}

var pong = protocol.Frame{Tail: `{"type":"pong"}`}

func (s *Session) read() {
	for !s.closing.Load() {
		_, message, err := s.socket.Reader(context.Background())
		if err != nil {
			s.readFailed(err)
			return
		}
		if s.receive(message) {
			// Stacks shrink slowly, and an idle session should keep a small one.
			go s.read()
			return
		}
	}
}

func (s *Session) readFailed(err error) {
	if websocket.CloseStatus(err) >= 0 {
		s.Close(reasonClientClosed)
	} else {
		s.Close(reasonConnectionLost)
	}
}

// receive reads one message and acts on it.
func (s *Session) receive(message io.Reader) (heavy bool) {
	limit := s.config.MaxMessageSize
	if s.Lease() == nil {
		limit = maxConnectSize
	}
	data := borrowBuffer()
	defer data.release()

	s.hear(time.Now())
	s.midMessage.Store(true)
	size, err := readMessage(message, data, limit)
	s.midMessage.Store(false)
	now := time.Now()
	s.hear(now)

	switch {
	case err != nil:
		s.readFailed(err)
	case s.closing.Load():
	case size > limit:
		s.refuseOversized(data.bytes, size, limit, now)
	default:
		return s.dispatch(data.bytes, now)
	}
	return false
}

// readMessage keeps the first limit bytes of a message and counts the rest, up
// to a point. The buffer grows with what arrives, not with what is announced.
func readMessage(message io.Reader, into *buffer, limit int) (size int, err error) {
	for size <= discardFactor*limit {
		kept := min(size, limit)
		if cap(into.bytes)-kept < idleBufferSize {
			into.bytes = slices.Grow(into.bytes, max(idleBufferSize, min(kept, limit-kept+busyBufferSize)))
		}
		n, err := message.Read(into.bytes[kept:cap(into.bytes)])
		size += n
		into.bytes = into.bytes[:min(size, limit)]
		if err == io.EOF { // a wrapped EOF would be a message cut short
			break
		} else if err != nil {
			return size, err
		}
	}
	return size, nil
}

func (s *Session) refuseOversized(start []byte, size, limit int, now time.Time) {
	s.admitRate(now)
	s.handler.Refused(protocol.CodeMessageTooLarge)
	s.Notify(protocol.Notice{Type: protocol.TypeMessageTooLarge, CorrelationID: s.findID(start), Payload: struct {
		MessageSize int `json:"messageSize"`
		MaxSize     int `json:"maxSize"`
	}{size, limit}})
	if size > discardFactor*limit {
		s.Close(protocol.ReasonMessageTooLarge)
	}
}

// findID returns the id of a message that is cut short, if it came early.
func (s *Session) findID(start []byte) protocol.Value {
	start = start[:min(len(start), 1<<10)]
	for len(start) > 0 && start[len(start)-1] >= 0x80 {
		start = start[:len(start)-1] // the cut may have split a character
	}
	var message protocol.Envelope
	_ = message.Decode(start, s.config.MaxDepth)
	return message.ID
}

func (s *Session) dispatch(data []byte, now time.Time) (heavy bool) {
	message := envelopes.Get().(*protocol.Envelope)
	defer envelopes.Put(message)
	err := message.Decode(data, s.config.MaxDepth)
	lease := s.Lease()

	switch {
	case errors.Is(err, protocol.ErrNotUTF8):
		s.Close(protocol.ReasonInvalidUTF8)
	case lease == nil && (err != nil || string(message.Type.Text()) != protocol.TypeConnect):
		s.refuseStranger(message.ID, err)
	case lease != nil && !now.Before(lease.Deadline()):
		s.Close(protocol.ReasonTokenExpired) // ahead of the timer
	case !s.admitRate(now) && (err != nil || string(message.Type.Text()) != protocol.TypeRefreshToken):
		s.refuse(message.ID, &protocol.Error{Code: protocol.CodeRateLimited, RetryAfter: s.throttle.wait(now)})
	case err != nil:
		s.refuse(message.ID, protocol.Errorf(protocol.CodeInvalidMessage, "%v", err))
	case message.IsPing():
		s.Push(pong)
	case !s.closing.Load():
		return s.handler.Handle(message, now)
	}
	return false
}

func (s *Session) refuse(id protocol.Value, refusal *protocol.Error) {
	s.handler.Refused(refusal.Code)
	s.Refuse("", id, refusal)
}

func (s *Session) refuseStranger(id protocol.Value, decodeErr error) {
	refusal := protocol.Errorf(protocol.CodeTokenMissing, "The first message must be hub:connect")
	if decodeErr != nil {
		refusal.Message += ": " + decodeErr.Error()
	}
	s.handler.Refused(refusal.Code)
	s.RefuseToken(id, "connect", refusal)
	s.Close(protocol.ReasonUnauthorized)
}

// admitRate counts one message, and closes the session if it is part of a flood.
func (s *Session) admitRate(now time.Time) bool {
	allowed, flooding := s.throttle.count(now)
	if flooding {
		s.Close(protocol.ReasonRateLimited)
	}
	return allowed
}

// controlFrame counts a ping or a pong, and reports whether to answer it. In
// the middle of a message it is no sign of life, or the message could last for ever.
func (s *Session) controlFrame() bool {
	now := time.Now()
	if !s.midMessage.Load() {
		s.hear(now)
	}
	return s.admitRate(now)
}

func (s *Session) hear(now time.Time) { s.heard.Store(int64(now.Sub(s.opened))) }
