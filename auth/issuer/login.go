package issuer

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

const (
	// maxRightsSize keeps an access token below the 32 KiB that the hub takes.
	maxRightsSize = 16 << 10
	maxDetailSize = 1 << 10
	maxPageSize   = 1000
)

var reservedClaims = []string{"iss", "sub", "aud", "exp", "nbf", "iat", "jti", "sid", "actorId", "capabilities"}

// Login says who has signed in. Subject and Actor are required.
type Login struct {
	Subject     string `json:"sub"`
	Actor       string `json:"actorId"`
	SubjectType string `json:"subjectType,omitempty"`
	Rights
	Device Device `json:"device"`
}

// Rights are the part of an access token that can change during a login.
type Rights struct {
	// Capabilities, if nil, are left to the hub's default; if empty, allow nothing.
	Capabilities []string `json:"capabilities,omitzero"`
	// Claims are further claims, each as JSON.
	Claims map[string]protocol.Value `json:"claims,omitzero"`
}

// Device helps a user to tell logins apart.
type Device struct {
	Fingerprint string `json:"fingerprint,omitempty"`
	IPAddress   string `json:"ipAddress,omitempty"`
	UserAgent   string `json:"userAgent,omitempty"`
}

// Pair is what a client holds.
type Pair struct {
	AccessToken  string `json:"accessToken"`
	RefreshToken string `json:"refreshToken,omitempty"`
	TokenType    string `json:"tokenType"`
	ExpiresIn    int64  `json:"expiresIn"` // seconds
	SessionID    string `json:"sessionId"`

	refreshExpiry time.Time
}

func (l Login) check() error {
	if err := protocol.CheckName(l.Subject); err != nil {
		return badRequest("sub %v", err)
	}
	if err := protocol.CheckName(l.Actor); err != nil {
		return badRequest("actorId %v", err)
	}
	if max(len(l.SubjectType), len(l.Device.Fingerprint), len(l.Device.IPAddress), len(l.Device.UserAgent)) > maxDetailSize {
		return badRequest("subjectType and each field of device may have %d bytes", maxDetailSize)
	}
	for name := range l.Claims {
		if slices.Contains(reservedClaims, name) {
			return badRequest("claims must not set %s", name)
		}
	}
	// The JWT library escapes like this, which can make a claim six times as long.
	if data, err := json.Marshal(l.Rights, jsontext.EscapeForHTML(true), jsontext.EscapeForJS(true)); err != nil || len(data) > maxRightsSize {
		return badRequest("capabilities and claims must be valid JSON of at most %d bytes", maxRightsSize)
	}
	return nil
}

// Login starts a family for someone whom the caller has authenticated.
func (s *Issuer) Login(ctx context.Context, login Login) (Pair, error) {
	if err := login.check(); err != nil {
		return Pair{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	token, now := newRefreshToken(), time.Now()
	f := &family{
		Family:       Family{ID: token.Family.String(), Login: login, CreatedAt: now.UnixMilli()},
		FamilyHash:   hash(token.FamilySecret[:]),
		RotationHash: hash(token.RotationSecret[:]),
	}
	s.touch(f, now)
	if err := s.save(ctx, f); err != nil {
		return Pair{}, err
	}
	s.metrics.logins.Inc()
	s.log.Info("login", f.logFields()...)
	return s.pair(f, token, now)
}

// Update replaces the capabilities or the claims, whichever are not nil, of the
// live families with the given id or subject, from their next rotation on. It
// returns their number.
func (s *Issuer) Update(ctx context.Context, scope auth.Scope, value string, rights Rights) (updated int, err error) {
	if rights.Capabilities == nil && rights.Claims == nil {
		return 0, badRequest("Give capabilities, claims or both")
	}
	err = s.each(ctx, scope, value, func(f *family) error {
		live, err := s.update(ctx, f, rights)
		if live {
			updated++
			s.log.Info("login_update", f.logFields()...)
		}
		return err
	})
	return updated, err
}

func (s *Issuer) update(ctx context.Context, f *family, rights Rights) (live bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	for range maxAttempts {
		if f.checkLive(time.Now()) != nil {
			return false, nil
		}
		if rights.Capabilities != nil {
			f.Capabilities = rights.Capabilities
		}
		if rights.Claims != nil {
			f.Claims = rights.Claims
		}
		if err = f.check(); err == nil {
			err = s.save(ctx, f)
		}
		if !errors.Is(err, ErrInProgress) {
			return err == nil, err
		}
		if f, err = s.load(ctx, f.ID); err != nil {
			return false, err
		}
	}
	return false, ErrInProgress
}

// Families returns a page of a subject's families, oldest first, with those
// that ended within the last day. Next is the after of the next page, or empty.
func (s *Issuer) Families(ctx context.Context, subject, after string, limit int) (page []Family, next string, err error) {
	limit = min(max(limit, 1), maxPageSize)
	families, err := s.list(ctx, auth.BySubject, subject, after, limit+1)
	if len(families) > limit {
		families, next = families[:limit], families[limit-1].ID
	}
	for _, f := range families {
		page = append(page, f.view(time.Now()))
	}
	return page, next, err
}

func (f *family) logFields() []zap.Field {
	return []zap.Field{zap.String("sid", f.ID), zap.String("sub", f.Subject), zap.String("actorId", f.Actor)}
}
