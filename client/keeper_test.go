package client_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

type sourceFunc func(context.Context, client.Credentials) (client.Credentials, error)

func (f sourceFunc) Renew(ctx context.Context, held client.Credentials) (client.Credentials, error) {
	return f(ctx, held)
}

func startKeeper(t *testing.T, config client.KeeperConfig) *client.Keeper {
	k := rig.Must(client.NewKeeper(config))
	t.Cleanup(k.Close)
	return k
}

var serial atomic.Int64

func dated(issued, expiry time.Time) string {
	claims := jwt.MapClaims{"iat": issued.Unix(), "exp": expiry.Unix(), "jti": serial.Add(1)}
	return rig.Must(jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte("unchecked")))
}

func TestSchedule(t *testing.T) {
	const day = 24 * time.Hour
	lasting := func(lifetime, skew time.Duration) func(time.Time) (string, error) {
		return func(time.Time) (string, error) {
			return dated(time.Now().Add(skew), time.Now().Add(skew+lifetime)), nil
		}
	}
	for name, c := range map[string]struct {
		token       func(start time.Time) (string, error)
		period      time.Duration
		least, most int32
	}{
		"30% before expiry":   {lasting(10*time.Minute, 0), 7*time.Minute + time.Second, 2, 2},
		"and no sooner":       {lasting(10*time.Minute, 0), 7*time.Minute - time.Second, 1, 1},
		"at most 15 min":      {lasting(4*time.Hour, 0), 225*time.Minute - time.Second, 1, 1},
		"at least 1 min":      {lasting(150*time.Second, 0), 91 * time.Second, 2, 2},
		"five seconds":        {lasting(5*time.Second, 0), 59 * time.Second, 24, 24},
		"a century":           {lasting(100*365*day, 0), time.Hour, 1, 1},
		"a day ahead":         {lasting(10*time.Minute, day), time.Hour, 9, 9},
		"a day behind":        {lasting(10*time.Minute, -day), time.Hour, 9, 9},
		"no JWT":              {func(time.Time) (string, error) { return fmt.Sprint(serial.Add(1)), nil }, time.Hour, 18, 18},
		"exp that stays put":  {func(start time.Time) (string, error) { return dated(time.Now(), start.Add(time.Minute)), nil }, 10 * time.Minute, 20, 32},
		"a source that fails": {func(time.Time) (string, error) { return "", errors.New("down") }, 27 * time.Second, 4, 4},
		"and goes on failing": {func(time.Time) (string, error) { return "", errors.New("down") }, 10 * time.Minute, 23, 31},
	} {
		synctest.Test(t, func(t *testing.T) {
			var calls atomic.Int32
			start := time.Now()
			k := startKeeper(t, client.KeeperConfig{Source: client.Callback(func(context.Context) (string, error) {
				calls.Add(1)
				return c.token(start)
			})})
			_ = k.SignIn(client.Credentials{RefreshToken: "unused"})
			time.Sleep(c.period)
			if calls := calls.Load(); calls < c.least || calls > c.most {
				t.Errorf("%s: %d renewals", name, calls)
			}
		})
	}
}

func TestTriggersShareARequestAndALateResultIsThrownAway(t *testing.T) {
	for _, next := range []string{"", "another user's"} {
		synctest.Test(t, func(t *testing.T) {
			var calls atomic.Int32
			answer, storage := make(chan struct{}), client.FileStorage(filepath.Join(t.TempDir(), "login"))
			k := startKeeper(t, client.KeeperConfig{Storage: storage, Source: client.Callback(func(context.Context) (string, error) {
				calls.Add(1)
				<-answer
				return "late", nil
			})})
			var callers sync.WaitGroup
			for range 10 {
				callers.Go(func() {
					if token, err := k.ForceRefresh(t.Context()); token != next || (next == "") != errors.Is(err, client.ErrAuthenticationRequired) {
						t.Errorf("got %q, %v", token, err)
					}
				})
			}
			synctest.Wait()
			if _ = k.SignOut(t.Context()); next != "" {
				_ = k.SignIn(client.Credentials{AccessToken: next})
			}
			close(answer)
			callers.Wait()
			rig.Equal(t, calls.Load(), 1)
			rig.Equal(t, rig.Must(storage.Load()).AccessToken, next)
		})
	}
}

func TestRetryAfterACrashUsesTheSavedKey(t *testing.T) {
	storage := client.FileStorage(filepath.Join(t.TempDir(), "user", "login.json"))
	var keys []string
	config := client.KeeperConfig{Storage: storage, Source: sourceFunc(func(_ context.Context, held client.Credentials) (client.Credentials, error) {
		if keys = append(keys, held.IdempotencyKey); len(keys) == 1 {
			return client.Credentials{}, errors.New("the response was lost")
		}
		return client.Credentials{AccessToken: fmt.Sprint(len(keys))}, nil
	})}
	k := startKeeper(t, config)
	_ = k.SignIn(client.Credentials{AccessToken: "first", RefreshToken: "kept"})
	_, _ = k.ForceRefresh(t.Context())
	k.Close()

	k = startKeeper(t, config)
	rig.Equal(t, rig.Must(k.Token(t.Context(), "")), "first")
	rig.Must(k.ForceRefresh(t.Context()))
	rig.Must(k.ForceRefresh(t.Context()))
	rig.Equal(t, [3]bool{keys[0] != "", keys[1] == keys[0], keys[2] != keys[0]}, [3]bool{true, true, true})
	rig.Equal(t, rig.Must(storage.Load()).RefreshToken, "kept")
	rig.Equal(t, rig.Must(os.Stat(string(storage))).Mode(), 0o600)
}

func TestRefusalFirstRereadsStorage(t *testing.T) {
	storage := client.FileStorage(filepath.Join(t.TempDir(), "login"))
	k := startKeeper(t, client.KeeperConfig{Storage: storage, Source: client.Callback(func(context.Context) (string, error) {
		return "", errors.Join(client.ErrAuthenticationRequired, storage.Save(client.Credentials{AccessToken: "theirs", RefreshToken: "newer"}))
	})})
	_ = k.SignIn(client.Credentials{AccessToken: "ours", RefreshToken: "older"})
	rig.Equal(t, rig.Must(k.ForceRefresh(t.Context())), "theirs")
}

type brokenStorage struct{ client.Credentials }

func (s brokenStorage) Load() (client.Credentials, error) { return s.Credentials, nil }
func (brokenStorage) Save(client.Credentials) error       { return errors.New("disk full") }

func TestFailingStorageDoesNotBringBackASpentToken(t *testing.T) {
	k := startKeeper(t, client.KeeperConfig{
		Storage: brokenStorage{client.Credentials{AccessToken: "a", RefreshToken: "r", ObtainedAt: time.Now().UnixMilli()}},
		Source: sourceFunc(func(_ context.Context, held client.Credentials) (client.Credentials, error) {
			return client.Credentials{AccessToken: held.RefreshToken, RefreshToken: held.RefreshToken + "+"}, nil
		}),
	})
	rig.Must(k.ForceRefresh(t.Context()))
	rig.Equal(t, rig.Must(k.ForceRefresh(t.Context())), "r+")
}

func TestOnlyADefiniteRefusalSignsOut(t *testing.T) {
	for _, c := range []struct {
		status   int
		body     string
		signsOut bool
	}{
		{200, "<html>Hotel Wi-Fi</html>", false}, {200, "{}", false}, {401, "<html>Proxy</html>", false}, {401, `{"error":"other"}`, false},
		{409, `{"error":"REFRESH_IN_PROGRESS"}`, false}, {429, `{"error":"RATE_LIMITED"}`, false}, {503, `{"error":"UNAVAILABLE"}`, false},
		{401, `{"error":"SESSION_REVOKED"}`, true}, {401, `{"error":"TOKEN_EXPIRED"}`, true}, {401, `{"error":"INVALID_TOKEN"}`, true},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(c.status)
			fmt.Fprint(w, c.body)
		}))
		k := startKeeper(t, client.KeeperConfig{Source: client.TokenService{URL: server.URL}})
		_ = k.SignIn(client.Credentials{AccessToken: "a", RefreshToken: "r"})
		_, failure := k.ForceRefresh(t.Context())
		if _, err := k.Token(t.Context(), ""); failure == nil || (err != nil) != c.signsOut {
			t.Errorf("%d %s: %v, then %v", c.status, c.body, failure, err)
		}
		server.Close()
	}
}
