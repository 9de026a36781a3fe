package client

import (
	"context"
	"errors"
)

var errLoginChanged = errors.New("the user has signed in or out")

// login is the time from one sign-in or sign-out to the next. Each call and each
// link belongs to one, and ends with it, so nothing goes out as the next user.
type login struct {
	refusal error // if nobody is signed in, why; it wraps ErrAuthenticationRequired
	ctx     context.Context
	end     context.CancelCauseFunc
}

// endlessLogin is that of every client without a Keeper.
var endlessLogin = &login{ctx: context.Background()}

func newLogin(refusal error) *login {
	ctx, end := context.WithCancelCause(context.Background())
	return &login{refusal, ctx, end}
}

func (l *login) isOver() bool { return l.ctx.Err() != nil }

func (k *Keeper) current() *login {
	if k == nil {
		return endlessLogin
	}
	return k.login.Load()
}

// lose ends a login that has been refused for good, unless another has begun.
func (k *Keeper) lose(lost *login, cause error) {
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.current() == lost && lost.refusal == nil {
		err := k.beginLogin(Credentials{}, cause)
		go k.config.OnError(errors.Join(cause, err))
	}
}

// beginLogin signs in or, with a refusal, out. It needs k.mu.
func (k *Keeper) beginLogin(c Credentials, refusal error) error {
	cause := errLoginChanged
	if refusal != nil {
		cause = refusal
	}
	k.login.Swap(newLogin(refusal)).end(cause)
	k.flight, k.last = nil, nil
	k.setbacks = 0
	k.pause = alarm{}
	k.hold(c)
	return k.save()
}
