package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/protocol"
)

// connectTimeout covers the handshake and hub:connect.
const connectTimeout = 10 * time.Second

var (
	errLoginChanged   = errors.New("the user has signed in or out")
	errRefreshRefused = errors.New("the hub refused the refresh")
)

// attempts is what stayConnected remembers from one connection to the next.
type attempts struct {
	failures     int    // since the last hub:connected
	unauthorized bool   // the hub has refused a token since then
	token        string // the one last presented
	refused      bool   // and it must not be presented again
	login        int
	everReady    bool
}

func (c *Client) stayConnected() {
	defer close(c.done)
	defer c.inbox.close()
	var a attempts
	for c.ctx.Err() == nil {
		a.login = c.keeper.state().login
		cause := c.connectOnce(&a)
		if cause = c.react(&a, cause); errors.Is(cause, ErrAuthenticationRequired) {
			c.halt(cause, a.login)
			a = attempts{everReady: a.everReady}
			continue
		}
		c.change(func() { c.failure = cause })
		select {
		case <-time.After(fullJitter(c.config.MinBackoff, c.config.MaxBackoff, a.failures)):
		case <-c.ctx.Done():
		}
		a.failures++
	}
	c.emit(Event{Kind: EventClosed, Err: context.Cause(c.ctx)})
}

// react does what the protocol asks for after each close code.
func (c *Client) react(a *attempts, cause error) error {
	code := int(websocket.CloseStatus(cause))
	if state := c.keeper.state(); state.signedOut && !errors.Is(cause, ErrAuthenticationRequired) {
		return ErrAuthenticationRequired
	} else if state.login != a.login && !state.signedOut {
		a.refused, a.unauthorized = false, false
		return errLoginChanged // whatever went wrong was the last login's
	}
	switch code {
	case protocol.ReasonProtocolError.CloseCode(), protocol.ReasonDuplicateConnection.CloseCode():
		c.stop(fmt.Errorf("%w: %w", ErrClosed, cause))
	case protocol.ReasonRevoked.CloseCode():
		if cause = fmt.Errorf("%w: %w", ErrAuthenticationRequired, cause); c.keeper != nil {
			c.keeper.lose(a.login, cause)
		}
	case protocol.ReasonUnauthorized.CloseCode():
		if a.unauthorized {
			return fmt.Errorf("%w: %w", ErrAuthenticationRequired, cause)
		}
		a.unauthorized, a.refused = true, true
	case protocol.ReasonTokenExpired.CloseCode():
		a.refused = true
	}
	a.refused = a.refused || errors.Is(cause, errRefreshRefused)
	return cause
}

// halt waits for new credentials.
func (c *Client) halt(cause error, login int) {
	c.change(func() { c.failure, c.halted, c.haltedLogin = cause, true, login })
	c.emit(Event{Kind: EventAuthenticationRequired, Err: cause})
	for {
		keeperChanged := c.keeper.state().changed
		c.mu.Lock()
		c.halted = c.isHalted()
		halted, changed := c.halted, c.changed
		c.mu.Unlock()
		if !halted {
			return
		}
		select {
		case <-keeperChanged:
		case <-changed:
		case <-c.ctx.Done():
			return
		}
	}
}

// connectOnce lives through one connection, and returns why it ended.
func (c *Client) connectOnce(a *attempts) (cause error) {
	l, connected, err := c.connect(a)
	if err == nil {
		a.failures, a.unauthorized = 0, false
		var lease protocol.Lease
		_ = connected.Data.Unmarshal(&lease)
		l.maxSize.Store(connected.number("maxMessageSize"))
		go l.watch(cmp.Or(millis(connected.number("heartbeatInterval")), time.Minute))
		go l.followLogin()
		refresher := &refresher{link: l, token: a.token, presented: a.token}
		stopped := make(chan struct{})
		go func() {
			defer close(stopped)
			refresher.run(lease)
		}()
		defer func() {
			<-stopped
			a.token = refresher.presented
		}()
		if err = c.restore(l, connected.To); err == nil {
			return c.serve(l, a, lease)
		}
		l.drop(err)
		err = context.Cause(l.ctx)
	}
	if c.ctx.Err() == nil && !errors.Is(err, ErrAuthenticationRequired) {
		c.emit(Event{Kind: EventError, Err: err})
	}
	return err
}

func (c *Client) serve(l *link, a *attempts, lease protocol.Lease) error {
	c.change(func() { c.link, c.failure = l, nil })
	if c.emit(Event{Kind: EventConnected, Lease: lease}); a.everReady {
		c.emit(Event{Kind: EventGap})
	}
	a.everReady = true
	<-l.ctx.Done()
	cause := context.Cause(l.ctx)
	if l.leaving.Load() {
		c.stop(ErrClosed)
	}
	c.change(func() { c.link = nil })
	if c.ctx.Err() == nil {
		c.emit(Event{Kind: EventDisconnected, Err: cause})
	}
	return cause
}

func (c *Client) connect(a *attempts) (*link, Message, error) {
	used := ""
	if a.refused {
		used = a.token
	}
	token, err := c.token(c.ctx, used)
	if err != nil {
		return nil, Message{}, err
	}
	a.token, a.refused = token, false

	ctx, cancel := context.WithTimeout(c.ctx, connectTimeout)
	defer cancel()
	l, err := c.openLink(ctx, a.login)
	if err != nil {
		return nil, Message{}, err
	}
	answer, err := l.ask(ctx, outgoing{Type: protocol.TypeConnect, Metadata: object{"protocolVersion": protocol.Version, "authToken": token}})
	if err != nil {
		select { // the close code says what to do
		case <-l.ctx.Done():
			err = errors.Join(err, context.Cause(l.ctx))
		case <-ctx.Done():
		}
		l.drop(err)
	}
	return l, answer, err
}

func (c *Client) token(ctx context.Context, used string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, renewalTimeout+time.Second)
	defer cancel()
	return c.config.Tokens.Token(ctx, used)
}

// followLogin ends the link when the user that it was made for is gone.
func (l *link) followLogin() {
	for state := l.client.keeper.state(); state.login == l.login; state = l.client.keeper.state() {
		select {
		case <-state.changed:
		case <-l.ctx.Done():
			return
		}
	}
	l.drop(errLoginChanged)
}
