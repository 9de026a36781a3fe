package client

import (
	"cmp"
	"context"
	"fmt"
	"math"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/protocol"
)

// The requests that wait together share a frame of the compact wire, up to these limits.
const (
	maxFrameSize = 64 << 10
	maxInFrame   = 1000
)

// compactWire is what hub:connected has said, if it has agreed to that wire.
type compactWire struct {
	*protocol.Compact
	own       protocol.Address
	frameSize int
}

func (l *link) write() {
	var next []byte // taken, but too large for the frame before
	for l.ctx.Err() == nil {
		if next == nil {
			next = l.client.nextRequest(l, 0)
		}
		if next == nil {
			select {
			case <-l.work:
			case <-l.ctx.Done():
			}
			continue
		}
		var frame []byte
		frame, next = l.gather(next)
		// The reader notices a failure too, and may yet find the close code.
		if l.socket.Write(context.Background(), websocket.MessageText, frame) != nil {
			return
		}
	}
}

// gather returns a frame of first and of the requests that wait behind it, and the one that did not fit.
func (l *link) gather(first []byte) (frame, left []byte) {
	wire := l.compact.Load()
	if wire == nil {
		return first, nil
	}
	frame = first
	count := 1
	for ; count < maxInFrame && len(frame) < wire.frameSize; count++ {
		left = l.client.nextRequest(l, len(frame))
		if left == nil || len(frame)+len(left)+len("[,]") > wire.frameSize {
			break
		}
		if count == 1 {
			frame = append([]byte("["), first...)
		}
		frame = append(append(frame, ','), left...)
		left = nil
	}
	if count > 1 {
		frame = append(frame, ']')
	}
	return frame, left
}

func (l *link) read() {
	for {
		_, frame, err := l.socket.Read(context.Background())
		if err != nil {
			l.drop(cmp.Or(l.farewell, err))
			return
		}
		l.noteHeard()
		if err := l.takeFrame(frame); err != nil {
			l.drop(err)
			return
		}
	}
}

func (l *link) takeFrame(frame []byte) error {
	wire := l.compact.Load()
	if wire == nil || !protocol.IsList(frame) {
		return l.take(frame)
	}
	messages, err := protocol.Split(frame, math.MaxInt)
	if err != nil {
		return unreadable(err)
	}
	for _, message := range messages {
		envelope, err := wire.Expand(message, wire.own)
		if err != nil {
			return unreadable(err)
		}
		if err := l.take(envelope); err != nil {
			return err
		}
	}
	return nil
}

func (l *link) take(envelope []byte) error {
	if string(envelope) == `{"type":"pong"}` { // the one message that is no envelope
		return nil
	}
	m, err := decodeMessage(envelope)
	if err != nil {
		return unreadable(err)
	}
	switch m.Type {
	case protocol.TypeConnected:
		if m.text("wire") == protocol.WireCompact {
			l.compact.Store(&compactWire{protocol.NewCompact(m.From), m.To, min(maxFrameSize, int(m.number("maxMessageSize")))})
		}
	case protocol.TypeDisconnect: // which says the same as the close code, that a reset can swallow
		if reason := protocol.Reason(m.text("reason")); reason.CloseCode() != 0 {
			l.farewell = websocket.CloseError{Code: websocket.StatusCode(reason.CloseCode()), Reason: string(reason)}
			l.spread = millis(m.number("spread"))
		}
	}
	if !l.route(m, envelope) {
		return errOverrun
	}
	return nil
}

func unreadable(cause error) error {
	return fmt.Errorf("the hub wrote something unreadable: %w", cause)
}
