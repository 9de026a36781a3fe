package hubtest

import (
	"context"
	"sync"
	"time"

	"github.com/signalhub-go/signalhub/client"
)

const maxWaiting = 10_000 // messages, for Next

// keeper returns the handler that keeps messages for Next.
func (c *Client) keeper() func(client.Message) {
	overflow := sync.OnceFunc(func() {
		c.server.t.Errorf("hubtest: more than %d messages of %s wait for Next; give ConnectWith an OnMessage", maxWaiting, c.actor)
	})
	return func(m client.Message) {
		select {
		case c.messages <- m:
		default:
			overflow()
		}
	}
}

// Next waits for the next send, broadcast or piece of mail, or for a publication on a
// topic that was subscribed to with a nil handler. Mail is acknowledged as it arrives,
// unless ManualAck is set. Up to 10,000 messages wait for it; one more fails the test.
func (c *Client) Next() client.Message {
	c.server.t.Helper()
	if c.messages == nil {
		c.server.t.Fatalf("hubtest: the messages of %s go to its OnMessage, and not to Next", c.actor)
	}
	select {
	case m := <-c.messages:
		return m
	case <-time.After(patience):
		c.server.t.Fatalf("hubtest: %s got no message in %v", c.actor, patience)
		return client.Message{}
	}
}

// Subscribe is the client's own, except that with a nil handler the publications
// go where sends do: to Next, or to the OnMessage of ConnectWith.
func (c *Client) Subscribe(ctx context.Context, topic string, handler func(client.Message)) error {
	return c.Client.Subscribe(ctx, topic, c.orOnMessage(handler))
}

// SubscribeFrom is the client's own, and treats a nil handler as Subscribe does.
func (c *Client) SubscribeFrom(ctx context.Context, topic string, past client.Past, handler func(client.Message)) error {
	return c.Client.SubscribeFrom(ctx, topic, past, c.orOnMessage(handler))
}

func (c *Client) orOnMessage(handler func(client.Message)) func(client.Message) {
	if handler == nil {
		return c.onMessage
	}
	return handler
}
