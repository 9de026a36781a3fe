package client

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/signalhub-go/signalhub/protocol"
)

// restoreWindow is how many subscriptions and registrations are restored at a time.
const restoreWindow = 64

// Registration lists an address in discovery. Without an Address, it is the
// client's own.
type Registration struct {
	Address      protocol.Address `json:"actorAddress,omitempty"`
	Capabilities []string         `json:"capabilities"` // free labels
	Metadata     map[string]any   `json:"metadata"`
}

// Register lists an address and has its messages come here, on this connection
// and on every later one.
func (c *Client) Register(ctx context.Context, registration Registration) error {
	return c.establish(ctx, outgoing{Type: protocol.TypeRegister, Payload: registration}, func(answer Message) {
		registration.Address = protocol.Address(answer.text("actorAddress"))
		c.registrations[registration.Address] = &registration
	})
}

// Unregister ends a registration.
func (c *Client) Unregister(ctx context.Context, address protocol.Address) error {
	return c.abolish(ctx, protocol.TypeUnregister, object{"actorAddress": address}, func() { delete(c.registrations, address) })
}

// Subscribe has handler called for each publication on topic, on this connection
// and on every later one. A topic has one handler: the last that was given.
func (c *Client) Subscribe(ctx context.Context, topic string, handler func(Message)) error {
	c.mu.Lock()
	before := c.subscriptions[topic]
	if topic != "" {
		c.subscriptions[topic] = &handler // first, as a publication can follow the answer at once
	}
	c.mu.Unlock()
	err := c.establish(ctx, subscribing(topic), func(Message) {})
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil && c.subscriptions[topic] == &handler {
		if c.subscriptions[topic] = before; before == nil {
			delete(c.subscriptions, topic)
		}
	}
	return err
}

// Unsubscribe ends a subscription.
func (c *Client) Unsubscribe(ctx context.Context, topic string) error {
	return c.abolish(ctx, protocol.TypeUnsubscribe, object{"topic": topic}, func() { delete(c.subscriptions, topic) })
}

func subscribing(topic string) outgoing {
	return outgoing{Type: protocol.TypeSubscribe, Payload: object{"topic": topic}}
}

// establish asks until the request holds on a connection that is still the
// current one when record, which runs under c.mu, has made a note for the next.
func (c *Client) establish(ctx context.Context, m outgoing, record func(answer Message)) error {
	return c.withLink(ctx, func(ctx context.Context, l *link) error {
		answer, err := l.ask(ctx, m)
		c.mu.Lock()
		defer c.mu.Unlock()
		if l.ctx.Err() != nil {
			return errLinkGone
		} else if err == nil {
			record(answer)
		}
		return err
	})
}

// abolish forgets first, so that no later connection brings the thing back.
func (c *Client) abolish(ctx context.Context, kind string, payload object, forget func()) error {
	c.mu.Lock()
	forget()
	c.mu.Unlock()
	err := c.establish(ctx, outgoing{Type: kind, Payload: payload}, func(Message) {})
	if refusal, ok := errors.AsType[*protocol.Error](err); ok && refusal.Code == protocol.CodeForbidden {
		return nil // this connection never had it
	}
	return err
}

// lose forgets a topic or an address that the token does not allow.
func (c *Client) lose(topic string, address protocol.Address, cause error) {
	c.mu.Lock()
	delete(c.subscriptions, topic)
	delete(c.registrations, address)
	c.mu.Unlock()
	c.emit(Event{Kind: EventLost, Name: topic + string(address), Err: cause})
}

// restore gives a new connection what the last one had, but no other actor's registrations.
func (c *Client) restore(l *link, actor protocol.Address) error {
	c.mu.Lock()
	registrations, topics := slices.Collect(maps.Values(c.registrations)), slices.Collect(maps.Keys(c.subscriptions))
	isAnother := c.registrant != actor
	c.registrant = actor
	c.mu.Unlock()
	if isAnother {
		for _, registration := range registrations {
			c.lose("", registration.Address, errLoginChanged)
		}
		registrations = nil
	}

	var requests sync.WaitGroup
	window := make(chan struct{}, restoreWindow)
	again := func(m outgoing, topic string, address protocol.Address) {
		window <- struct{}{}
		requests.Go(func() {
			defer func() { <-window }()
			_, err := l.askPatiently(m)
			if refusal, ok := errors.AsType[*protocol.Error](err); ok && !refusal.Retryable && refusal.Code != protocol.CodeTokenExpired {
				c.lose(topic, address, err)
			} else if err != nil {
				l.drop(err)
			}
		})
	}
	for _, registration := range registrations {
		again(outgoing{Type: protocol.TypeRegister, Payload: registration}, "", registration.Address)
	}
	for _, topic := range topics {
		again(subscribing(topic), topic, "")
	}
	requests.Wait()
	return context.Cause(l.ctx)
}
