// Package client connects an actor to a Signal Hub and keeps it connected: a
// Client swaps tokens on the open socket, reconnects and restores, and a Keeper
// keeps the tokens fresh. Each also works without the other.
package client

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/signalhub-go/signalhub/protocol"
)

// A request ends in one of three ways. With a nil error the hub accepted it. With
// ErrUnknownOutcome it was written, but no sure answer came. With any other error it
// had no effect: a *protocol.Error is the hub's refusal, and ErrNotSent means
// that it never left.
var (
	ErrUnknownOutcome = errors.New("the outcome is unknown")
	ErrNotSent        = errors.New("not sent")
	ErrClosed         = errors.New("the client is closed")
)

// Tokens gives a Client its access tokens. A *Keeper does, and so does a TokenFunc.
type Tokens interface {
	// Token returns one with time left on it, if possible other than used.
	Token(ctx context.Context, used string) (string, error)
}

// TokenFunc implements Tokens.
type TokenFunc func(ctx context.Context, used string) (string, error)

// Token calls f.
func (f TokenFunc) Token(ctx context.Context, used string) (string, error) { return f(ctx, used) }

// Config configures a Client. URL and Tokens are required.
//
// The handlers run one at a time, in the order of arrival, and may call any
// method of the Client.
type Config struct {
	URL    string // such as wss://hub.example.com/ws
	Tokens Tokens

	OnMessage func(Message) // sends and broadcasts
	OnEvent   func(Event)
	OnFrame   func(raw []byte) // everything that the hub writes, for tools

	// RequestTimeout applies when a context has no deadline. Default 10 s.
	RequestTimeout time.Duration
	// Waits before a reconnect are random, up to a limit that doubles from
	// MinBackoff to MaxBackoff. Defaults 500 ms and 30 s.
	MinBackoff, MaxBackoff time.Duration
	// InboxSize is the bytes that may wait for the handlers. Beyond it the
	// connection is dropped, and EventGap follows. Default 64 MiB.
	InboxSize  int
	HTTPClient *http.Client
}

// Client is one actor's connection. It is safe for concurrent use. It has no
// offline queue: while it reconnects, a call waits, up to its deadline.
type Client struct {
	config Config
	keeper *Keeper // Tokens, if that is one
	inbox  *inbox
	ctx    context.Context
	stop   context.CancelCauseFunc
	done   chan struct{}

	mu            sync.Mutex
	link          *link // nil unless connected and restored
	failure       error // why there is no link
	halted        bool  // until Resume, or a login other than haltedLogin
	haltedLogin   int
	changed       chan struct{} // closed and replaced when any of these changes
	subscriptions map[string]*func(Message)
	registrations map[protocol.Address]*Registration
	registrant    protocol.Address        // who made them
	replies       map[string]chan Message // by the id of a Request
}

// Dial returns once the hub has accepted the client, and tries until ctx ends.
func Dial(ctx context.Context, config Config) (*Client, error) {
	if config.URL == "" || config.Tokens == nil {
		return nil, errors.New("client: URL and Tokens are required")
	}
	if u, err := url.Parse(config.URL); err != nil || u.Host == "" || !slices.Contains([]string{"ws", "wss", "http", "https"}, u.Scheme) {
		return nil, errors.New("client: URL must look like wss://hub.example.com/ws")
	}
	if min(config.RequestTimeout, config.MinBackoff, config.MaxBackoff) < 0 || config.InboxSize < 0 {
		return nil, errors.New("client: a setting is negative")
	}
	config.RequestTimeout = cmp.Or(config.RequestTimeout, 10*time.Second)
	config.MinBackoff = cmp.Or(config.MinBackoff, 500*time.Millisecond)
	config.MaxBackoff = cmp.Or(config.MaxBackoff, 30*time.Second)
	c := &Client{
		config:        config,
		inbox:         newInbox(cmp.Or(config.InboxSize, 64<<20)),
		done:          make(chan struct{}),
		changed:       make(chan struct{}),
		subscriptions: map[string]*func(Message){},
		registrations: map[protocol.Address]*Registration{},
		replies:       map[string]chan Message{},
	}
	c.keeper, _ = config.Tokens.(*Keeper)
	c.ctx, c.stop = context.WithCancelCause(context.Background())
	go c.inbox.run()
	go c.stayConnected()

	ctx, cancel := c.bounded(ctx)
	defer cancel()
	if _, err := c.awaitLink(ctx); err != nil {
		c.stop(ErrClosed)
		return nil, err
	}
	return c, nil
}

// Close says goodbye, after all that was sent before, and ends the client.
// Handlers still get the messages that had arrived.
func (c *Client) Close() error {
	c.mu.Lock()
	l := c.link
	c.mu.Unlock()
	var err error
	if l != nil && !l.leaving.Swap(true) {
		ctx, cancel := context.WithTimeout(context.Background(), answerTimeout)
		defer cancel()
		_, err = l.ask(ctx, outgoing{Type: protocol.TypeDisconnect})
	}
	c.stop(ErrClosed)
	<-c.done
	return err
}

// Resume makes a client try again after EventAuthenticationRequired. A Keeper's
// SignIn does that by itself.
func (c *Client) Resume() {
	c.change(func() { c.halted = false })
}

// isHalted needs c.mu.
func (c *Client) isHalted() bool {
	state := c.keeper.state()
	return c.halted && (state.login == c.haltedLogin || state.signedOut)
}

func (c *Client) bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	if _, ok := ctx.Deadline(); ok {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, c.config.RequestTimeout)
}

func (c *Client) change(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
	close(c.changed)
	c.changed = make(chan struct{})
}

func (c *Client) awaitLink(ctx context.Context) (*link, error) {
	for {
		c.mu.Lock()
		l, failure, halted, changed := c.link, c.failure, c.isHalted(), c.changed
		c.mu.Unlock()
		switch {
		case l != nil && l.ctx.Err() == nil && l.login == c.keeper.state().login:
			return l, nil
		case halted:
			return nil, notSent(failure)
		}
		select {
		case <-changed:
		case <-c.ctx.Done():
			return nil, notSent(context.Cause(c.ctx))
		case <-ctx.Done():
			return nil, notSent(errors.Join(failure, ctx.Err()))
		}
	}
}
