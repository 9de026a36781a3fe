package client_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/oauth2"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestUnfinishedSignOutIsFinished(t *testing.T) {
	for name, finish := range map[string]func(*testing.T, *client.Keeper, client.KeeperConfig){
		"when the network returns": func(*testing.T, *client.Keeper, client.KeeperConfig) { time.Sleep(11 * time.Second) },
		"at the next sign-out": func(t *testing.T, k *client.Keeper, _ client.KeeperConfig) {
			rig.Equal(t, k.SignOut(t.Context()), nil)
		},
		"at the next start": func(t *testing.T, k *client.Keeper, config client.KeeperConfig) {
			k.Close()
			_, err := startKeeper(t, config).Token(t.Context(), "")
			expectError(t, err, client.ErrAuthenticationRequired, "")
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				file := filepath.Join(t.TempDir(), "login")
				config := client.KeeperConfig{Source: w.tokenService(), Storage: client.FileStorage(file)}
				k := startKeeper(t, config)
				w.goOffline()
				for _, name := range []string{"ann", "bob"} {
					rig.Equal(t, k.SignIn(w.login(name)), nil)
					expectError(t, k.SignOut(t.Context()), syscall.ECONNREFUSED, "")
				}
				time.Sleep(time.Hour)
				var released struct{ AccessToken, RefreshToken, ExpiresIn, ObtainedAt, IdempotencyKey any } // all that release 0.1 reads
				rig.Equal(t, json.Unmarshal(rig.Must(os.ReadFile(file)), &released), nil)
				rig.Equal(t, fmt.Sprint(released), "{<nil> <nil> <nil> <nil> <nil>}")
				rig.Equal(t, w.liveLogins("ann")+w.liveLogins("bob"), 2)

				w.down.Store(false)
				finish(t, k, config)
				synctest.Wait()
				rig.Equal(t, w.liveLogins("ann")+w.liveLogins("bob"), 0)
				rig.Equal(t, string(rig.Must(os.ReadFile(file))), "{}")
			})
		})
	}
}

func TestUnfinishedSignOutSparesTheNextLogin(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		config := client.KeeperConfig{Source: w.tokenService(), Storage: client.FileStorage(filepath.Join(t.TempDir(), "login"))}
		k := startKeeper(t, config)
		w.goOffline()
		bob := w.login("bob")
		for _, pair := range []client.Credentials{w.login("ann"), bob} {
			_, _ = k.SignIn(pair), k.SignOut(t.Context())
		}
		rig.Equal(t, k.SignIn(bob), nil)
		k.Close()
		w.down.Store(false)
		k = startKeeper(t, config)
		time.Sleep(5 * time.Minute)
		rig.Must(k.ForceRefresh(t.Context()))
		rig.Equal(t, [2]int{w.liveLogins("ann"), w.liveLogins("bob")}, [2]int{0, 1})
	})
}

func TestSignOutThatCanNeverSucceedIsGivenUp(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		k := startKeeper(t, client.KeeperConfig{Source: w.tokenService()})
		_ = k.SignIn(client.Credentials{AccessToken: "a", RefreshToken: "damaged"})
		rig.Equal(t, k.SignOut(t.Context()) != nil, true)
		rig.Equal(t, k.SignOut(t.Context()), nil)
	})
}

func TestTheCodeDecidesAndNotTheStatus(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		for _, c := range []struct {
			oauth, signsOut   bool
			contentType, body string
		}{
			{true, true, "application/json", `{"error":"invalid_grant","error_description":"Unknown or invalid refresh token."}`},
			{false, true, "application/json", `{"error":"SESSION_REVOKED","message":"Unknown or invalid refresh token."}`},
			{true, false, "text/html", "<h1>Forbidden</h1>"},
			{false, false, "text/html", "<h1>Forbidden</h1>"},
		} {
			provider := w.newNetwork(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", c.contentType)
				w.WriteHeader(http.StatusForbidden)
				fmt.Fprint(w, c.body)
			})).httpClient()
			var source client.Source = client.TokenService{URL: "http://127.0.0.1", HTTPClient: provider}
			if c.oauth {
				source = client.OAuth2(&oauth2.Config{Endpoint: oauth2.Endpoint{TokenURL: "http://127.0.0.1"}})
			}
			_, err := source.Renew(context.WithValue(t.Context(), oauth2.HTTPClient, provider), client.Credentials{RefreshToken: "refresh-1"})
			if c.signsOut {
				expectError(t, err, client.ErrAuthenticationRequired, "Unknown or invalid")
			} else {
				expectError(t, err, err, "403")
				rig.Equal(t, errors.Is(err, client.ErrAuthenticationRequired), false)
			}
		}
	})
}

func TestTokenOfTheLastUserIsNoFallback(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answer := make(chan struct{})
		k := startKeeper(t, client.KeeperConfig{Source: client.Callback(func(context.Context) (string, error) {
			<-answer
			return "", errors.New("down")
		})})
		_ = k.SignIn(client.Credentials{AccessToken: "ann's", ExpiresIn: 60})
		time.Sleep(50 * time.Second)
		var token string
		outcome := later(func() (err error) {
			token, err = k.Token(t.Context(), "")
			return err
		})
		_ = k.SignIn(client.Credentials{})
		close(answer)
		err := <-outcome
		rig.Equal(t, token, "")
		expectError(t, err, err, "login changed")
	})
}

func TestWaitingCallIsNotSentWhenTheTokensTurnOutAnotherUsers(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var name atomic.Value
		name.Store("ann")
		observer := w.observer()
		u := w.dial(client.Config{Tokens: client.TokenFunc(func(context.Context, string) (string, error) {
			return provided(name.Load().(string), 0, time.Hour), nil
		})})
		w.goOffline()
		synctest.Wait()
		outcome := later(func() error { return u.Send(t.Context(), "@(observer)", "note", "from ann") })
		name.Store("bob")
		w.down.Store(false)
		expectError(t, <-outcome, client.ErrNotSent, "another actor")
		rig.Equal(t, u.Send(t.Context(), "@(observer)", "note", "from bob"), nil)
		rig.Equal(t, observer.data(), `"from bob"`)
	})
}
