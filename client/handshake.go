package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/signalhub-go/signalhub/protocol"
)

const (
	// connectTimeout covers the upgrade and hub:connect.
	connectTimeout = 10 * time.Second
	// restoreWindow is how many subscriptions and registrations are restored at a time.
	restoreWindow = 64
)

// handshake is all that comes before a link takes the application's calls: a token,
// a socket, hub:connect, and the restoring of what the last link had. If it has
// opened a link, it returns that even with an error.
func (c *Client) handshake(a *attempts) (l *link, lease protocol.Lease, err error) {
	used := ""
	if a.refused {
		used = a.refresher.presented
	}
	token, err := c.token(c.ctx, a.login, used)
	if err != nil {
		return nil, lease, err
	}
	a.refused = false
	a.refresher = refresher{presented: token}
	a.began = time.Now()

	ctx, cancel := context.WithTimeout(c.ctx, connectTimeout)
	defer cancel()
	defer context.AfterFunc(a.login.ctx, cancel)()
	l, err = c.openLink(ctx, a.login)
	if err != nil {
		return nil, lease, err
	}
	connected, err := l.connect(ctx, token)
	if err != nil {
		return l, lease, err
	}
	a.unauthorized = false
	_ = connected.Data.Unmarshal(&lease)
	a.refresher.link = l
	a.refresher.accept(lease)
	l.workers.Go(a.refresher.run)
	l.workers.Go(func() { l.watch(cmp.Or(millis(connected.number("heartbeatInterval")), time.Minute)) })

	c.restore(l, connected.To)
	return l, lease, context.Cause(l.ctx)
}

// token returns one of the given login. It waits for no TokenFunc beyond the end of
// ctx or of the login.
func (c *Client) token(ctx context.Context, of *login, used string) (string, error) {
	limited, cancel := context.WithTimeout(ctx, renewalTimeout+time.Second)
	defer cancel()
	f := &flight{done: make(chan struct{})}
	go func() {
		defer close(f.done)
		f.token, f.err = c.config.Tokens.Token(limited, used)
	}()
	select {
	case <-f.done:
	case <-of.ctx.Done():
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
	if c.keeper.current() != of {
		<-of.ctx.Done() // the Keeper is about to end it, if it has not
		return "", context.Cause(of.ctx)
	}
	if f.err != nil {
		return "", fmt.Errorf("getting a token: %w", f.err)
	}
	return f.token, nil
}

func (l *link) connect(ctx context.Context, token string) (Message, error) {
	answer, err := l.send(ctx, outgoing{Type: protocol.TypeConnect, Metadata: object{"protocolVersion": protocol.Version, "authToken": token}})
	if err != nil {
		select { // the close code says what to do
		case <-l.ctx.Done():
		case <-ctx.Done():
		}
		if closed := context.Cause(l.ctx); closed != nil && !errors.Is(err, closed) {
			err = errors.Join(err, closed)
		}
		return answer, err
	}
	l.client.mu.Lock()
	defer l.client.mu.Unlock()
	l.actor = answer.To
	l.maxSize = int(answer.number("maxMessageSize"))
	return answer, nil
}

// restore gives a new link what the last one had, but no other actor's
// registrations. It drops the link if it cannot.
func (c *Client) restore(l *link, actor protocol.Address) {
	c.mu.Lock()
	registrations, topics := maps.Clone(c.registrations), slices.Collect(maps.Keys(c.subscriptions))
	isAnother := c.registrant != actor
	c.registrant = actor
	c.mu.Unlock()

	var requests sync.WaitGroup
	window := make(chan struct{}, restoreWindow)
	again := func(r request, topic string, address protocol.Address) {
		window <- struct{}{}
		requests.Go(func() {
			defer func() { <-window }()
			err := l.askPatiently(r)
			refusal, _ := errors.AsType[*protocol.Error](err)
			if refusal != nil && l.isUp() && !refusal.Retryable && refusal.Code != protocol.CodeTokenExpired {
				c.lose(topic, address, err)
			} else if err != nil {
				l.drop(err)
			}
		})
	}
	for address, r := range registrations {
		if isAnother {
			c.lose("", address, errLoginChanged)
		} else {
			again(r, "", address)
		}
	}
	for _, topic := range topics {
		r, _ := subscribing(topic) // Subscribe has encoded it before
		again(r, topic, "")
	}
	requests.Wait()
}

// askPatiently waits out the hub's limiter.
func (l *link) askPatiently(r request) error {
	for {
		_, err := l.ask(l.ctx, r.asking())
		refusal, _ := errors.AsType[*protocol.Error](err)
		if refusal == nil || refusal.Code != protocol.CodeRateLimited || sleep(l.ctx, refusal.RetryAfter) != nil {
			return err
		}
	}
}
