package issuer

import (
	"context"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/auth"
)

// issuerSkew is how far ahead of ours the clock behind a token's iat may be.
const issuerSkew = time.Minute

var (
	scopes       = []auth.Scope{auth.ByFamily, auth.BySubject, auth.ByActor, auth.ByTokenID}
	givenReasons = []Reason{ReasonAdmin, ReasonSecurity, ReasonLogout, ReasonLogoutAll}
)

// Logout ends the family of a refresh token, current or spent. Ending it again
// is no error.
func (s *Issuer) Logout(ctx context.Context, refreshToken string) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	_, f, err := s.recognise(ctx, refreshToken)
	if err != nil {
		return err
	}
	if f.RevokedAt != 0 {
		return s.repeatRevocation(ctx, f)
	}
	return s.revokeNow(ctx, f, ReasonLogout)
}

// repeatRevocation answers a retry. The first try may have failed for want of a
// replica, so this one writes too.
func (s *Issuer) repeatRevocation(ctx context.Context, f *family) error {
	if wait := s.rotationLimits.take(f.ID, time.Now()); wait > 0 {
		return rateLimited(wait)
	}
	return s.addRevocation(ctx, auth.ByFamily, f.ID)
}

// addRevocation stores a revocation, and then puts it in force.
func (s *Issuer) addRevocation(ctx context.Context, scope auth.Scope, value string) error {
	revocation := s.revocation(scope, value)
	if err := s.store.AddRevocations(ctx, revocation); err != nil {
		return s.storeFailed(err)
	}
	s.config.Revocations.Add(revocation)
	return nil
}

// Revoke ends the families that scope and value name and returns their number.
// It also withdraws the matching tokens of any other issuer. The sockets of a
// hub that shares the revocation list are closing by the time it returns.
func (s *Issuer) Revoke(ctx context.Context, scope auth.Scope, value string, reason Reason) (revoked int, err error) {
	switch {
	case !slices.Contains(scopes, scope) || value == "" || len(value) > maxDetailSize:
		return 0, badRequest("Give exactly one of sessionId, sub, actorId and jti, with 1 to %d bytes", maxDetailSize)
	case !slices.Contains(givenReasons, reason):
		return 0, badRequest("reason must be one of %v", givenReasons)
	}
	revoked, err = s.revokeAll(ctx, scope, value, reason, "")
	if err != nil || scope == auth.ByFamily && revoked > 0 {
		return revoked, err
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if err := s.addRevocation(ctx, scope, value); err != nil {
		return revoked, err
	}
	s.reportRevocation(reason, zap.String("scope", string(scope)), zap.String("value", value))
	return revoked, nil
}

// revokeAll ends families only, so a login that follows at once is untouched.
func (s *Issuer) revokeAll(ctx context.Context, scope auth.Scope, value string, reason Reason, exceptID string) (live int, err error) {
	var done []auth.Revocation
	err = s.each(ctx, scope, value, func(f *family) error {
		if f.ID == exceptID {
			return nil
		}
		wasLive := f.checkLive(time.Now()) == nil
		revocations, err := s.revoke(ctx, f, reason)
		if done = append(done, revocations...); wasLive {
			live += len(revocations)
		}
		return err
	})
	s.config.Revocations.Add(done...) // together, since each call has the hub look at every session
	return live, err
}

func (s *Issuer) revokeNow(ctx context.Context, f *family, reason Reason) error {
	revocations, err := s.revoke(ctx, f, reason)
	s.config.Revocations.Add(revocations...)
	return err
}

// revoke stores the end of f and returns the revocation, unless there was one
// already. An expired family needs it too: a socket may be in its grace window.
func (s *Issuer) revoke(ctx context.Context, f *family, reason Reason) ([]auth.Revocation, error) {
	if f.RevokedAt != 0 {
		return nil, nil
	}
	// A caller that hangs up does not call the revocation off.
	deadline, ok := ctx.Deadline()
	if !ok {
		deadline = time.Now().Add(storeTimeout)
	}
	ctx, cancel := context.WithDeadline(context.WithoutCancel(ctx), deadline)
	defer cancel()

	revocation := s.revocation(auth.ByFamily, f.ID)
	f.RevokedAt, f.RevokedReason, f.Salt = revocation.At.UnixMilli(), reason, nil
	err := s.write(f, func(record Record) error { return s.store.End(ctx, record, revocation) })
	if errors.Is(err, ErrInProgress) {
		return nil, nil // another request was first
	} else if err != nil {
		return nil, err
	}
	s.reportRevocation(reason, f.logFields()...)
	return []auth.Revocation{revocation}, nil
}

func (s *Issuer) revocation(scope auth.Scope, value string) auth.Revocation {
	now := time.Now()
	return auth.Revocation{Scope: scope, Value: value, At: now, Until: now.Add(max(s.config.MaxTokenAge, s.config.AccessTTL) + issuerSkew)}
}

func (s *Issuer) reportRevocation(reason Reason, fields ...zap.Field) {
	level := zap.InfoLevel
	if reason == ReasonReuseDetected || reason == ReasonSecurity {
		level, fields = zap.WarnLevel, append(fields, zap.Bool("security", true))
	}
	s.metrics.revocations.WithLabelValues(string(reason)).Inc()
	s.log.Log(level, "revocation", append(fields, zap.String("reason", string(reason)))...)
}
