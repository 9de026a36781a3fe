package client

import (
	"context"
	"crypto/rand"
	"errors"
	"time"
)

const (
	renewalTimeout = 10 * time.Second
	minLead        = time.Minute
	maxLead        = 15 * time.Minute
	// After a setback come quickTries at growing intervals, then one each slowInterval.
	quickTries   = 3
	slowInterval = 30 * time.Second
	// minInterval stands between requests, whatever the tokens and the callers do.
	minInterval = 500 * time.Millisecond
)

// flight is one renewal, shared by all who want it.
type flight struct {
	done  chan struct{}
	token string
	err   error
	ended time.Time
}

func landed(err error) *flight {
	f := &flight{done: make(chan struct{}), err: err}
	close(f.done)
	return f
}

func (f *flight) await(ctx context.Context) (string, error) {
	select {
	case <-f.done:
		return f.token, f.err
	case <-ctx.Done():
		return "", whyEnded(ctx)
	}
}

// keepFresh is the schedule. It wakes often enough to be the watchdog too.
func (k *Keeper) keepFresh() {
	for {
		k.mu.Lock()
		changed, wait := k.changed, wakeInterval
		if k.held != (Credentials{}) && k.flight == nil {
			if due := max(k.untilRenewal(), k.pause.left()); due > 0 {
				wait = min(wait, due)
			} else {
				k.renew(true)
			}
		}
		k.mu.Unlock()
		select {
		case <-changed:
		case <-time.After(wait):
		case <-k.ctx.Done():
			return
		}
	}
}

// untilRenewal needs k.mu.
func (k *Keeper) untilRenewal() time.Duration {
	lead := min(max(k.lifetime/10*3, minLead), maxLead, k.lifetime/2)
	return k.expiry.left() - lead
}

// renew returns the renewal that is under way, or starts one. It needs k.mu.
func (k *Keeper) renew(force bool) *flight {
	switch {
	case k.current().refusal != nil:
		return landed(k.current().refusal)
	case k.ctx.Err() != nil:
		return landed(ErrClosed)
	case k.flight != nil:
		return k.flight
	case !force && k.setbacks > 0 && time.Since(k.last.ended) < minInterval:
		return k.last
	}
	f := &flight{done: make(chan struct{})}
	k.flight = f
	k.done.Go(func() {
		// Callers go on, and the next renewal can start, before the application hears anything.
		err := k.fly(f)
		close(f.done)
		if err != nil && k.ctx.Err() == nil {
			go k.config.OnError(err)
		}
	})
	return f
}

// fly fills in f, and returns what the application should hear.
func (k *Keeper) fly(f *flight) (report error) {
	began := now()
	presented, wanted, storageErr := k.prepare(f)
	ctx, cancel := context.WithTimeout(k.ctx, renewalTimeout)
	defer cancel()
	var renewed Credentials
	err := ErrAuthenticationRequired
	if wanted {
		renewed, err = k.config.Source.Renew(ctx, presented)
	}
	if err == nil && renewed.AccessToken == "" {
		err = errors.New("the source gave no access token")
	}

	k.mu.Lock()
	defer k.mu.Unlock()
	if k.flight != f { // too late: the result is thrown away
		f.token = k.held.AccessToken
		f.err = k.current().refusal
		if f.token == "" && f.err == nil {
			f.err = errors.New("the login changed during the renewal")
		}
		return nil
	}
	f.ended, k.flight, k.last = time.Now(), nil, f
	renewed.ObtainedAt = began.wall.UnixMilli()
	err, saveErr := k.settle(presented, renewed, err)
	if f.err = err; err == nil {
		f.token = k.held.AccessToken
	}
	return errors.Join(err, storageErr, saveErr)
}

// prepare saves the idempotency key before it is sent, so that even after a
// crash a retry is not taken for theft.
func (k *Keeper) prepare(f *flight) (presented Credentials, wanted bool, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.flight != f {
		return Credentials{}, false, nil
	}
	_, err = k.adoptStored()
	if k.held.RefreshToken != "" && k.held.IdempotencyKey == "" {
		k.held.IdempotencyKey = rand.Text()
		err = errors.Join(err, k.save())
	}
	return k.held, true, err
}

// settle acts on the source's answer. It needs k.mu.
func (k *Keeper) settle(presented, renewed Credentials, answer error) (outcome, storageErr error) {
	if errors.Is(answer, ErrAuthenticationRequired) {
		if adopted, _ := k.adoptStored(); adopted && k.held.RefreshToken != presented.RefreshToken {
			return nil, nil // someone else has rotated
		}
		return answer, k.beginLogin(Credentials{}, answer)
	}
	if answer != nil {
		k.setBack()
		return answer, nil
	}
	renewed.IdempotencyKey, renewed.PendingSignOuts = "", ""
	if renewed.RefreshToken == "" {
		renewed.RefreshToken = presented.RefreshToken
	}
	expiry := dates(renewed.AccessToken).Expiry
	if renewed.AccessToken == presented.AccessToken || expiry > 0 && expiry == dates(presented.AccessToken).Expiry {
		// The expiry has not moved, so neither does the schedule.
		renewed.ExpiresIn, renewed.ObtainedAt = k.held.ExpiresIn, k.held.ObtainedAt
		k.held = renewed
		k.setBack()
		return nil, k.save()
	}
	k.hold(renewed)
	if k.untilRenewal() <= 0 { // it came aged, and so may the next
		k.setBack()
	} else {
		k.setbacks = 0
		k.pause = alarmIn(minInterval)
	}
	return nil, k.save()
}

func (k *Keeper) setBack() {
	wait := slowInterval
	if k.setbacks++; k.setbacks <= quickTries {
		wait = minInterval << k.setbacks
	}
	k.pause = alarmIn(wait - fullJitter(wait/4, wait, 0))
	k.announce()
}
