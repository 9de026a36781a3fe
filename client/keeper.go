package client

import (
	"context"
	"errors"
	"sync"
	"time"
)

// ErrAuthenticationRequired says that only a new sign-in can get a token.
var ErrAuthenticationRequired = errors.New("authentication required")

// KeeperConfig configures a Keeper. Only Source is required.
type KeeperConfig struct {
	Source  Source
	Storage Storage // without one, credentials are kept in memory only
	// OnError hears of failed renewals and storage faults. It is called once with
	// an error that wraps ErrAuthenticationRequired when the login is lost.
	OnError func(error)
}

// Keeper holds a user's tokens and keeps them fresh. It is safe for concurrent use.
type Keeper struct {
	config KeeperConfig
	ctx    context.Context
	stop   context.CancelFunc
	done   sync.WaitGroup

	mu        sync.Mutex
	held      Credentials
	stored    Credentials // what Storage was last seen to hold
	obtained  instant
	lifetime  time.Duration
	signedOut bool
	login     int           // counts sign-ins and sign-outs, to spot a result that comes too late
	changed   chan struct{} // closed and replaced at each change
	flight    *flight
	setbacks  int   // renewals in a row that brought nothing new
	pause     alarm // the schedule waits this out after a setback
	last      *flight
}

// NewKeeper starts with what Storage holds, and renews in the background until Close.
func NewKeeper(config KeeperConfig) (*Keeper, error) {
	if config.Source == nil {
		return nil, errors.New("client: a Keeper needs a Source")
	}
	if config.OnError == nil {
		config.OnError = func(error) {}
	}
	k := &Keeper{config: config, changed: make(chan struct{})}
	if _, err := k.adoptStored(); err != nil {
		return nil, err
	}
	k.ctx, k.stop = context.WithCancel(context.Background())
	k.done.Go(k.keepFresh)
	return k, nil
}

// Close stops the renewing. It signs nobody out.
func (k *Keeper) Close() {
	k.mu.Lock()
	k.stop()
	k.mu.Unlock()
	k.done.Wait()
}

// SignIn starts a new login. With a Callback source, give empty credentials.
// After an error, which is Storage's, the login goes on in memory.
func (k *Keeper) SignIn(c Credentials) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	c.ObtainedAt = 0
	return k.beginLogin(c, false)
}

// SignOut forgets the credentials at once, which also disconnects the clients
// that use them, and then ends the login at a Source that has a Logout method.
func (k *Keeper) SignOut(ctx context.Context) error {
	k.mu.Lock()
	held := k.held
	err := k.beginLogin(Credentials{}, true)
	k.mu.Unlock()
	if source, ok := k.config.Source.(interface {
		Logout(context.Context, Credentials) error
	}); ok && held.RefreshToken != "" {
		ctx, cancel := context.WithTimeout(ctx, renewalTimeout)
		defer cancel()
		err = errors.Join(err, source.Logout(ctx, held))
	}
	return err
}

// Token implements Tokens. For other uses, such as an HTTP request, pass "" or
// the token that has just been refused.
func (k *Keeper) Token(ctx context.Context, used string) (string, error) {
	k.mu.Lock()
	token, left := k.held.AccessToken, k.lifetime-k.obtained.elapsed()
	if token != "" && token != used && left > min(k.lifetime/4, 30*time.Second) {
		k.mu.Unlock()
		return token, nil
	}
	f := k.renew(false)
	k.mu.Unlock()
	renewed, err := f.await(ctx)
	if err != nil && token != "" && token != used && left > 0 && !errors.Is(err, ErrAuthenticationRequired) {
		return token, nil
	}
	return renewed, err
}

// ForceRefresh renews now. Calls at the same time share one request.
func (k *Keeper) ForceRefresh(ctx context.Context) (string, error) {
	k.mu.Lock()
	f := k.renew(true)
	k.mu.Unlock()
	return f.await(ctx)
}

// keeperState is what a Client follows.
type keeperState struct {
	token     string
	login     int
	signedOut bool
	changed   <-chan struct{}
}

// state of a nil Keeper never changes.
func (k *Keeper) state() keeperState {
	if k == nil {
		return keeperState{}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return keeperState{k.held.AccessToken, k.login, k.signedOut, k.changed}
}

// lose ends a login that has been refused for good, unless another has begun.
func (k *Keeper) lose(login int, cause error) {
	k.mu.Lock()
	if k.login != login || k.signedOut {
		k.mu.Unlock()
		return
	}
	err := k.beginLogin(Credentials{}, true)
	k.mu.Unlock()
	go k.config.OnError(errors.Join(cause, err))
}

// The methods below need k.mu.

func (k *Keeper) beginLogin(c Credentials, signedOut bool) error {
	k.login++
	k.signedOut, k.flight, k.last = signedOut, nil, nil
	k.hold(c)
	return k.save()
}

func (k *Keeper) hold(c Credentials) {
	k.obtained, k.lifetime = now(), c.lifetime()
	if c.ObtainedAt == 0 && c.AccessToken != "" {
		c.ObtainedAt = k.obtained.wall.UnixMilli()
	}
	age := k.obtained.wall.Sub(time.UnixMilli(c.ObtainedAt))
	if age < 0 || age > k.lifetime { // if the clock was set back, the age is not known
		age = k.lifetime
	}
	k.obtained = instant{k.obtained.monotonic.Add(-age), k.obtained.wall.Add(-age)}
	k.held, k.setbacks, k.pause = c, 0, alarm{}
	k.announce()
}

func (k *Keeper) announce() {
	close(k.changed)
	k.changed = make(chan struct{})
}

func (k *Keeper) save() error {
	if k.config.Storage == nil {
		return nil
	}
	err := k.config.Storage.Save(k.held)
	if err == nil {
		k.stored = k.held
	}
	return err
}

// adoptStored takes over what someone else has put in Storage. What a failed
// save has left there is not that: its refresh token is spent.
func (k *Keeper) adoptStored() (adopted bool, err error) {
	if k.config.Storage == nil {
		return false, nil
	}
	c, err := k.config.Storage.Load()
	if err != nil || c == k.stored {
		return false, err
	}
	if k.stored = c; c == (Credentials{}) {
		return false, nil
	}
	k.hold(c)
	return true, nil
}
