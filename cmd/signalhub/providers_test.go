package main

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"maps"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

// shape is an identity provider as a stand-in plays it.
type shape struct {
	issuer, keys string // keys is the URL of its key set
	user, role   string // claims of every token, and of one with the recipe's role
	actor        string
	refused      []string // claims that make it a token that is not for the hub
}

const (
	keycloakUser = `"sub":"u1","typ":"Bearer","aud":"account","azp":"web","sid":"s","realm_access":{"roles":["offline_access","editor"]}`
	keycloakRole = `"resource_access":{"web":{"roles":["editor"]},"account":{"roles":["view-profile"]}}`
	entraTenant  = "https://login.microsoftonline.com/11111111-2222-3333-4444-555555555555"
	cognitoPool  = "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_Example"
)

var shapes = map[string]shape{
	"Auth0": {
		"https://example.eu.auth0.com/", "https://example.eu.auth0.com/.well-known/jwks.json",
		`"sub":"auth0|u1","aud":["https://hub.example.com","https://example.eu.auth0.com/userinfo"],"azp":"spa","scope":"openid publish","permissions":[]`,
		`"permissions":["write:docs","broadcast"]`, "auth0|u1", []string{`"aud":"spa"`},
	},
	"Keycloak": {
		"https://sso.example.com/realms/main", "https://sso.example.com/realms/main/protocol/openid-connect/certs",
		keycloakUser, keycloakRole, "u1", []string{`"azp":"billing"`, `"typ":"ID","aud":"web"`, `"typ":"DPoP","cnf":{"jkt":"x"}`},
	},
	"Cognito": {
		cognitoPool, cognitoPool + "/.well-known/jwks.json",
		`"sub":"u1","token_use":"access","client_id":"4example0app0client0id","scope":"aws.cognito.signin.user.admin"`,
		`"token_use":"id","aud":"4example0app0client0id","cognito:groups":["editors"]`, "u1", []string{`"client_id":"another"`},
	},
	"Entra": {
		entraTenant + "/v2.0", entraTenant + "/discovery/v2.0/keys",
		`"sub":"pairwise","oid":"u1","aud":"66666666-7777-8888-9999-000000000000","azp":"spa","scp":"access_as_user","ver":"2.0"`,
		`"roles":["Docs.Edit"]`, "u1", []string{`"aud":"00000003-0000-0000-c000-000000000000"`},
	},
	"Google": {
		"https://accounts.google.com", "https://www.googleapis.com/oauth2/v3/certs",
		`"sub":"110169484474386276334","aud":"1234-example.apps.googleusercontent.com","email":"ann@example.com"`,
		`"hd":"example.com"`, "110169484474386276334", []string{`"aud":"9-other.apps.googleusercontent.com"`},
	},
	"Firebase": {
		"https://securetoken.google.com/example-project", "https://www.googleapis.com/robot/v1/metadata/x509/securetoken@system.gserviceaccount.com",
		`"sub":"u1","user_id":"u1","aud":"example-project","firebase":{"sign_in_provider":"password"}`,
		`"roles":{"editor":true}`, "u1", []string{`"aud":"other","iss":"https://securetoken.google.com/other"`},
	},
	"Zitadel": {
		"https://example.zitadel.cloud", "https://example.zitadel.cloud/oauth/v2/keys",
		`"sub":"281000000000000009","aud":["281000000000000001","281000000000000000"],"client_id":"281000000000000001"`,
		`"urn:zitadel:iam:org:project:roles":{"editor":{"7":"org.example"}}`, "281000000000000009", []string{`"client_id":"281000000000000002"`},
	},
	"Clerk": {
		"https://clerk.example.com", "https://clerk.example.com/.well-known/jwks.json",
		`"sub":"user_1","azp":"https://app.example.com","sid":"sess_1","v":2`,
		`"o":{"id":"org_1","rol":"admin"}`, "user_1", []string{`"azp":"https://blog.example.com"`},
	},
	"Supabase": {
		"https://exampleref.supabase.co/auth/v1", "https://exampleref.supabase.co/auth/v1/.well-known/jwks.json",
		`"sub":"u1","aud":"authenticated","role":"authenticated","app_metadata":{"provider":"email"},"user_metadata":{"roles":["editor"]}`,
		`"app_metadata":{"roles":["editor"]}`, "u1", []string{`"aud":"anon"`},
	},
	"A provider on a private network": {
		"https://sso.example.com/realms/main", "https://keycloak.internal:8443/realms/main/protocol/openid-connect/certs",
		keycloakUser, keycloakRole, "u1", []string{`"iss":"https://keycloak.internal:8443/realms/main"`},
	},
}

// standIn plays all the shapes on loopback. The hub reaches it as its HTTPS
// proxy, so the recipes run with the names that they have in the manual.
type standIn struct {
	key         *rsa.PrivateKey
	proxy, root string // variables
}

func startStandIn(t *testing.T) standIn {
	key := rig.Must(rsa.GenerateKey(rand.Reader, 2048))
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	answers := map[string]string{}
	for _, s := range shapes {
		answers[strings.TrimSuffix(s.issuer, "/")+"/.well-known/openid-configuration"] = fmt.Sprintf(`{"issuer":%q,"jwks_uri":%q}`, s.issuer, s.keys)
		answers[s.keys] = fmt.Sprintf(`{"keys":[{"kty":"RSA","use":"sig","kid":"k","e":"AQAB","n":%q}]}`, base64.RawURLEncoding.EncodeToString(key.N.Bytes()))
	}
	for location := range answers {
		template.DNSNames = append(template.DNSNames, strings.TrimSuffix(strings.Split(location, "/")[2], ":8443"))
	}
	der := rig.Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	certificate := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	answers[shapes["Firebase"].keys] = fmt.Sprintf(`{"k":%q}`, certificate)

	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, answers["https://"+r.Host+r.URL.Path])
	}))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}}
	server.StartTLS()
	t.Cleanup(server.Close)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		near, _, _ := http.NewResponseController(w).Hijack()
		defer near.Close()
		far := rig.Must(new(net.Dialer).DialContext(t.Context(), "tcp", server.Listener.Addr().String()))
		defer far.Close()
		fmt.Fprint(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(near, far) }()
		_, _ = io.Copy(far, near)
	}))
	t.Cleanup(proxy.Close)
	return standIn{key, "HTTPS_PROXY=" + proxy.URL, "SSL_CERT_FILE=" + write(t, filepath.Join(t.TempDir(), "ca.pem"), certificate)}
}

func (p standIn) run(t *testing.T, recipe string, arguments ...string) string {
	file := write(t, filepath.Join(t.TempDir(), "hub.yaml"), rig.Example(t, "docs/providers.md", recipe, "yaml"))
	output, _ := run(t, "", append([]string{p.proxy, p.root, "NO_PROXY=", "no_proxy=", "--config", file}, arguments...)...)
	return output
}

func (p standIn) token(s shape, more string) string {
	claims := jwt.MapClaims{"iss": s.issuer, "iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix()}
	for _, members := range []string{s.user, more} {
		var parsed jwt.MapClaims
		_ = rig.Must(0, json.Unmarshal([]byte("{"+members+"}"), &parsed))
		maps.Copy(claims, parsed)
	}
	token := jwt.NewWithClaims(jwt.SigningMethodRS256, claims)
	token.Header["kid"] = "k"
	return rig.Must(token.SignedString(p.key))
}

func TestEachProvidersRecipe(t *testing.T) {
	t.Parallel()
	p := startStandIn(t)
	for name, s := range shapes {
		t.Run(name, func(t *testing.T) {
			contains(t, p.run(t, name, "verify", p.token(s, s.role)), "accepted", "@("+s.actor+")", `capabilities  ["publish:docs/*" "subscribe:docs/*"]`)
			contains(t, p.run(t, name, "verify", p.token(s, "")), "accepted", "capabilities  []")
			for _, claims := range s.refused {
				contains(t, p.run(t, name, "verify", p.token(s, claims)), "refused (token_invalid)")
			}
		})
	}

	const several = "Several providers"
	contains(t, p.run(t, several, "verify", p.token(shapes["Keycloak"], keycloakRole)), "@(staff/u1)", `["publish:docs/*" "subscribe:docs/*"]`)
	contains(t, p.run(t, several, "verify", p.token(shapes["Auth0"], `"permissions":["read:docs","editor"]`)), "@(customer/auth0|u1)", `  ["subscribe:docs/*"]`)
	contains(t, p.run(t, several, "check"), "ok      keys of https://sso.example.com/realms/main", "ok      keys of https://example.eu.auth0.com/")
	contains(t, p.run(t, "Auth0", "check", "--oidc-issuer=https://example.eu.auth0.com"), `FAULT`, `calls itself "https://example.eu.auth0.com/"`)
	p.root = "SSL_CERT_FILE="
	contains(t, p.run(t, "A provider on a private network", "check"), "FAULT   keys of", "SSL_CERT_FILE")
}
