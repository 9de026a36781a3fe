package hubtest

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/internal/frames"
	"github.com/signalhub-go/signalhub/protocol"
)

// patience is how long a test waits for what should come at once.
const patience = 20 * time.Second

// Object is a JSON object.
type Object = map[string]any

// Message is what a Client received.
type Message = frames.Message

// Client is a scripted socket. It reads, and so answers pings, until it is stalled.
type Client struct {
	Socket *websocket.Conn
	Inbox  chan Message  // closed when the socket is
	Clock  time.Duration // how far its clock is ahead

	t         testing.TB
	isCompact bool // it offers that wire
	sent      atomic.Int64
	closeErr  error
	resume    atomic.Pointer[chan struct{}] // waited for after the next message
}

// Open returns a socket that has said nothing yet.
func (w *World) Open() *Client {
	w.t.Helper()
	return w.OpenWith(websocket.DialOptions{})
}

// OpenWith is Open with the headers and subprotocols of options.
func (w *World) OpenWith(options websocket.DialOptions) *Client {
	w.t.Helper()
	options.HTTPClient = w.Listener().Client()
	socket, _, err := websocket.Dial(context.Background(), "ws://hub/ws", &options) //nolint:bodyclose // Dial does
	if err != nil {
		w.t.Fatal(err)
	}
	socket.SetReadLimit(-1)
	c := &Client{Socket: socket, Inbox: make(chan Message, 4096), t: w.t, isCompact: w.IsCompact}
	ended := make(chan struct{})
	go c.read(ended)
	w.t.Cleanup(func() {
		close(ended)
		_ = socket.CloseNow()
	})
	return c
}

// Connect returns a connected session of actor.
func (w *World) Connect(actor string, capabilities ...string) *Client {
	w.t.Helper()
	c := w.Open()
	c.Present(Token(actor, capabilities...))
	c.Expect(protocol.TypeConnected)
	return c
}

func (c *Client) read(ended <-chan struct{}) {
	defer close(c.Inbox)
	var wire frames.Reader
	for {
		kind, frame, err := c.Socket.Read(context.Background())
		if err != nil {
			c.closeErr = err
			return
		}
		resume := c.resume.Load()
		for _, message := range wire.Read(kind, frame) {
			select {
			case c.Inbox <- message:
			case <-ended:
				return
			}
		}
		if resume != nil {
			select {
			case <-*resume:
			case <-ended:
			}
		}
	}
}

// Stall makes the client take nothing from its socket until resume is called.
func (c *Client) Stall() (resume func()) {
	c.t.Helper()
	stalled := make(chan struct{})
	c.resume.Store(&stalled)
	c.Ask(protocol.TypeHeartbeat, nil)
	c.Expect(protocol.TypeHeartbeatAck)
	return func() { close(stalled) }
}

// Write sends data as it is. A socket that the hub has closed is no error here.
func (c *Client) Write(kind websocket.MessageType, data []byte) {
	_ = c.Socket.Write(context.Background(), kind, data)
}

// Tell sends a request with a new id, which it returns, and the client's time.
// The members of envelope go on top.
func (c *Client) Tell(kind string, payload any, envelope ...Object) (id string) {
	id = fmt.Sprint("m", c.sent.Add(1))
	message := Object{"id": id, "type": kind, "payload": payload, "timestamp": time.Now().Add(c.Clock).UnixMilli()}
	for _, members := range envelope {
		maps.Copy(message, members)
	}
	if metadata, ok := message["metadata"].(Object); ok && c.isCompact && kind == protocol.TypeConnect {
		metadata["wire"] = protocol.WireCompact
	}
	data, err := json.Marshal(message)
	if err != nil {
		panic(err)
	}
	c.Write(websocket.MessageText, data)
	return id
}

// Ask is Tell with the pattern "ask".
func (c *Client) Ask(kind string, payload any, envelope ...Object) (id string) {
	return c.Tell(kind, payload, append(envelope, Object{"pattern": "ask"})...)
}

// Present sends hub:connect.
func (c *Client) Present(token string) {
	c.Ask(protocol.TypeConnect, nil, Object{"metadata": Object{"protocolVersion": protocol.Version, "authToken": token}})
}

// Refresh sends hub:refresh_token; nonce may be nil.
func (c *Client) Refresh(token string, nonce any) {
	c.Ask(protocol.TypeRefreshToken, nil, Object{"metadata": Object{"authToken": token, "nonce": nonce}})
}

// Subscribe subscribes and waits for the answer.
func (c *Client) Subscribe(topic string) {
	c.t.Helper()
	c.Ask(protocol.TypeSubscribe, Object{"topic": topic})
	c.Expect(protocol.TypeSubscribed)
}

// Next waits for a message. It returns false if the socket closes instead.
func (c *Client) Next() (Message, bool) {
	select {
	case message, ok := <-c.Inbox:
		return message, ok
	case <-time.After(patience):
		return Message{Type: "nothing", Raw: []byte("nothing")}, true
	}
}

// Expect returns the next message, which must be of the given type.
func (c *Client) Expect(kind string) Message {
	c.t.Helper()
	message, open := c.Next()
	if !open {
		c.t.Fatalf("want %s, but the socket closed: %v", kind, c.closeErr)
	} else if message.Type != kind {
		c.t.Fatalf("want %s, got %.500s", kind, message.Raw)
	}
	return message
}

// ExpectClose requires that the hub says why, unless the client asked, and closes.
func (c *Client) ExpectClose(code int, reason string) (farewell Message) {
	c.t.Helper()
	if code != int(websocket.StatusNormalClosure) {
		if farewell = c.Expect(protocol.TypeDisconnect); farewell.Field("reason") != reason {
			c.t.Fatalf("want the reason %s, got %s", reason, farewell.Raw)
		}
	}
	if message, open := c.Next(); open {
		c.t.Fatalf("want the close, got %.500s", message.Raw)
	}
	if int(websocket.CloseStatus(c.closeErr)) != code {
		c.t.Fatalf("want close code %d, got %v", code, c.closeErr)
	}
	return farewell
}
