package play

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/internal/frames"
	"github.com/signalhub-go/signalhub/protocol"
)

type message = frames.Message

const (
	maxFrameSize = 64 << 20
	// A socket stops reading while this many messages wait for their lines.
	inboxSize = 4096
	// barrierID marks the player's own heartbeats, whose answers no script sees.
	barrierID = "signalhub-play-barrier"
)

// socket is a scripted client. It reads all the time, and so answers pings.
type socket struct {
	name     string
	conn     *websocket.Conn
	inbox    chan message  // closed when the socket is
	closed   chan struct{} // closed just before that
	closeErr error
	barriers chan struct{}
	isIn     atomic.Bool // the hub has said hub:connected

	skew       time.Duration // how far its clock is ahead
	sent       int
	hasWritten bool // since a running hub last answered its ping
	mayClose   bool // the script has closed it, or has seen that coming
	last       message
	marks      map[mark]string
	resuming   *resuming // nil unless it has opted in to resume
}

// mark names the receipt or the position that came with a payload.
type mark struct{ member, payload string }

// newSocket reads from conn until ctx ends.
func newSocket(ctx context.Context, name string, conn *websocket.Conn) *socket {
	conn.SetReadLimit(maxFrameSize)
	s := &socket{
		name: name, conn: conn, marks: map[mark]string{},
		inbox: make(chan message, inboxSize), closed: make(chan struct{}), barriers: make(chan struct{}, 1),
	}
	go func() {
		s.closeErr = s.read(ctx)
		close(s.closed)
		close(s.inbox)
	}()
	return s
}

func (s *socket) read(ctx context.Context) error {
	var w frames.Reader
	for {
		kind, frame, err := s.conn.Read(ctx)
		if err != nil {
			return err
		}
		for _, m := range w.Read(kind, frame) {
			if m.Type == protocol.TypeConnected {
				s.isIn.Store(true)
			}
			if m.CorrelationID == barrierID {
				select {
				case s.barriers <- struct{}{}:
				default:
				}
				continue
			}
			select {
			case s.inbox <- m:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
}

func (s *socket) isClosed() bool {
	select {
	case <-s.closed:
		return true
	default:
		return false
	}
}

// closure describes the end of a socket that is closed.
func (s *socket) closure() string {
	if code := websocket.CloseStatus(s.closeErr); code >= 0 {
		return fmt.Sprintf("the socket closed with the code %d", code)
	}
	return "the socket closed without a code"
}

// write ignores a socket that the hub has closed: the line that reads next tells of that.
func (s *socket) write(ctx context.Context, kind websocket.MessageType, data []byte) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	s.hasWritten = true
	_ = s.conn.Write(ctx, kind, data)
}

// request sends one with the next id and the socket's time. The members of envelope go on top.
func (p *player) request(s *socket, pattern, kind string, payload any, envelope object) error {
	s.sent++
	request := object{"id": fmt.Sprint("m", s.sent), "type": kind, "pattern": pattern, "payload": payload, "timestamp": time.Now().Add(s.skew).UnixMilli()}
	maps.Copy(request, envelope)
	if metadata, ok := request["metadata"].(object); ok && p.isCompact && kind == protocol.TypeConnect {
		metadata["wire"] = protocol.WireCompact
	}
	data, err := json.Marshal(request)
	if err == nil {
		s.write(p.ctx, websocket.MessageText, data)
	}
	return err
}

// note keeps of m what later lines may ask for.
func (s *socket) note(m message) {
	s.last = m
	s.mayClose = s.mayClose || m.Type == protocol.TypeDisconnect
	s.resuming.note(m)
	const longestPayload = 1 << 10
	for _, member := range []string{"receipt", "position"} {
		if value := protocol.Value(m.Raw).Get(member).Text(); len(value) > 0 && len(asText(m.Payload)) <= longestPayload {
			s.marks[mark{member, asText(m.Payload)}] = string(value)
		}
	}
}
