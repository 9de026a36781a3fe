package client

import (
	"cmp"
	"container/list"
	"context"
	"crypto/rand"
	"errors"
	"slices"

	"github.com/go-json-experiment/json"

	"github.com/signalhub-go/signalhub/protocol"
)

// call is one request on its way. The Client owns it until it is settled.
//
// The application's calls wait in one queue, in the order of their making, and stay
// there once written. A link whose handshake is over takes them from it. When that
// link ends, Client.release decides about those that have no answer. A link's own
// calls (the handshake, refreshes and probes) pass the queue, and end with the link.
//
// All that changes in a call needs Client.mu.
type call struct {
	id, kind    string
	frame       []byte
	wantsAnswer bool
	repeatable  bool                 // it may be written again on the next link
	onSuccess   func(answer Message) // optional; runs under Client.mu
	login       *login

	place  *list.Element // in the queue; nil for a link's own
	link   *link         // that has taken it, or whose own it is
	offset int64         // what that link had written before it; 0 until then

	settled chan struct{}
	answer  Message
	err     error
}

func (r request) asking() *call {
	r.stamp.Pattern = "ask"
	k := r.telling()
	k.wantsAnswer = true
	return k
}

func (r request) telling() *call {
	r.stamp.ID = cmp.Or(r.stamp.ID, rand.Text())
	r.stamp.Timestamp = now().wall.UnixMilli()
	head, _ := json.Marshal(r.stamp) // it holds nothing of the application's
	frame := slices.Concat(head[:len(head)-1], []byte(","), r.envelope[1:])
	return &call{id: r.stamp.ID, kind: r.kind, frame: frame, settled: make(chan struct{})}
}

// callQueue holds the calls that are not settled.
type callQueue struct {
	byID  map[string]*call // links' own too
	order list.List
	next  *list.Element // the first that no link has taken
}

func (q *callQueue) add(k *call) {
	q.byID[k.id] = k
	k.place = q.order.PushBack(k)
	if q.next == nil {
		q.next = k.place
	}
}

func (q *callQueue) take() *call {
	if q.next == nil {
		return nil
	}
	k := q.next.Value.(*call)
	q.next = q.next.Next()
	return k
}

// settle ends k, unless it has ended.
func (q *callQueue) settle(k *call, answer Message, err error) {
	if q.byID[k.id] != k {
		return
	}
	delete(q.byID, k.id)
	if k.place != nil {
		if q.next == k.place {
			q.next = q.next.Next()
		}
		q.order.Remove(k.place)
	}
	k.answer, k.err = answer, err
	close(k.settled)
}

// fail ends k with an error that says whether it may have had an effect.
func (q *callQueue) fail(k *call, cause error) {
	switch {
	case k.place == nil: // its error becomes the cause of others', and must not speak for them
	case k.link != nil:
		cause = unknownOutcome(cause)
	default:
		cause = notSent(cause)
	}
	q.settle(k, Message{}, cause)
}

// failAll fails the application's calls that were made during a login.
func (q *callQueue) failAll(of *login, cause error) {
	for _, k := range q.byID {
		if k.login == of {
			q.fail(k, cause)
		}
	}
}

// perform queues a call of the application's, and waits until it is settled.
func (c *Client) perform(ctx context.Context, k *call) (Message, error) {
	ctx, cancel := c.bounded(ctx)
	defer cancel()
	if err := c.enqueue(ctx, k); err != nil {
		return Message{}, notSent(err)
	}
	var cause error
	select {
	case <-k.settled:
		return k.answer, k.err
	case <-k.login.ctx.Done():
		cause = context.Cause(k.login.ctx)
	case <-c.ctx.Done():
		cause = context.Cause(c.ctx)
	case <-ctx.Done():
		cause = whyEnded(ctx)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.failure != nil && !errors.Is(cause, c.failure) {
		cause = errors.Join(c.failure, cause)
	}
	c.calls.fail(k, cause)
	return k.answer, k.err
}

func (c *Client) enqueue(ctx context.Context, k *call) error {
	k.login = c.keeper.current()
	if ctx.Err() != nil {
		return whyEnded(ctx)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.ctx.Err() != nil:
		return context.Cause(c.ctx)
	case k.login.refusal != nil:
		return k.login.refusal
	case c.halted == k.login:
		return c.failure
	}
	c.calls.add(k)
	if c.link != nil {
		offer(c.link.work, struct{}{})
	}
	return nil
}

// nextCall returns what l should write next, or nil.
func (c *Client) nextCall(l *link) *call {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(l.own) > 0 {
		k := l.own[0]
		l.own = l.own[1:]
		l.noteWriting(k)
		return k
	}
	for c.link == l && l.isUp() {
		k := c.calls.take()
		switch {
		case k == nil:
			return nil
		case k.login != l.login && k.login.isOver():
			c.calls.fail(k, context.Cause(k.login.ctx))
		case k.login != l.login: // the next login has just begun, so l is as good as over
			c.calls.next = k.place
			return nil
		// The hub lets a refresh be as large as a connect.
		case l.maxSize > 0 && len(k.frame) > l.maxSize && k.kind != protocol.TypeRefreshToken:
			c.calls.fail(k, tooLarge(len(k.frame), l.maxSize))
		default:
			k.link = l
			l.noteWriting(k)
			if !k.wantsAnswer {
				c.calls.settle(k, Message{}, nil)
			}
			return k
		}
	}
	return nil
}

// answered settles the call that m answers, and reports whether there is one.
func (c *Client) answered(l *link, m Message) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	k := c.calls.byID[m.CorrelationID]
	if k == nil || k.link != l {
		return false
	}
	l.noteAnswer(k)
	refusal := m.refusal()
	switch {
	case refusal != nil:
	case k.onSuccess != nil:
		k.onSuccess(m)
	case m.Type == protocol.TypeSubscribed && k.place != nil:
		l.askedFor[feed{m.text("topic"), m.To}] = true
	}
	c.calls.settle(k, m, refusal)
	return true
}

// release takes the application's calls back from a link that has ended.
func (c *Client) release(l *link, cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.link = nil
	c.failure = cause
	for _, k := range c.calls.byID {
		if k.link == l && k.repeatable {
			k.link = nil
		} else if k.link == l {
			c.calls.fail(k, cause)
		}
	}
	c.calls.next = c.calls.order.Front()
}
