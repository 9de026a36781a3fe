package client

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/signalhub-go/signalhub/protocol"
)

// withLink runs use on the connection, and again on the next if it got no chance to send.
func (c *Client) withLink(ctx context.Context, use func(context.Context, *link) error) error {
	ctx, cancel := c.bounded(ctx)
	defer cancel()
	for caller := c.keeper.state(); ; {
		l, err := c.awaitLink(ctx)
		if err != nil {
			return err
		}
		if l.login != caller.login && !caller.signedOut {
			return notSent(errLoginChanged) // or it would go out in the next user's name
		}
		if err = use(ctx, l); !errors.Is(err, errLinkGone) {
			return err
		}
	}
}

func (c *Client) ask(ctx context.Context, m outgoing) (answer Message, err error) {
	err = c.withLink(ctx, func(ctx context.Context, l *link) (err error) {
		answer, err = l.ask(ctx, m)
		return err
	})
	return answer, err
}

// Ask sends any request of the protocol and returns the hub's answer. What it
// registers or subscribes to is not restored after a reconnect.
func (c *Client) Ask(ctx context.Context, kind string, payload any, options ...Option) (Message, error) {
	return c.ask(ctx, compose(kind, payload, options))
}

func sending(to protocol.Address, kind string, data any, options []Option) outgoing {
	return compose(protocol.TypeSend, object{"to": to, "type": kind, "data": data}, options)
}

// Send returns when the hub has handed the message to the recipient's outbox.
// Data is encoded as JSON; a protocol.Value is passed on as it is.
func (c *Client) Send(ctx context.Context, to protocol.Address, kind string, data any, options ...Option) error {
	_, err := c.ask(ctx, sending(to, kind, data, options))
	return err
}

// Tell is Send without waiting for the hub. A refusal arrives as EventError.
func (c *Client) Tell(ctx context.Context, to protocol.Address, kind string, data any, options ...Option) error {
	return c.withLink(ctx, func(ctx context.Context, l *link) error { return l.tell(ctx, sending(to, kind, data, options)) })
}

// Request sends a message and waits for the one whose correlationId is its id.
func (c *Client) Request(ctx context.Context, to protocol.Address, kind string, data any, options ...Option) (Message, error) {
	ctx, cancel := c.bounded(ctx)
	defer cancel()
	m, reply := sending(to, kind, data, options), make(chan Message, 1)
	m.ID = rand.Text()
	c.mu.Lock()
	c.replies[m.ID] = reply
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.replies, m.ID)
	}()
	if _, err := c.ask(ctx, m); err != nil {
		return Message{}, err
	}
	select {
	case answer := <-reply:
		return answer, nil
	case <-c.ctx.Done():
		return Message{}, fmt.Errorf("%w: %w", ErrUnknownOutcome, context.Cause(c.ctx))
	case <-ctx.Done():
		return Message{}, fmt.Errorf("%w: no reply: %w", ErrUnknownOutcome, ctx.Err())
	}
}

// Reply answers a Request, as the address that it was sent to.
func (c *Client) Reply(ctx context.Context, request Message, kind string, data any) error {
	return c.Send(ctx, request.From, kind, data, From(request.To), Correlated(request.ID))
}

// Publish returns the number of subscriptions that the message reached.
func (c *Client) Publish(ctx context.Context, topic, kind string, data any, options ...Option) (int, error) {
	answer, err := c.Ask(ctx, protocol.TypePublish, object{"topic": topic, "type": kind, "data": data}, options...)
	return int(answer.number("subscriberCount")), err
}

// Broadcast sends to every other actor, and returns how many it reached.
func (c *Client) Broadcast(ctx context.Context, kind string, data any, options ...Option) (int, error) {
	answer, err := c.Ask(ctx, protocol.TypeBroadcast, object{"type": kind, "data": data, "excludeSelf": true}, options...)
	return int(answer.number("deliveredCount")), err
}

// Query selects registered actors. In Pattern, * matches any run of characters.
type Query struct {
	Pattern    string `json:"pattern,omitempty"`
	Capability string `json:"capability,omitempty"`
	Limit      int    `json:"limit,omitzero"` // at most 100
	Offset     int    `json:"offset,omitzero"`
}

// Discover returns a page of registered actors, sorted by address.
func (c *Client) Discover(ctx context.Context, query Query) (actors []protocol.Actor, hasMore bool, err error) {
	answer, err := c.Ask(ctx, protocol.TypeDiscover, query)
	if err == nil {
		err = answer.Data.Get("actors").Unmarshal(&actors)
	}
	return actors, string(answer.Data.Get("hasMore")) == "true", err
}

// deliver reports whether there was room for m.
func (c *Client) deliver(m Message, size int) bool {
	c.mu.Lock()
	handler, reply := c.config.OnMessage, c.replies[m.CorrelationID]
	delete(c.replies, m.CorrelationID)
	if subscription := c.subscriptions[m.Topic]; subscription != nil {
		handler = *subscription
	}
	c.mu.Unlock()
	if reply != nil {
		reply <- m
		return true
	}
	return handler == nil || c.inbox.add(func() { handler(m) }, size, false)
}
