package client

import (
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/signalhub-go/signalhub/protocol"
)

// usualRefreshInterval is the hub's default limit. Refreshes that the hub has not
// asked for keep to it.
const usualRefreshInterval = time.Minute

// lastMoment is the time before a token's expiry from which the refresher stops
// waiting for a newer one.
const lastMoment = 3 * time.Second

var errNoNewerToken = errors.New("there is no newer token yet")

// refresher swaps the token of one link.
type refresher struct {
	link      *link
	token     string // the one that the hub goes by
	presented string // the last that it was shown

	expiry   alarm // of token
	bridged  bool  // token has been presented a second time
	due      alarm
	blocked  alarm // no attempt before this
	unasked  alarm // no attempt of our own accord before this
	failures int
}

// accept notes that the hub goes by the token that it was last shown.
func (r *refresher) accept(lease protocol.Lease) {
	r.token = r.presented
	r.failures = 0
	r.due = alarmIn(millis(lease.RefreshIn))
	r.expiry = alarmIn(millis(lease.ExpiresIn))
	r.link.client.keeper.learn(lease)
}

func (r *refresher) run() {
	l := r.link
	for {
		held, changed := l.client.keeper.watch()
		wait := r.due.left()
		if held != "" && held != r.token { // perhaps with other rights
			wait = min(wait, r.unasked.left())
		}
		if wait = max(wait, r.blocked.left()); wait <= 0 {
			if !l.isUp() {
				return
			}
			r.attempt()
			continue
		}
		select {
		case <-time.After(min(wait, wakeInterval)):
		case <-changed:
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
		r.bridged = r.presented == r.token
		r.accept(lease)
		r.blocked, r.unasked = alarmIn(minInterval), alarmIn(usualRefreshInterval)
		select {
		case <-l.remind: // it was about the old token
		default:
		}
		if !r.bridged {
			c.emit(Event{Kind: EventRefreshed, Lease: lease})
		}
	case !l.isUp():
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
		wait := fullJitter(c.config.MinBackoff, c.config.MaxBackoff, r.failures)
		if left := r.expiry.left(); left > 0 {
			wait = min(wait, left/4) // no wait outlasts the token
		}
		r.blocked = alarmIn(minInterval + wait)
		r.failures++
		c.emit(Event{Kind: EventError, Err: fmt.Errorf("refresh: %w", err)})
	}
}

// present shows the hub a newer token. A provider's cache may give none until the
// old one has expired, which would close the socket. So at the last moment the old
// one is shown again, once: that opens the hub's grace window.
func (r *refresher) present() (Message, error) {
	l := r.link
	token, err := l.client.token(l.ctx, l.login, r.token)
	if err != nil {
		return Message{}, err
	}
	left := r.expiry.left()
	if token == r.token && (r.bridged || left > lastMoment || left < minInterval/5) {
		return Message{}, errNoNewerToken
	}
	r.presented = token
	return l.send(l.ctx, outgoing{Type: protocol.TypeRefreshToken, Metadata: object{"authToken": token, "nonce": rand.Text()}})
}
