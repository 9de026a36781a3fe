package client

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"
)

const (
	maxSignOuts = 100
	// signOutInterval bounds the wait between tries, and so how long a login outlives an outage.
	signOutInterval = 10 * time.Second
)

// loginEnder is a Source that can end a login.
type loginEnder interface {
	Logout(context.Context, Credentials) error
}

// SignOut forgets the credentials at once, which also disconnects the clients
// that use them, and then ends the login at a Source that has a Logout method.
//
// If that fails it returns the error, and the user is signed out here all the same.
// The Keeper tries again in the background, at the next SignOut and, with a Storage,
// at the next start.
func (k *Keeper) SignOut(ctx context.Context) error {
	var err error
	k.mu.Lock()
	if _, ok := k.config.Source.(loginEnder); ok && k.held.RefreshToken != "" {
		err = k.addSignOut(k.held)
	}
	err = errors.Join(err, k.beginLogin(Credentials{}, ErrAuthenticationRequired))
	k.mu.Unlock()
	unfinished, failure := k.finishSignOuts(ctx)
	if unfinished {
		offer(k.unfinished, struct{}{})
	}
	return errors.Join(err, failure)
}

// keepSigningOut begins at once with the sign-outs that an earlier run has left.
func (k *Keeper) keepSigningOut(inherited bool) {
	failures := 0
	for unfinished := inherited; ; {
		if unfinished {
			unfinished = k.retrySignOuts()
			failures++
		}
		if !unfinished {
			select {
			case <-k.unfinished:
			case <-k.ctx.Done():
			}
			unfinished = true
			failures = 0
		}
		if sleep(k.ctx, minInterval+fullJitter(time.Second, signOutInterval, failures)) != nil {
			return
		}
	}
}

func (k *Keeper) retrySignOuts() (unfinished bool) {
	unfinished, err := k.finishSignOuts(k.ctx)
	if errors.Is(err, ErrAuthenticationRequired) {
		err = errors.New(err.Error()) // or OnError would take the present login for lost
	}
	if err != nil && k.ctx.Err() == nil {
		go k.config.OnError(fmt.Errorf("finishing a sign-out: %w", err))
	}
	return unfinished
}

// finishSignOuts tries each once, the newest first. A definite refusal finishes one too.
func (k *Keeper) finishSignOuts(ctx context.Context) (unfinished bool, failure error) {
	source, ok := k.config.Source.(loginEnder)
	if !ok {
		return false, nil
	}
	ctx, cancel := context.WithTimeout(ctx, renewalTimeout)
	defer cancel()
	k.mu.Lock()
	signOuts := slices.Clone(k.signOuts)
	k.mu.Unlock()
	for _, ended := range slices.Backward(signOuts) {
		err := source.Logout(ctx, ended)
		if err == nil || errors.Is(err, ErrAuthenticationRequired) || errors.Is(err, errMalformed) {
			err = errors.Join(err, k.forgetSignOut(ended))
		} else {
			unfinished = true
		}
		if failure == nil {
			failure = err
		}
	}
	return unfinished, failure
}

// forgetSignOut leaves alone a login that someone else has put in Storage meanwhile.
func (k *Keeper) forgetSignOut(ended Credentials) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.dropSignOut(ended)
	if k.config.Storage == nil {
		return nil
	}
	theirs, err := k.config.Storage.Load()
	if err != nil || theirs == k.stored {
		return k.save()
	}
	theirs.PendingSignOuts = joinSignOuts(without(splitSignOuts(theirs.PendingSignOuts), ended))
	return k.config.Storage.Save(theirs)
}

// addSignOut needs k.mu.
func (k *Keeper) addSignOut(ended Credentials) error {
	k.signOuts = append(without(k.signOuts, ended), ended)
	if len(k.signOuts) <= maxSignOuts {
		return nil
	}
	k.signOuts = slices.Delete(k.signOuts, 0, 1)
	return fmt.Errorf("more than %d sign-outs are unfinished, so the oldest is given up", maxSignOuts)
}

// dropSignOut needs k.mu.
func (k *Keeper) dropSignOut(c Credentials) { k.signOuts = without(k.signOuts, c) }

func without(logins []Credentials, c Credentials) []Credentials {
	return slices.DeleteFunc(logins, func(other Credentials) bool { return other.RefreshToken == c.RefreshToken })
}

// joinSignOuts writes Credentials.PendingSignOuts: escaped refresh tokens, with
// spaces between. It is a string because Credentials must stay comparable.
func joinSignOuts(logins []Credentials) string {
	var words []string
	for _, c := range logins {
		words = append(words, url.QueryEscape(c.RefreshToken))
	}
	return strings.Join(words, " ")
}

func splitSignOuts(text string) (logins []Credentials) {
	for word := range strings.FieldsSeq(text) {
		if token, err := url.QueryUnescape(word); err == nil {
			logins = append(logins, Credentials{RefreshToken: token})
		}
	}
	return logins
}
