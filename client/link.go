package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/signalhub-go/signalhub/protocol"
)

const (
	answerTimeout = 5 * time.Second
	// maxIncoming is far above the hub's default limit, which an operator may raise.
	maxIncoming = 256 << 20
)

var errOverrun = errors.New("the handlers have fallen too far behind")

// link is one socket, from its opening to its end.
type link struct {
	client  *Client
	login   int // the Keeper's, when the link was made
	socket  *websocket.Conn
	ctx     context.Context // its cause is why the link ended
	drop    context.CancelCauseFunc
	writes  chan []byte
	maxSize atomic.Int64
	heard   atomic.Pointer[instant]
	leaving atomic.Bool   // Close has begun
	remind  chan struct{} // the hub says that the token is expiring

	mu      sync.Mutex
	answers map[string]chan Message
}

func (c *Client) openLink(ctx context.Context, login int) (*link, error) {
	socket, _, err := websocket.Dial(ctx, c.config.URL, &websocket.DialOptions{HTTPClient: c.config.HTTPClient}) //nolint:bodyclose // Dial does
	if err != nil {
		return nil, err
	}
	socket.SetReadLimit(maxIncoming)
	l := &link{client: c, login: login, socket: socket, writes: make(chan []byte), remind: make(chan struct{}, 1), answers: map[string]chan Message{}}
	l.ctx, l.drop = context.WithCancelCause(c.ctx)
	l.heard.Store(new(now()))
	context.AfterFunc(l.ctx, func() { _ = socket.CloseNow() })
	go l.read()
	go l.write()
	return l, nil
}

func (l *link) write() {
	for {
		select {
		case data := <-l.writes:
			// The reader notices a failure too, and may yet find the close code.
			_ = l.socket.Write(context.Background(), websocket.MessageText, data)
		case <-l.ctx.Done():
			return
		}
	}
}

func (l *link) read() {
	var farewell error
	for {
		_, raw, err := l.socket.Read(context.Background())
		if err != nil {
			l.drop(cmp.Or(farewell, err))
			return
		}
		l.heard.Store(new(now()))
		if string(raw) == `{"type":"pong"}` { // the one message that is no envelope
			continue
		}
		m, err := decodeMessage(raw)
		if err != nil {
			l.drop(fmt.Errorf("the hub wrote something unreadable: %w", err))
			return
		}
		// This says the same as the close code, which a reset can swallow.
		if reason := protocol.Reason(m.text("reason")); m.Type == protocol.TypeDisconnect && reason.CloseCode() != 0 {
			farewell = websocket.CloseError{Code: websocket.StatusCode(reason.CloseCode()), Reason: string(reason)}
		}
		if !l.route(m, raw) {
			l.drop(errOverrun)
			return
		}
	}
}

// route reports whether there was room for m.
func (l *link) route(m Message, raw []byte) bool {
	c := l.client
	if c.config.OnFrame != nil && !c.inbox.add(func() { c.config.OnFrame(raw) }, len(raw), false) {
		return false
	}
	if !strings.HasPrefix(m.Type, "hub:") {
		return c.deliver(m, len(raw))
	}
	l.mu.Lock()
	waiting := l.answers[m.CorrelationID]
	delete(l.answers, m.CorrelationID)
	l.mu.Unlock()

	switch {
	case waiting != nil:
		waiting <- m
	case m.Type == protocol.TypeTokenExpiring:
		select {
		case l.remind <- struct{}{}:
		default:
		}
	case m.Type == protocol.TypeGap:
		c.emit(Event{Kind: EventGap})
	case m.Type == protocol.TypeUnsubscribed && m.text("reason") != "":
		c.lose(m.text("topic"), "", nil)
	case m.Type == protocol.TypeUnregistered && m.text("reason") != "":
		c.lose("", protocol.Address(m.text("actorAddress")), nil)
	case m.refusal() != nil:
		c.emit(Event{Kind: EventError, Err: m.refusal()})
	}
	return true
}

// tell hands m to the writer. Any error means that it was not sent.
func (l *link) tell(ctx context.Context, m outgoing) error {
	m.ID, m.Timestamp = cmp.Or(m.ID, rand.Text()), now().wall.UnixMilli()
	data, err := json.Marshal(m, jsontext.PreserveRawStrings(true))
	if err != nil {
		return notSent(err)
	}
	limit := int(l.maxSize.Load())
	// The hub lets a refresh be as large as a connect.
	if limit > 0 && len(data) > limit && m.Type != protocol.TypeRefreshToken {
		return notSent(tooLarge(len(data), limit))
	}
	if err := ctx.Err(); err != nil {
		return notSent(err)
	}
	select {
	case l.writes <- data:
		return nil
	case <-l.ctx.Done():
		return errLinkGone
	case <-ctx.Done():
		return notSent(ctx.Err())
	}
}

var errLinkGone = notSent(errors.New("the connection was lost"))

// ask sends m and waits for the hub's answer.
func (l *link) ask(ctx context.Context, m outgoing) (Message, error) {
	m.ID, m.Pattern = cmp.Or(m.ID, rand.Text()), "ask"
	answer := make(chan Message, 1)
	l.mu.Lock()
	l.answers[m.ID] = answer
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.answers, m.ID)
	}()
	if err := l.tell(ctx, m); err != nil {
		return Message{}, err
	}

	var cause error
	select {
	case reply := <-answer:
		return reply, reply.refusal()
	case <-l.ctx.Done():
		cause = context.Cause(l.ctx)
	case <-ctx.Done():
		cause = ctx.Err()
	}
	select {
	case reply := <-answer: // it came just before the end
		return reply, reply.refusal()
	default:
		return Message{}, fmt.Errorf("%w: %w", ErrUnknownOutcome, cause)
	}
}

// askPatiently is ask for requests of the client's own, which wait out the hub's limiter.
func (l *link) askPatiently(m outgoing) (Message, error) {
	for {
		ctx, cancel := context.WithTimeout(l.ctx, answerTimeout)
		answer, err := l.ask(ctx, m)
		cancel()
		refusal, _ := errors.AsType[*protocol.Error](err)
		if refusal == nil || refusal.Code != protocol.CodeRateLimited || sleep(l.ctx, refusal.RetryAfter) != nil {
			return answer, err
		}
	}
}

// watch gives up a half-open socket, without waiting for it to close.
func (l *link) watch(interval time.Duration) {
	patience := min(interval, 2*answerTimeout)
	for {
		heard := l.heard.Load()
		if quiet := heard.elapsed(); quiet < interval {
			if sleep(l.ctx, min(interval-quiet, wakeInterval)) != nil {
				return
			}
			continue
		}
		ctx, cancel := context.WithTimeout(l.ctx, patience)
		_, _ = l.ask(ctx, outgoing{Type: protocol.TypeHeartbeat})
		cancel()
		if l.heard.Load() == heard {
			l.drop(errors.New("the hub has stopped answering"))
			return
		}
	}
}
