package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"golang.org/x/oauth2"
)

const maxTokenAnswer = 1 << 20

// errMalformed is the token service's word for a token that it can never take.
var errMalformed = errors.New("the token service cannot read the request")

// Source gets new credentials for a Keeper. An error that wraps
// ErrAuthenticationRequired signs the user out; any other is tried again. An
// answer without a refresh token keeps the old one.
//
// A Source that can end a login also has TokenService's Logout method. That is
// tried again likewise, and after a restart it is given the refresh token alone.
type Source interface {
	Renew(ctx context.Context, held Credentials) (Credentials, error)
}

// Callback is a Source that asks the application for each access token.
type Callback func(ctx context.Context) (accessToken string, err error)

// Renew implements Source.
func (f Callback) Renew(ctx context.Context, _ Credentials) (Credentials, error) {
	token, err := f(ctx)
	return Credentials{AccessToken: token}, err
}

// TokenService is the Source for Signal Hub's own token service.
type TokenService struct {
	URL        string       // of the hub, such as https://hub.example.com
	HTTPClient *http.Client // optional
}

// Renew implements Source.
func (s TokenService) Renew(ctx context.Context, held Credentials) (Credentials, error) {
	if held.RefreshToken == "" {
		return Credentials{}, ErrAuthenticationRequired
	}
	return s.post(ctx, "refresh", held)
}

// Logout ends the login at the service. Keeper.SignOut calls it.
func (s TokenService) Logout(ctx context.Context, held Credentials) error {
	_, err := s.post(ctx, "logout", held)
	return err
}

func (s TokenService) post(ctx context.Context, route string, held Credentials) (Credentials, error) {
	body, _ := json.Marshal(Credentials{RefreshToken: held.RefreshToken})
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, strings.TrimSuffix(s.URL, "/")+"/api/v1/auth/"+route, bytes.NewReader(body))
	if err != nil {
		return Credentials{}, err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("Idempotency-Key", held.IdempotencyKey)
	response, err := cmp.Or(s.HTTPClient, http.DefaultClient).Do(request)
	if err != nil {
		return Credentials{}, err
	}
	defer response.Body.Close()
	var answer struct {
		Credentials
		Error   string `json:"error"`
		Message string `json:"message"`
	}
	err = json.UnmarshalRead(io.LimitReader(response.Body, maxTokenAnswer), &answer)
	switch {
	case err != nil: // a captive portal, a proxy, or an answer cut short
		return Credentials{}, fmt.Errorf("the token service's answer (status %d) is not its JSON: %w", response.StatusCode, err)
	case slices.Contains([]string{"INVALID_TOKEN", "TOKEN_EXPIRED", "SESSION_REVOKED"}, answer.Error):
		return Credentials{}, fmt.Errorf("%w: %s %.200q", ErrAuthenticationRequired, answer.Error, answer.Message)
	case answer.Error == "INVALID_REQUEST":
		return Credentials{}, fmt.Errorf("%w: %d %s %.200q", errMalformed, response.StatusCode, answer.Error, answer.Message)
	case response.StatusCode != http.StatusOK:
		return Credentials{}, fmt.Errorf("the token service answered %d %s %.200q", response.StatusCode, answer.Error, answer.Message)
	}
	return answer.Credentials, nil
}

// OAuth2 returns the Source for any OAuth 2 token endpoint. It uses the refresh
// token that the Keeper holds, so a rotated one reaches the Keeper's Storage.
func OAuth2(config *oauth2.Config) Source { return oauthEndpoint{config} }

type oauthEndpoint struct{ config *oauth2.Config }

func (e oauthEndpoint) Renew(ctx context.Context, held Credentials) (Credentials, error) {
	if held.RefreshToken == "" {
		return Credentials{}, ErrAuthenticationRequired
	}
	token, err := e.config.TokenSource(ctx, &oauth2.Token{RefreshToken: held.RefreshToken}).Token()
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok { // some providers repeat the token
		refusal.ErrorDescription = strings.ReplaceAll(refusal.ErrorDescription, held.RefreshToken, "…")
		refusal.Body = bytes.ReplaceAll(refusal.Body, []byte(held.RefreshToken), []byte("…"))
	}
	return fromOAuth(token, err)
}

// OAuth2TokenSource returns a Source that goes round the cache of tokens, which
// would hand back an expiring token until its last seconds. Nothing else may use
// tokens afterwards.
func OAuth2TokenSource(tokens oauth2.TokenSource) Source {
	return &oauthTokens{tokens: tokens, turn: make(chan struct{}, 1)}
}

type oauthTokens struct {
	turn   chan struct{} // held during a call, which no context can end
	tokens oauth2.TokenSource
	begun  bool
}

func (s *oauthTokens) Renew(ctx context.Context, _ Credentials) (Credentials, error) {
	select {
	case s.turn <- struct{}{}:
	case <-ctx.Done():
		return Credentials{}, ctx.Err()
	}
	var token *oauth2.Token
	done := make(chan error, 1)
	go func() {
		defer func() { <-s.turn }()
		tokens := s.tokens
		if s.begun {
			tokens = oauth2.ReuseTokenSource(new(oauth2.Token), tokens) // takes the place of the cache
		}
		var err error
		token, err = tokens.Token()
		s.begun = true
		done <- err
	}()
	select {
	case err := <-done:
		return fromOAuth(token, err)
	case <-ctx.Done():
		return Credentials{}, ctx.Err()
	}
}

func fromOAuth(token *oauth2.Token, err error) (Credentials, error) {
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok && refusal.ErrorCode == "invalid_grant" {
		return Credentials{}, fmt.Errorf("%w: %w", ErrAuthenticationRequired, refusal)
	} else if err != nil {
		return Credentials{}, err
	}
	c := Credentials{AccessToken: token.AccessToken, RefreshToken: token.RefreshToken}
	if !token.Expiry.IsZero() {
		c.ExpiresIn = max(time.Until(token.Expiry), time.Millisecond).Seconds() // zero would mean that it is not known
	}
	return c, nil
}
