package hubtest

import (
	"cmp"
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/protocol"
)

// lastTokenTTL leaves a busy machine the time to present the token that is to expire.
const lastTokenTTL = time.Second

// Client is a connected client of the package client, with all of its methods.
// It gets new tokens by itself, and is closed when the test ends.
type Client struct {
	*client.Client

	server       *Server
	actor        string
	capabilities []string
	messages     chan client.Message // nil if the test has its own OnMessage
	onMessage    func(client.Message)
	links        links

	mu      sync.Mutex
	state   state
	changed chan struct{} // closed and replaced with each event
}

type state struct {
	isConnected, isClosed bool
	lastErr               error
	// ExpireToken sets wantsExpiry. The token that follows is short, and is the last until the hub closes.
	wantsExpiry, holdsLastToken bool
}

// Connect returns a client that the hub has accepted. Its tokens are as those of Token.
func (s *Server) Connect(actor string, capabilities ...string) *Client {
	s.t.Helper()
	return s.ConnectWith(client.Config{}, actor, capabilities...)
}

// ConnectWith is Connect with the handlers and options of config. Its URL, Tokens
// and HTTPClient must be unset, and its backoff is 10 to 100 ms by default.
func (s *Server) ConnectWith(config client.Config, actor string, capabilities ...string) *Client {
	s.t.Helper()
	if config.URL != "" || config.Tokens != nil || config.HTTPClient != nil {
		s.t.Fatal("hubtest: leave URL, Tokens and HTTPClient unset, or use client.Dial with the Server's URL")
	}
	s.require(protocol.CheckName(protocol.Address(actor).Path()), "connect, as the actor's name is wrong")
	c := &Client{server: s, actor: actor, capabilities: capabilities, changed: make(chan struct{})}
	config.URL, config.Tokens = s.URL, client.TokenFunc(c.token)
	config.HTTPClient = &http.Client{Transport: &http.Transport{DialContext: c.links.dial, DisableKeepAlives: true}}
	config.MinBackoff = cmp.Or(config.MinBackoff, 10*time.Millisecond)
	config.MaxBackoff = cmp.Or(config.MaxBackoff, max(config.MinBackoff, 100*time.Millisecond))
	if config.OnMessage == nil {
		c.messages, config.OnMessage = make(chan client.Message, maxWaiting), c.keeper()
	}
	c.onMessage = config.OnMessage
	onEvent := config.OnEvent
	config.OnEvent = func(event client.Event) {
		if onEvent != nil {
			onEvent(event)
		}
		c.note(event)
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var err error
	c.Client, err = client.Dial(ctx, config)
	s.require(err, "connect "+actor)
	s.t.Cleanup(func() {
		_ = c.Close() // an error says only that the link was down
		c.await("end its handlers", func(now state) bool { return now.isClosed })
	})
	c.await("connect", func(now state) bool { return now.isConnected })
	return c
}

// Cut breaks the client's link without a word, and returns when the client has noticed.
// It stays offline until mend, which returns when it is connected again.
func (c *Client) Cut() (mend func()) {
	c.server.t.Helper()
	c.await("be connected", func(now state) bool { return now.isConnected })
	c.links.setDown(true)
	c.links.cut()
	c.await("notice the cut", func(now state) bool { return !now.isConnected })
	return func() {
		c.server.t.Helper()
		c.links.setDown(false)
		c.await("connect again", func(now state) bool { return now.isConnected })
	}
}

// ExpireToken has the client's token run out with no newer one in sight, so that the hub
// closes the socket with token_expired. It returns when the client has connected again
// with a new token, which takes about a second. Other clients of the actor are not touched.
//
// A signed token cannot be shortened, so the client is first cut off and comes back with a
// short one. OnEvent hears of that reconnect too.
func (c *Client) ExpireToken() {
	c.server.t.Helper()
	mend := c.Cut() // a refresh instead would open the hub's grace window, which outlasts the token
	c.update(func(now *state) { now.wantsExpiry = true })
	mend()
	c.await("come back after its token expired", func(now state) bool { return !now.wantsExpiry && now.isConnected })
}

func (c *Client) token(ctx context.Context, _ string) (string, error) {
	if err := c.waitUntil(ctx, func(now state) bool { return !now.holdsLastToken }); err != nil {
		return "", err
	}
	ttl := time.Hour
	c.update(func(now *state) {
		if now.holdsLastToken = now.wantsExpiry; now.wantsExpiry {
			ttl = lastTokenTTL
		}
	})
	return c.server.TokenLasting(ttl, c.actor, c.capabilities...), nil
}

func (c *Client) note(event client.Event) {
	c.update(func(now *state) {
		if event.Err != nil {
			now.lastErr = event.Err
		}
		switch event.Kind {
		case client.EventConnected:
			now.isConnected = true
		case client.EventDisconnected:
			now.isConnected, now.holdsLastToken = false, false
			if int(websocket.CloseStatus(event.Err)) == protocol.ReasonTokenExpired.CloseCode() {
				now.wantsExpiry = false
			}
		case client.EventError: // of an attempt to connect, which has then used up its token
			now.holdsLastToken = now.holdsLastToken && now.isConnected
		case client.EventClosed:
			now.isConnected, now.isClosed = false, true
		}
	})
}

func (c *Client) update(change func(*state)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.state)
	close(c.changed)
	c.changed = make(chan struct{})
}

func (c *Client) snapshot() (now state, changed <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state, c.changed
}

func (c *Client) waitUntil(ctx context.Context, holds func(state) bool) error {
	for {
		now, changed := c.snapshot()
		if holds(now) {
			return nil
		} else if now.isClosed {
			return client.ErrClosed
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (c *Client) await(what string, holds func(state) bool) {
	c.server.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if err := c.waitUntil(ctx, holds); err != nil {
		now, _ := c.snapshot()
		c.server.t.Fatalf("hubtest: waiting for %s to %s: %v (the client's last error: %v)", c.actor, what, err, now.lastErr)
	}
}
