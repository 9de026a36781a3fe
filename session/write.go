package session

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/protocol"
)

// write empties the outbox and ends. All contexts given to the library are
// background ones: a cancelled one would drop the socket with no close frame.
func (s *Session) write() {
	batch, scratch := frameLists.Get().(*frames), borrowBuffer()
	var err error
	for s.takeBatch(batch) {
		if err != nil {
			continue // only the accounts are left to settle
		}
		if err = s.writeBatch(batch.list, scratch); err != nil {
			s.writeFailed(err)
		}
	}
	batch.release()
	scratch.release()
}

func (s *Session) writeFailed(err error) {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.Abort(protocol.ReasonSlowConsumer)
	} else {
		s.Abort(reasonConnectionLost)
	}
	// A message that broke off holds a lock in the library, and the next writer
	// would wait for it for ever.
	_ = s.socket.CloseNow()
}

func (s *Session) writeBatch(batch []protocol.Frame, scratch *buffer) error {
	s.link.cork()
	return errors.Join(s.writeFrames(batch, scratch), s.link.flush())
}

// writeFrames takes and leaves scratch empty.
func (s *Session) writeFrames(batch []protocol.Frame, scratch *buffer) error {
	wire := s.compact.Load()
	for _, frame := range batch {
		if wire.takes(frame) {
			wire.add(scratch, frame)
			continue
		}
		if err := s.writeList(scratch); err != nil {
			return err
		}
		if err := s.writeEnvelope(frame, scratch); err != nil {
			return err
		}
	}
	return s.writeList(scratch)
}

func (s *Session) writeEnvelope(frame protocol.Frame, scratch *buffer) error {
	if frame.Size() > batchSize {
		return s.writeFragmented(frame)
	}
	scratch.bytes = append(append(scratch.bytes, frame.Head...), frame.Tail...)
	err := s.socket.Write(context.Background(), websocket.MessageText, scratch.bytes)
	scratch.bytes = scratch.bytes[:0]
	return err
}

// writeFragmented sends a large message piece by piece, so that it is never
// copied whole for one recipient and control frames can pass it.
func (s *Session) writeFragmented(frame protocol.Frame) error {
	message, err := s.socket.Writer(context.Background(), websocket.MessageText)
	if err != nil {
		return err
	}
	for piece := range slices.Chunk(frame.Head, batchSize) {
		if _, err = message.Write(piece); err != nil {
			return err
		}
		if err = s.link.flush(); err != nil {
			return err
		}
		s.link.cork()
	}
	if _, err = io.WriteString(message, frame.Tail); err != nil {
		return err
	}
	return message.Close()
}
