package client_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"golang.org/x/oauth2"

	"github.com/signalhub-go/signalhub/client"
)

func TestRefreshTokenThatAProviderRepeatsStaysOutOfErrors(t *testing.T) {
	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprintf(w, `{"error":"invalid_grant","error_description":"Unknown: %s"}`, r.FormValue("refresh_token"))
	}))
	defer provider.Close()
	source := client.OAuth2(&oauth2.Config{Endpoint: oauth2.Endpoint{TokenURL: provider.URL}})
	_, err := source.Renew(t.Context(), client.Credentials{RefreshToken: "the-secret"})
	if said := fmt.Sprint(err); !strings.Contains(said, "Unknown") || strings.Contains(said, "the-secret") {
		t.Error(said)
	}
}
