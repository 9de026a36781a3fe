package issuer

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

const maxBodySize = 64 << 10

// route returns the body of a successful answer.
type route func(w http.ResponseWriter, r *http.Request) (any, error)

func (serve route) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxBodySize)
	status := http.StatusOK
	body, err := serve(w, r)
	if err != nil {
		refusal := asError(err)
		status, body = refusal.status, refusal
		if _, ok := errors.AsType[oauthError](err); ok {
			body = object{"error": refusal.Code, "error_description": refusal.Message}
		}
		if refusal.retryAfter > 0 {
			w.Header().Set("Retry-After", strconv.Itoa(int((refusal.retryAfter+time.Second-1)/time.Second)))
		}
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.MarshalWrite(w, body, json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
}

func asError(err error) *Error {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal
	}
	return ErrUnavailable
}

func unreadable(err error) error {
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return errTooLarge
	}
	return badRequest("The body could not be read")
}

// readJSON decodes the body, if there is one. Its errors name the place of a
// fault but never quote a value, which could be a token.
func readJSON(r *http.Request, target any, options ...json.Options) error {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return unreadable(err)
	}
	if body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\uFEFF"))); len(body) == 0 {
		return nil
	}
	err = json.Unmarshal(body, target, options...)
	mismatch, isMismatch := errors.AsType[*json.SemanticError](err)
	syntax, isSyntax := errors.AsType[*jsontext.SyntacticError](err)
	switch {
	case isSyntax && errors.Is(err, jsontext.ErrDuplicateName):
		return badRequest("The body repeats the field %.80s", syntax.JSONPointer)
	case isSyntax:
		return badRequest("The body is not JSON in UTF-8 (at byte %d)", syntax.ByteOffset)
	case isMismatch && errors.Is(err, json.ErrUnknownName):
		return badRequest("The body has the unknown field %.80s", mismatch.JSONPointer)
	case isMismatch && mismatch.JSONPointer != "":
		return badRequest("The field %.80s has the wrong type", mismatch.JSONPointer)
	case err != nil:
		return badRequest("The body must be a JSON object")
	}
	return nil
}

type object = map[string]any
