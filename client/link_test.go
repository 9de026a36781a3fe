package client_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/auth/issuer"
	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestBackoffResetsOnlyAfterAConnectionHasLasted(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var sound atomic.Bool
		ann := w.dial(client.Config{Tokens: tokensOf("ann"), OnEvent: func(event client.Event) {
			if event.Kind == client.EventConnected && !sound.Load() {
				w.cut()
			}
		}})
		time.Sleep(20 * time.Second)
		expectAtMost(t, "connects", ann.count(client.EventConnected), 15)

		sound.Store(true)
		time.Sleep(41 * time.Second)
		before := ann.count(client.EventConnected)
		w.cut()
		time.Sleep(500 * time.Millisecond)
		rig.Equal(t, ann.count(client.EventConnected), before+1)
	})
}

func TestSigningInAtEachRefusalIsPacedToo(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		k, pair := startKeeper(t, client.KeeperConfig{Source: w.tokenService()}), w.login("ann")
		_ = k.SignIn(pair)
		var refusals atomic.Int32
		w.dial(client.Config{Tokens: k, OnEvent: func(event client.Event) {
			if event.Kind == client.EventAuthenticationRequired && refusals.Add(1) < 100 {
				_ = k.SignIn(pair)
			}
		}})
		rig.Must(w.issuer.Revoke(t.Context(), auth.BySubject, "ann", issuer.ReasonLogout))
		time.Sleep(20 * time.Second)
		rig.Equal(t, refusals.Load() > 1, true)
		expectAtMost(t, "refusals", refusals.Load(), 15)
	})
}

func TestUnansweredCallFindsADeadLink(t *testing.T) {
	for name, meanwhile := range map[string]func(*user){
		"alone": func(*user) {},
		"while more is written": func(u *user) {
			_ = u.Tell(context.Background(), "@(nobody)", "note", nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				ann := w.dial(client.Config{Tokens: tokensOf("ann")})
				rig.Equal(t, ann.Tell(t.Context(), "@(nobody)", "note", strings.Repeat("x", 500_000)), nil)
				time.Sleep(2700 * time.Millisecond)
				w.blackHole()
				impatient, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
				defer cancel()
				expectError(t, ann.Send(impatient, "@(ann)", "note", nil), client.ErrUnknownOutcome, "")
				for range 9 {
					meanwhile(ann)
					time.Sleep(500 * time.Millisecond)
				}
				rig.Equal(t, ann.count(client.EventDisconnected), 0)
				time.Sleep(600 * time.Millisecond)
				rig.Equal(t, ann.count(client.EventDisconnected), 1)
			})
		})
	}
}

func TestSlowTransferIsNotKilled(t *testing.T) {
	for _, direction := range []string{"up", "down"} {
		t.Run(direction, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				ann, observer := w.dial(client.Config{Tokens: tokensOf("ann"), RequestTimeout: time.Minute}), w.observer()
				w.rate.Store(10_000)
				large, began := strings.Repeat("x", 500_000), time.Now()
				if direction == "up" {
					rig.Equal(t, ann.Send(t.Context(), "@(observer)", "large", large), nil)
				} else {
					rig.Equal(t, observer.Send(t.Context(), "@(ann)", "large", large), nil)
					rig.Equal(t, ann.Send(t.Context(), "@(observer)", "small", nil), nil)
				}
				rig.Equal(t, time.Since(began) >= 50*time.Second, true)
				time.Sleep(time.Minute)
				rig.Equal(t, ann.count(client.EventDisconnected), 0)
			})
		})
	}
}

func TestCloseIsPrompt(t *testing.T) {
	for name, spoil := range map[string]func(w *world, ann *user, stuck *atomic.Bool){
		"black hole": func(w *world, _ *user, _ *atomic.Bool) { w.blackHole() },
		"offline":    func(w *world, _ *user, _ *atomic.Bool) { w.goOffline() },
		"blocked write": func(w *world, ann *user, _ *atomic.Bool) {
			w.rate.Store(1)
			for range 6 {
				later(func() error {
					return ann.Tell(context.Background(), "@(nobody)", "large", strings.Repeat("x", 1_000_000))
				})
			}
		},
		"slow handshake": func(w *world, _ *user, _ *atomic.Bool) {
			w.rate.Store(1)
			w.cut()
		},
		"a callback that ignores its context": func(w *world, _ *user, stuck *atomic.Bool) {
			stuck.Store(true)
			w.cut()
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				var stuck atomic.Bool
				token := client.Callback(func(context.Context) (string, error) {
					if stuck.Load() {
						time.Sleep(time.Minute)
					}
					return provided("ann", 0, time.Hour), nil
				})
				k := startKeeper(t, client.KeeperConfig{Source: token})
				ann := w.dial(client.Config{Tokens: client.TokenFunc(func(ctx context.Context, _ string) (string, error) { return token(ctx) })})
				spoil(w, ann, &stuck)
				time.Sleep(time.Second)
				later(func() error { return errorOf(k.ForceRefresh(t.Context())) })
				outcome := later(func() error { return ann.Send(t.Context(), "@(ann)", "note", nil) })
				began := time.Now()
				_ = ann.Close()
				k.Close()
				expectAtMost(t, "closing", time.Since(began), time.Second)
				expectError(t, <-outcome, client.ErrClosed, "")
				rig.Equal(t, ann.count(client.EventClosed), 1)
				time.Sleep(time.Minute) // for the callback
			})
		})
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestErrorsCarryTheirCause(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		dial := func(n *network) error {
			return errorOf(client.Dial(t.Context(), client.Config{URL: "ws://127.0.0.1/ws", Tokens: tokensOf("ann"), HTTPClient: n.httpClient()}))
		}
		k := startKeeper(t, client.KeeperConfig{Source: w.tokenService()})
		_ = k.SignIn(w.login("ann"))
		ann := w.dial(client.Config{Tokens: k})
		rig.Must(w.issuer.Revoke(t.Context(), auth.BySubject, "ann", issuer.ReasonLogout))
		synctest.Wait()
		expectError(t, ann.Send(t.Context(), "@(ann)", "note", nil), client.ErrAuthenticationRequired, "revoked")
		expectError(t, errorOf(k.Token(t.Context(), "")), client.ErrAuthenticationRequired, "revoked")

		w.goOffline()
		expectError(t, dial(w.network), syscall.ECONNREFUSED, "refused")
		w.down.Store(false)
		rig.Equal(t, w.hub.Shutdown(t.Context()), nil)
		err := dial(w.network)
		expectError(t, err, client.ErrNotSent, "503")
		expectError(t, err, context.DeadlineExceeded, "SHUTTING_DOWN")
	})
}

func TestCallThatNeverLeftIsNotInDoubt(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ann := w.dial(client.Config{RequestTimeout: 11 * time.Second, Tokens: tokensOf("ann")})
		w.rate.Store(45) // enough for the upgrade in ten seconds, but not for hub:connect
		w.cut()
		synctest.Wait()
		err := ann.Send(t.Context(), "@(ann)", "note", nil)
		expectError(t, err, client.ErrNotSent, "")
		rig.Equal(t, errors.Is(err, client.ErrUnknownOutcome), false)
		expectError(t, err, client.ErrNotSent, "hub:connect")
	})
}

func TestBadCertificateIsTheCause(t *testing.T) {
	t.Parallel()
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	attempts := 0
	_, err := client.Dial(ctx, client.Config{URL: server.URL, Tokens: client.TokenFunc(func(context.Context, string) (string, error) {
		if attempts++; attempts == 2 {
			cancel()
		}
		return "token", nil
	})})
	_, isWrapped := errors.AsType[*tls.CertificateVerificationError](err)
	rig.Equal(t, isWrapped, true)
}
