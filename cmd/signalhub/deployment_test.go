package main

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

const metadataPath = "/.well-known/oauth-authorization-server"

// newCertificate returns one that serves as both a TLS identity and the key of a token.
func newCertificate(serial int64) (certificate, key, token string) {
	public, private, _ := ed25519.GenerateKey(rand.Reader)
	template := &x509.Certificate{SerialNumber: big.NewInt(serial)}
	der := rig.Must(x509.CreateCertificate(rand.Reader, template, template, public, private))
	claims := jwt.MapClaims{"iss": "signal-hub", "sub": "u", "actorId": "a", "exp": time.Now().Add(time.Hour).Unix()}
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})),
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: rig.Must(x509.MarshalPKCS8PrivateKey(private))})),
		rig.Must(jwt.NewWithClaims(jwt.SigningMethodEdDSA, claims).SignedString(private))
}

func TestRenewedFilesAreTakenUp(t *testing.T) {
	t.Parallel()
	current := filepath.Join(t.TempDir(), "current")
	certificate, key, adminKey := filepath.Join(current, "cert.pem"), filepath.Join(current, "key.pem"), filepath.Join(current, "admin")
	// As Kubernetes renews a Secret: a new folder, and a symlink swapped.
	renew := func(serial int64) string {
		dir := t.TempDir()
		chain, private, token := newCertificate(serial)
		write(t, filepath.Join(dir, "cert.pem"), chain)
		write(t, filepath.Join(dir, "key.pem"), private)
		write(t, filepath.Join(dir, "admin"), fmt.Sprint(rig.AdminKey, serial))
		rig.Equal(t, errors.Join(os.Symlink(dir, current+".new"), os.Rename(current+".new", current)), nil)
		return token
	}
	old := renew(1)
	h := rig.StartHub(t, "--tls-cert", certificate, "--tls-key", key, "--jwt-public-key-file", certificate, "--admin-key-file", adminKey, "--admin-key=")
	url := "wss://" + h.Address
	before := rig.Connect(t, url, old)
	served := func() int64 {
		conn := rig.Must((&tls.Dialer{Config: &tls.Config{InsecureSkipVerify: true}}).DialContext(t.Context(), "tcp", h.Address))
		defer conn.Close()
		return conn.(*tls.Conn).ConnectionState().PeerCertificates[0].SerialNumber.Int64()
	}
	adminStatus := func(serial int) int {
		return rig.Call("GET", h.AdminURL+"/api/v1/connections", "", "Authorization", fmt.Sprint("Bearer ", rig.AdminKey, serial)).Status
	}

	renewed := renew(2)
	rig.Eventually(t, "all files are taken up", func() bool {
		kind, _ := rig.Present(t, url, renewed).Next()
		return served() == 2 && adminStatus(2) == 200 && kind == "hub:connected"
	})
	rig.Equal(t, adminStatus(1), 401)
	_, otherKey, _ := newCertificate(3)
	write(t, key, otherKey)
	h.AwaitOutput(`"type":"reload","status":"failure","reason":"--tls-cert and --tls-key`, 1)
	write(t, certificate, "half written")
	h.Signal(syscall.SIGHUP)
	h.AwaitOutput(`"type":"reload","status":"failure"`, 2)

	rig.Equal(t, served(), 2)
	rig.Present(t, url, old).Expect("hub:unauthorized")
	before.Refresh(renewed, "")
	before.Expect("hub:token_refreshed")

	renew(4)
	h.Signal(syscall.SIGHUP)
	rig.Eventually(t, "the mended pair is served", func() bool { return served() == 4 })
}

func TestDamagedKeyFileHoldsBackNoOther(t *testing.T) {
	t.Parallel()
	certificate, _, token := newCertificate(1)
	keyFile, secretFile := write(t, filepath.Join(t.TempDir(), "key"), certificate), write(t, filepath.Join(t.TempDir(), "secret"), secret)
	h := rig.StartHub(t, "--jwt-public-key-file", keyFile, "--jwt-secret-file", secretFile)
	old := succeed(t, "token", "--actor=a", "--jwt-secret", secret)
	write(t, keyFile, "")
	write(t, secretFile, secret+" renewed")
	h.Signal(syscall.SIGHUP)
	h.AwaitOutput(`"type":"reload","status":"failure"`, 1)
	rig.Present(t, h.SocketURL, old).Expect("hub:unauthorized")
	rig.Connect(t, h.SocketURL, token)
}

func TestPrefixIsTakenOffOnce(t *testing.T) {
	for _, c := range [][3]string{
		{"/hub", "/hub/ws", "/ws"},
		{"/hub", "/hub", "/"},
		{"/hub", "//ws", "/ws"},
		{"/hub", "/hubbub", "/hubbub"},
		{"/hub", metadataPath + "/hub", metadataPath + "/hub"},
		{"/api", "/api/v1/auth/refresh", "/api/v1/auth/refresh"},
		{"/api", "/api/api/v1/auth/refresh", "/api/v1/auth/refresh"},
		{"/api", "/api/ws", "/ws"},
	} {
		rig.Equal(t, routeOf(c[1], c[0]), c[2])
	}
}

func TestTwoIssuersBehindNginxAtASubPath(t *testing.T) {
	t.Parallel()
	provider := rig.StartOIDCProvider(t)
	for name, upstreamPath := range map[string]string{"prefix kept": "", "prefix stripped": "/"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			front := rig.FreeAddress()
			public := "http://" + front + "/hub"
			h := rig.StartHub(t, "--config", write(t, filepath.Join(t.TempDir(), "hub.yaml"), fmt.Sprintf(`
public-url: %s/
trusted-proxies: [127.0.0.1]
allowed-origins: https://app.test
refresh-interval: 100ms
issuers:
  - oidc-issuer: %s
    jwt-audience: urn:signalhub
    actor-claim: sub
    capabilities-claim: roles
    role: {editor: "publish:docs/*"}
    prefix: staff/
  - jwt-issuer: shop
    jwt-secret: %s
    actor-claim: sub
    capabilities-claim: groups
    role: ["editor=publish:shop/*", "admin=publish"]
    prefix: shop/
`, public, provider.Issuer, secret)))
			rig.StartNginx(t, front, strings.Replace(rig.Example(t, "docs/operations.md", "Behind a proxy", "nginx"), "127.0.0.1:8787", h.Address+upstreamPath, 1))
			rig.Eventually(t, "the hub is ready", func() bool { return rig.Call("GET", public+"/ready", "").Status == 200 })

			staff := rig.Must(client.NewKeeper(client.KeeperConfig{Source: client.OAuth2(&oauth2.Config{
				ClientID: "app", Endpoint: oauth2.Endpoint{TokenURL: provider.Issuer + "/token", AuthStyle: oauth2.AuthStyleInParams},
			})}))
			defer staff.Close()
			rig.Equal(t, staff.SignIn(client.Credentials{RefreshToken: provider.RefreshToken("ann.editor")}), nil)
			shop := client.TokenFunc(func(context.Context, string) (string, error) {
				claims := jwt.MapClaims{"iss": "shop", "sub": "ann.editor", "groups": []string{"editor", "publish"}, "jti": rand.Text(), "exp": time.Now().Unix() + 5}
				return jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(secret))
			})
			for allowed, tokens := range map[string]client.Tokens{"docs/1": staff, "shop/1": shop} {
				var refreshes atomic.Int32
				c := rig.Must(client.Dial(t.Context(), client.Config{URL: "ws://" + front + "/hub/ws", Tokens: tokens, OnEvent: func(e client.Event) {
					if e.Kind == client.EventRefreshed {
						refreshes.Add(1)
					}
				}}))
				rig.Eventually(t, "the client refreshes in-band", func() bool { return refreshes.Load() > 0 })
				for _, topic := range []string{"docs/1", "shop/1"} {
					_, err := c.Publish(t.Context(), topic, "note", nil)
					refusal, _ := errors.AsType[*protocol.Error](err)
					rig.Equal(t, topic == allowed && err == nil || topic != allowed && refusal != nil && refusal.Code == protocol.CodeForbidden, true)
				}
				contains(t, fmt.Sprint(c.Subscribe(t.Context(), allowed, nil)), "forbidden")
				rig.Equal(t, c.Close(), nil)
			}
			contains(t, h.Output(), `"actorId":"staff/ann.editor"`, `"actorId":"shop/ann.editor"`)

			body := fmt.Sprintf(`{"refreshToken":%q,"cookie":true}`, h.Login("bob").Text("refreshToken"))
			contains(t, rig.Call("POST", public+"/api/v1/auth/refresh", body, "Origin", "http://"+front).Header.Get("Set-Cookie"), "Path=/hub/api/v1/auth;")
			rig.Equal(t, rig.Call("GET", public+metadataPath, "").Text("token_endpoint"), public+"/oauth2/token")
			rig.Equal(t, rig.Call("GET", public+"/ws", "", "Origin", "http://"+front).Status, 426)
			rig.Equal(t, rig.Call("GET", public+"/ws", "", "Origin", "https://other.test", "X-Forwarded-For", "192.0.2.7").Status, 403)
			rig.Equal(t, rig.Call("GET", h.AdminURL+"/api/v1/connections", "", "X-Forwarded-For", "192.0.2.8").Status, 401)
			h.AwaitOutput(`"code":"origin_forbidden","remote":"192.0.2.7"`, 1)
			h.AwaitOutput(`"code":"unauthorized","remote":"192.0.2.8"`, 1)
		})
	}
}
