package client

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/signalhub-go/signalhub/protocol"
)

// usualRefreshInterval is the hub's default limit. Refreshes that the hub has not
// asked for keep to it.
const usualRefreshInterval = time.Minute

// refresher swaps the token of one link.
type refresher struct {
	link      *link
	token     string // the one that the hub goes by
	presented string // the last that it was shown

	due      alarm
	blocked  alarm // no attempt before this
	unasked  alarm // no attempt of our own accord before this
	failures int
}

func (r *refresher) run(lease protocol.Lease) {
	l := r.link
	r.due = alarmIn(millis(lease.RefreshIn))
	for {
		state := l.client.keeper.state()
		wait := r.due.left()
		if state.token != "" && state.token != r.token { // perhaps with other rights
			wait = min(wait, r.unasked.left())
		}
		if wait = max(wait, r.blocked.left()); wait <= 0 && l.ctx.Err() == nil {
			r.attempt()
			continue
		}
		select {
		case <-time.After(min(wait, wakeInterval)):
		case <-state.changed:
		case <-l.remind:
			r.due = alarmIn(0)
		case <-l.ctx.Done():
			return
		}
	}
}

func (r *refresher) attempt() {
	l, c := r.link, r.link.client
	answer, err := r.present()
	refusal, _ := errors.AsType[*protocol.Error](err)
	switch {
	case err == nil:
		var lease protocol.Lease
		_ = answer.Data.Unmarshal(&lease)
		r.token, r.failures = r.presented, 0
		r.due, r.blocked, r.unasked = alarmIn(millis(lease.RefreshIn)), alarmIn(minInterval), alarmIn(usualRefreshInterval)
		select {
		case <-l.remind: // it was about the old token
		default:
		}
		c.emit(Event{Kind: EventRefreshed, Lease: lease})
	case l.ctx.Err() != nil:
	case errors.Is(err, ErrAuthenticationRequired):
		l.drop(err)
	case refusal != nil && refusal.Code == protocol.CodeRateLimited:
		r.blocked = alarmIn(refusal.RetryAfter)
	case refusal != nil && refusal.Code == protocol.CodeNonceReplayed:
		r.blocked = alarmIn(longestLifetime) // the session runs out, and a new one follows
		c.emit(Event{Kind: EventSecurity, Err: err})
	case answer.Type == protocol.TypeUnauthorized:
		l.drop(fmt.Errorf("%w: %w", errRefreshRefused, err))
	default:
		r.blocked = alarmIn(minInterval + fullJitter(c.config.MinBackoff, c.config.MaxBackoff, r.failures))
		r.failures++
		c.emit(Event{Kind: EventError, Err: fmt.Errorf("refresh: %w", err)})
	}
}

func (r *refresher) present() (Message, error) {
	l := r.link
	token, err := l.client.token(l.ctx, r.token)
	if err != nil {
		return Message{}, err
	}
	if token == r.token {
		return Message{}, errors.New("there is no newer token yet")
	}
	r.presented = token
	ctx, cancel := context.WithTimeout(l.ctx, answerTimeout)
	defer cancel()
	return l.ask(ctx, outgoing{Type: protocol.TypeRefreshToken, Metadata: object{"authToken": token, "nonce": rand.Text()}})
}
