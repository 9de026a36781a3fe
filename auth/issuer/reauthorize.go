package issuer

import (
	"context"
	"net/http"
	"slices"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/auth"
)

const oneBearer = "Give exactly one of sessionId, sub and actorId"

// Reauthorize has the hubs that share the revocation list ask the matching sockets for a
// new token, of whichever issuer, and refuse the tokens from before now. No login ends.
func (s *Issuer) Reauthorize(ctx context.Context, scope auth.Scope, value string) error {
	_, err := s.reauthorize(ctx, scope, value)
	return err
}

func (s *Issuer) reauthorize(ctx context.Context, scope auth.Scope, value string) (asked socketCount, err error) {
	switch {
	case looksLikeToken.MatchString(value):
		err = badRequest("That is a token, not an id; give its sid, sub or actorId")
	case !slices.Contains([]auth.Scope{auth.ByFamily, auth.BySubject, auth.ByActor}, scope) || value == "" || len(value) > maxDetailSize:
		err = badRequest("%s, with 1 to %d bytes", oneBearer, maxDetailSize)
	case scope == auth.ByFamily:
		err = s.refuseSocketID(ctx, value)
	case scope == auth.ByActor:
		value = actorPath(value)
	}
	if err != nil {
		return asked, err
	}
	renewal := s.revocation(scope.Renewal(), value)
	if err := s.addRevocations(ctx, renewal); err != nil {
		return asked, err
	}
	asked = s.countClosed(ctx, []auth.Revocation{renewal})
	s.log.Info("reauthorize", zap.String("scope", string(scope)), zap.String("value", value), zap.Int("count", asked.closed), remoteField(ctx))
	return asked, s.savePins(ctx)
}

func (s *Issuer) savePins(ctx context.Context) error {
	return s.config.Revocations.SavePins(func(pins []auth.Revocation) error {
		for batch := range slices.Chunk(pins, batchSize) {
			if err := s.addRevocations(ctx, batch...); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *Issuer) serveReauthorize(_ http.ResponseWriter, r *http.Request) (any, error) {
	var request struct {
		Family  string `json:"sessionId"`
		Subject string `json:"sub"`
		Actor   string `json:"actorId"`
	}
	if err := readJSON(r, &request); err != nil {
		refusal := *asError(err)
		refusal.Message += ". " + oneBearer
		return nil, &refusal
	}
	q, err := readQuery(r)
	if err != nil {
		return nil, err
	}
	chosen := revokeRequest{Family: request.Family, Subject: request.Subject, Actor: request.Actor}.selection()
	asked, err := s.reauthorize(r.Context(), chosen.scope, chosen.value)
	answer, warnings := object{}, q.warnings()
	switch {
	case !asked.exact:
		warnings = append(warnings, "Not every node has counted the sockets that it asked. Each asks its own when it reads the request from the store")
	case asked.closed == 0:
		warnings = append(warnings, "No socket matched; the matching tokens from before now are refused all the same")
	}
	if asked.exact {
		answer["asked"] = asked.closed
	}
	return withWarnings(answer, warnings), err
}
