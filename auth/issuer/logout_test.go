package issuer_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalhub-go/signalhub/auth/issuer"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

const (
	logoutPath = "/api/v1/auth/logout"
	cookieIs   = "__Secure-signalhub_refresh="
	formType   = "application/x-www-form-urlencoded"
)

// expect requires a status, and texts in the answer's body.
func (s server) expect(answer rig.Answer, status int, texts ...string) {
	s.t.Helper()
	for _, text := range append(texts, "") {
		if answer.Status != status || !strings.Contains(fmt.Sprint(answer.Body), text) {
			s.t.Errorf("got %d %v, want %d with %q", answer.Status, answer.Body, status, text)
			return
		}
	}
}

func (s server) isLive(pair rig.Answer) bool {
	for _, login := range rig.Must(s.allLogins(claims(pair)["sub"].(string))) {
		if login.ID == pair.Text("sessionId") {
			return login.RevokedAt == 0
		}
	}
	return false
}

func (s server) allLogins(subject string) ([]issuer.Family, error) {
	logins, _, err := s.Families(s.t.Context(), subject, "", 1000)
	return logins, err
}

func foreignToken() string {
	token := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"iss": "https://idp.test", "sub": "u", "sid": "s"})
	return rig.Must(token.SignedString([]byte("another issuer's secret")))
}

func TestLogoutEndsTheLoginOrSaysWhyNot(t *testing.T) {
	s := serve(t, issuer.Config{InvalidRate: -1})
	other := serve(t, issuer.Config{}).login("u")
	for _, c := range []struct {
		query, body, bearer, cookie string
		status                      int
		says                        string
		ends                        bool
	}{
		{bearer: "Bearer ACCESS", status: 200, says: "revoked:1", ends: true},
		{bearer: "bearer  ACCESS", body: `{"refreshToken":null}`, status: 200, ends: true},
		{bearer: "Bearer REFRESH", body: `{}`, status: 200, ends: true},
		{body: `{"refreshToken":"ACCESS"}`, status: 200, ends: true},
		{body: `{"refreshToken":"REFRESH"}`, bearer: "Bearer FOREIGN", status: 200, ends: true},
		{cookie: "REFRESH", bearer: "Bearer FOREIGN", status: 200, ends: true},
		{cookie: "junk", bearer: "Bearer ACCESS", status: 200, ends: true},
		{cookie: "junk; " + cookieIs + "REFRESH", status: 200, ends: true},

		{status: 200, says: "revoked:0"},
		{bearer: "Basic dTpw", status: 200},
		{body: `{"refreshToken":"","cookie":true}`, status: 200},
		{cookie: "junk", status: 200, says: "revoked:0"},
		{body: `{"refreshToken":"UNKNOWN"}`, status: 200, says: "revoked:0"},

		{bearer: "Bearer FOREIGN", status: 401, says: "belongs to no login"},
		{bearer: "Bearer LOOSE", status: 401, says: "belongs to no login"},
		{bearer: "Bearer " + other.Text("accessToken"), status: 401},
		{body: `{}`, status: 400, says: "names no login"},
		{body: `{"sessionId":"x"}`, status: 400, says: "names no login"},
		{body: `{"refresh_token":"REFRESH"}`, status: 400, says: "is written refreshToken"},
		{body: `{"RefreshToken":"REFRESH"}`, status: 400, says: "is written refreshToken"},
		{body: `refreshToken=REFRESH`, status: 400, says: "is a form"},
		{query: "?refreshToken=REFRESH", status: 400, says: "JSON body"},
		{body: `{"refreshToken":"undefined"}`, status: 400, says: "no login was ended"},
		{body: `{"refreshToken":"DAMAGED"}`, status: 400, says: "no login was ended"},
	} {
		pair := s.login("u")
		refresh := pair.Text("refreshToken")
		fill := strings.NewReplacer("ACCESS", pair.Text("accessToken"), "REFRESH", refresh, "FOREIGN", foreignToken(),
			"UNKNOWN", other.Text("refreshToken"), "DAMAGED", refresh[:44]+"AAAAAAAA"+refresh[52:],
			"LOOSE", rig.Must(s.AccessToken(alice, time.Hour))).Replace
		answer := s.call(s.public, "POST", logoutPath+fill(c.query), fill(c.body), "Authorization", fill(c.bearer), "Cookie", cookieIs+fill(c.cookie))
		s.expect(answer, c.status, c.says)
		if s.isLive(pair) == c.ends || strings.Contains(fmt.Sprint(answer.Body), refresh) {
			t.Errorf("%+v: got %v, and live is %v", c, answer.Body, s.isLive(pair))
		}
	}
	s.expect(s.call(s.public, "POST", logoutPath, `{}`, "Origin", "http://example.com"), 200, "revoked:0")
	s.expect(s.call(s.public, "POST", "/api/v1/auth/refresh", `{"refresh_token":"x"}`), 400, "is written refreshToken")
}

func TestLogoutWithAnAccessTokenThatNoLongerConnects(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := serve(t, issuer.Config{SyncInterval: time.Hour})
		revoke := func(token string) rig.Answer {
			return s.call(s.public, "POST", "/oauth2/revoke", "token="+token, "Content-Type", formType)
		}
		page, app, stolen := s.login("u"), s.login("u"), s.login("u")
		s.expect(s.call(s.admin, "POST", "/api/v1/auth/revoke", fmt.Sprintf(`{"jti":%q}`, claims(stolen)["jti"])), 200)
		s.expect(s.asBearer(stolen, "POST", logoutPath), 401, "has been revoked")
		rig.Equal(t, s.isLive(stolen), true)

		time.Sleep(25 * time.Hour)
		s.expect(s.asBearer(page, "POST", logoutPath), 200, "revoked:1")
		s.expect(s.asBearer(page, "POST", logoutPath), 200, "revoked:0")
		s.expect(revoke(app.Text("accessToken")), 200, "revoked:1")
		rig.Equal(t, s.isLive(page) || s.isLive(app), false)
		s.expect(revoke(foreignToken()), 400, "unsupported_token_type")
	})
}
