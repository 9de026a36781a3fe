package issuer

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

const (
	authPath   = "/api/v1/auth"
	cookieName = "__Secure-signalhub_refresh"
)

// Handler serves the routes for clients, under /api/v1/auth/, /oauth2/ and
// /.well-known/.
func (s *Issuer) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST "+authPath+"/refresh", route(s.serveRefresh))
	mux.Handle("POST "+authPath+"/logout", route(s.serveLogout))
	mux.Handle("POST "+authPath+"/logout-all", s.withCaller(s.serveLogoutAll))
	mux.Handle("GET "+authPath+"/sessions", s.withCaller(s.serveOwnFamilies))
	mux.Handle("DELETE "+authPath+"/sessions/{id}", s.withCaller(s.serveEndOwnFamily))
	mux.Handle("POST /oauth2/token", oauthRoute(s.serveOAuthToken))
	mux.Handle("POST /oauth2/revoke", oauthRoute(s.serveOAuthRevoke))
	mux.Handle("GET /.well-known/jwks.json", route(s.serveKeySet))
	mux.Handle("GET /.well-known/oauth-authorization-server", route(s.serveMetadata))
	mux.Handle("/", route(serveNoRoute))
	return s.withCORS(mux)
}

func serveNoRoute(http.ResponseWriter, *http.Request) (any, error) {
	return nil, &Error{"NOT_FOUND", "There is no such route for this method on this listener", http.StatusNotFound, 0}
}

func (s *Issuer) withCORS(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header, origin := w.Header(), r.Header.Get("Origin")
		header.Add("Vary", "Origin")
		if !slices.Contains(s.config.AllowedOrigins, origin) {
			next.ServeHTTP(w, r)
			return
		}
		header.Set("Access-Control-Allow-Origin", origin)
		header.Set("Access-Control-Allow-Credentials", "true")
		header.Set("Access-Control-Expose-Headers", "Retry-After")
		if r.Method != http.MethodOptions {
			next.ServeHTTP(w, r)
			return
		}
		header.Set("Access-Control-Allow-Methods", "GET, POST, DELETE")
		header.Set("Access-Control-Allow-Headers", "Authorization, Content-Type, Idempotency-Key")
		header.Set("Access-Control-Max-Age", "600")
		w.WriteHeader(http.StatusNoContent)
	})
}

// presented is a request's refresh token.
type presented struct {
	Token string `json:"refreshToken"`
	// InCookie is true if the token came in the cookie, or is to move there.
	InCookie bool `json:"cookie"`
}

func (s *Issuer) readPresented(r *http.Request) (p presented, err error) {
	if err := readJSON(r, &p); err != nil {
		return p, err
	}
	if p.Token == "" {
		if cookie, err := r.Cookie(cookieName); err == nil {
			p.Token, p.InCookie = cookie.Value, true
		}
	}
	if p.InCookie && s.origins.Check(r) != nil {
		return p, errCrossOrigin
	}
	return p, nil
}

// moveToCookie takes the refresh token out of pair. An empty pair ends the cookie.
func moveToCookie(w http.ResponseWriter, pair *Pair) {
	maxAge := -1
	if pair.RefreshToken != "" {
		maxAge = int(time.Until(pair.refreshExpiry)/time.Second) + 1
	}
	http.SetCookie(w, &http.Cookie{
		Name: cookieName, Value: pair.RefreshToken, Path: authPath, MaxAge: maxAge,
		HttpOnly: true, Secure: true, SameSite: http.SameSiteStrictMode,
	})
	pair.RefreshToken = ""
}

func (s *Issuer) serveRefresh(w http.ResponseWriter, r *http.Request) (any, error) {
	p, err := s.readPresented(r)
	if err != nil {
		return nil, err
	}
	if p.Token == "" { // as from every visitor who is not signed in: nothing to log or limit
		return nil, &Error{ErrInvalidToken.Code, "There is no refreshToken in the body, and no cookie", ErrInvalidToken.status, 0}
	}
	pair, err := s.Refresh(r.Context(), p.Token, r.Header.Get("Idempotency-Key"))
	err = s.limitInvalid(r, err)
	if p.InCookie && (err == nil || asError(err).status == http.StatusUnauthorized) {
		moveToCookie(w, &pair)
	}
	return pair, err
}

// limitInvalid counts an invalid token against the client's address. A valid one
// is never held back, or one bad client could lock out all who share its address.
func (s *Issuer) limitInvalid(r *http.Request, err error) error {
	if errors.Is(err, ErrInvalidToken) {
		if wait := s.invalidLimits.take(s.clientAddress(r), time.Now()); wait > 0 {
			return rateLimited(wait)
		}
	}
	return err
}

func (s *Issuer) serveLogout(w http.ResponseWriter, r *http.Request) (any, error) {
	p, err := s.readPresented(r)
	if err == nil && p.Token != "" {
		err = s.limitInvalid(r, s.Logout(r.Context(), p.Token))
	}
	if err != nil && !errors.Is(err, ErrInvalidToken) {
		return nil, err
	}
	if p.InCookie {
		moveToCookie(w, &Pair{})
	}
	return object{}, nil
}

// withCaller serves a route for the bearer of an access token of a live family.
func (s *Issuer) withCaller(serve func(r *http.Request, caller *family) (any, error)) route {
	return func(w http.ResponseWriter, r *http.Request) (any, error) {
		caller, err := s.identify(r.Context(), r.Header.Get("Authorization"))
		if err = s.limitInvalid(r, err); err != nil {
			w.Header().Set("WWW-Authenticate", "Bearer")
			return nil, err
		}
		return serve(r, caller)
	}
}

func (s *Issuer) identify(ctx context.Context, accessToken string) (*family, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	grant, err := s.verifier.Verify(ctx, accessToken, time.Now())
	refusal, _ := errors.AsType[*protocol.Error](err)
	switch {
	case err != nil && refusal.Code == protocol.CodeTokenExpired:
		return nil, ErrTokenExpired
	case err != nil && refusal.Retryable:
		return nil, ErrUnavailable
	case err != nil || grant.Family == "":
		return nil, ErrInvalidToken
	case s.config.Revocations.Covers(grant):
		return nil, ErrSessionRevoked
	}
	f, err := s.load(ctx, grant.Family)
	if errors.Is(err, errNoSuchLogin) {
		return nil, ErrSessionRevoked
	} else if err != nil {
		return nil, err
	}
	return f, f.checkLive(time.Now())
}

func (s *Issuer) serveLogoutAll(r *http.Request, caller *family) (any, error) {
	// The caller's own goes last, so that it can try again after a failure.
	revoked, err := s.revokeAll(r.Context(), auth.BySubject, caller.Subject, ReasonLogoutAll, caller.ID)
	if err == nil {
		err = s.revokeNow(r.Context(), caller, ReasonLogoutAll)
	}
	return object{"revoked": revoked + 1}, err
}

// ownFamily leaves out the claims, which are for the backend to show or not.
type ownFamily struct {
	Family
	Current bool `json:"current"`
}

func (s *Issuer) serveOwnFamilies(r *http.Request, caller *family) (any, error) {
	families, next, err := s.Families(r.Context(), caller.Subject, r.URL.Query().Get("after"), maxPageSize)
	var live []ownFamily
	for _, f := range families {
		if f.Claims = nil; f.RevokedAt == 0 {
			live = append(live, ownFamily{f, f.ID == caller.ID})
		}
	}
	return familyPage[ownFamily]{live, next}, err
}

type familyPage[T any] struct {
	Sessions []T    `json:"sessions"`
	Next     string `json:"next,omitempty"`
}

func (s *Issuer) serveEndOwnFamily(r *http.Request, caller *family) (any, error) {
	found, err := s.list(r.Context(), auth.ByFamily, r.PathValue("id"), "", 1)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 || found[0].Subject != caller.Subject || found[0].checkLive(time.Now()) != nil {
		return nil, errNoSuchLogin
	}
	return object{"revoked": 1}, s.revokeNow(r.Context(), found[0], ReasonLogout)
}
