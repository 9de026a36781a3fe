package rig

import (
	"bytes"
	"context"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/legacy"
)

// OpenAPI returns docs/openapi.yaml.
var OpenAPI = sync.OnceValue(func() *openapi3.T { return Must(openapi3.NewLoader().LoadFromFile(Path("docs/openapi.yaml"))) })

var router = sync.OnceValue(func() routers.Router { return Must(legacy.NewRouter(OpenAPI())) })

// HeldToOpenAPI fails the test for each answer of handler that the description
// does not allow, and for each request that succeeds though it is not allowed.
func HeldToOpenAPI(t testing.TB, handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		recorded := httptest.NewRecorder()
		handler.ServeHTTP(recorded, r)

		r.Body = io.NopCloser(bytes.NewReader(bytes.TrimPrefix(body, []byte("\uFEFF"))))
		if err := validate(r, recorded); err != nil {
			t.Errorf("%s %s: %d %s: %v", r.Method, r.URL, recorded.Code, recorded.Body, err)
		}
		maps.Copy(w.Header(), recorded.Header())
		w.WriteHeader(recorded.Code)
		_, _ = w.Write(recorded.Body.Bytes())
	})
}

func validate(r *http.Request, answer *httptest.ResponseRecorder) error {
	route, parameters, err := router().FindRoute(r)
	if err != nil {
		if answer.Code == http.StatusNotFound || r.Method == http.MethodOptions {
			return nil
		}
		return err
	}
	options := &openapi3filter.Options{IncludeResponseStatus: true, AuthenticationFunc: openapi3filter.NoopAuthenticationFunc}
	request := &openapi3filter.RequestValidationInput{Request: r, PathParams: parameters, Route: route, Options: options}
	if r.Header.Get("Content-Type") == "" {
		r.Header.Set("Content-Type", "application/json")
	}
	if answer.Code == http.StatusOK {
		if err := openapi3filter.ValidateRequest(context.Background(), request); err != nil {
			return err
		}
	}
	response := &openapi3filter.ResponseValidationInput{RequestValidationInput: request, Status: answer.Code, Header: answer.Header(), Options: options}
	return openapi3filter.ValidateResponse(context.Background(), response.SetBodyBytes(answer.Body.Bytes()))
}
