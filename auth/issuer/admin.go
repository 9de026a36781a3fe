package issuer

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strconv"

	"github.com/go-json-experiment/json"

	"github.com/signalhub-go/signalhub/auth"
)

// strict refuses unknown fields: a misspelt "capabilities" would grant the defaults.
var strict = json.RejectUnknownMembers(true)

// AdminHandler serves the routes for the user's backend, under /api/v1/auth/.
// It checks no credential: the caller must.
func (s *Issuer) AdminHandler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST "+authPath+"/tokens", route(s.serveLogin))
	mux.Handle("GET "+authPath+"/sessions", route(s.serveFamilies))
	mux.Handle("PATCH "+authPath+"/sessions", route(s.serveUpdate))
	mux.Handle("PATCH "+authPath+"/sessions/{id}", route(s.serveUpdate))
	mux.Handle("POST "+authPath+"/revoke", route(s.serveRevoke))
	mux.Handle("/", route(serveNoRoute))
	return mux
}

func (s *Issuer) serveLogin(w http.ResponseWriter, r *http.Request) (any, error) {
	var request struct {
		Login
		Cookie bool `json:"cookie"`
	}
	if err := readJSON(r, &request, strict); err != nil {
		return nil, err
	}
	pair, err := s.Login(r.Context(), request.Login)
	if err == nil && request.Cookie {
		moveToCookie(w, &pair)
	}
	return pair, err
}

func requiredSubject(r *http.Request) (string, error) {
	subject := r.URL.Query().Get("sub")
	if subject == "" {
		return "", badRequest("The query must have a sub")
	}
	return subject, nil
}

func (s *Issuer) serveFamilies(_ http.ResponseWriter, r *http.Request) (any, error) {
	subject, err := requiredSubject(r)
	if err != nil {
		return nil, err
	}
	limit, err := strconv.Atoi(cmp.Or(r.URL.Query().Get("limit"), "100"))
	if err != nil || limit < 1 {
		return nil, badRequest("limit must be a positive whole number")
	}
	families, next, err := s.Families(r.Context(), subject, r.URL.Query().Get("after"), limit)
	return familyPage[Family]{families, next}, err
}

func (s *Issuer) serveUpdate(_ http.ResponseWriter, r *http.Request) (any, error) {
	var rights Rights
	err := readJSON(r, &rights, strict)
	scope, value := auth.ByFamily, r.PathValue("id")
	if err == nil && value == "" {
		scope = auth.BySubject
		value, err = requiredSubject(r)
	}
	if err != nil {
		return nil, err
	}
	updated, err := s.Update(r.Context(), scope, value, rights)
	if err == nil && updated == 0 && scope == auth.ByFamily {
		err = errNoSuchLogin
	}
	return object{"updated": updated}, err
}

func (s *Issuer) serveRevoke(_ http.ResponseWriter, r *http.Request) (any, error) {
	var request map[string]string
	if err := readJSON(r, &request); err != nil {
		return nil, err
	}
	reason := cmp.Or(Reason(request["reason"]), ReasonAdmin)
	var scope string // left empty, and so refused, unless there is exactly one
	if delete(request, "reason"); len(request) == 1 {
		scope = slices.Collect(maps.Keys(request))[0]
	}
	revoked, err := s.Revoke(r.Context(), auth.Scope(scope), request[scope], reason)
	return object{"revoked": revoked}, err
}
