package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	webhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

var oldSecret, newSecret = "whsec_" + strings.Repeat("b2xk", 8), "whsec_" + strings.Repeat("bmV3", 8)

func TestBackendHearsOfRevocationsAndTheftUnderBothSecrets(t *testing.T) {
	t.Parallel()
	heard := make(chan string, 100)
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body := rig.Must(io.ReadAll(r.Body))
		var post struct {
			Type string
			Data struct{ ActorID, SessionID, Reason string }
		}
		_ = json.Unmarshal(body, &post)
		heard <- fmt.Sprintln(post.Type, post.Data, rig.Must(webhooks.NewWebhook(oldSecret)).Verify(body, r.Header), rig.Must(webhooks.NewWebhook(newSecret)).Verify(body, r.Header))
	}))
	defer receiver.Close()
	nodes := rig.StartNodes(t, 2, rig.StartRedis(t).URL(), "--webhook-url", receiver.URL, "--webhook-events", "login.*,security",
		"--webhook-secret-file", write(t, filepath.Join(t.TempDir(), "secrets"), oldSecret+"\r\n"+newSecret+"\r\n"))
	expect := func(kind string, login rig.Answer, actor, reason string) {
		select {
		case got := <-heard:
			rig.Equal(t, got, fmt.Sprintf("%s {%s %s %s} <nil> <nil>\n", kind, actor, login.Text("sessionId"), reason))
		case <-time.After(30 * time.Second):
			t.Fatalf("no %s came", kind)
		}
	}
	for i, node := range nodes {
		bob := node.Login("bob")
		nodes[1-i].Admin("POST", "/api/v1/auth/revoke", `{"sub":"bob"}`)
		expect("login.revoked", bob, "bob", "admin")
	}
	alice := nodes[0].Login("alice")
	nodes[0].Rotate(alice, "the key of the rightful owner")
	nodes[1].Rotate(alice, "the key of somebody else")
	expect("login.revoked", alice, "alice", "reuse_detected")
	expect("security", alice, "alice", "reuse_detected")
	rig.Equal(t, strings.Contains(nodes[0].Output(), "whsec_"), false)
}

func TestReauthorizeReachesEveryNodeAndOutlastsARestart(t *testing.T) {
	t.Parallel()
	nodes := rig.StartNodes(t, 2, rig.StartRedis(t).URL())
	login := nodes[0].Login("alice", "subscribe")
	old, reauthorize := login.Text("accessToken"), func(body string) rig.Answer { return nodes[0].Admin("POST", "/api/v1/reauthorize", body) }
	sockets := []rig.Socket{rig.Connect(t, nodes[0].URL, old), rig.Connect(t, nodes[1].URL, old)}
	for _, body := range []string{`{}`, `{"sub":"alice","actorId":"alice"}`, `{"jti":"1"}`, `{"sub":["alice"]}`, `{"sub":"` + old + `"}`} {
		rig.Equal(t, reauthorize(body).Status, http.StatusBadRequest)
	}
	rig.Equal(t, strings.Contains(reauthorize(`{"sub":"nobody"}`).Text("warnings"), "No socket matched"), true)

	rig.Equal(t, reauthorize(`{"actorId":"@(alice)"}`).Text("asked"), "2")
	fresh := nodes[1].Rotate(login, "the key of the rightful owner").Text("accessToken")
	for i, s := range sockets {
		rig.Equal(t, s.Expect("hub:token_expiring")["reauthorize"], any(true))
		s.Refresh(old, "")
		rig.Equal(t, s.Expect("hub:unauthorized")["code"], any("token_expired"))
		s.Refresh(fresh, fmt.Sprint("nonce", i))
		s.Expect("hub:token_refreshed")
	}
	nodes[1].Kill()
	nodes[1].Start()
	rig.Equal(t, rig.Present(t, nodes[1].URL, old).Expect("hub:unauthorized")["code"], any("token_expired"))
	rig.Connect(t, nodes[1].URL, fresh)
}

func TestWrongWebhookSettingsAreNamedAndNoSecretIs(t *testing.T) {
	t.Parallel()
	usual := []string{"--webhook-url", "http://127.0.0.1:1/", "--webhook-secret", oldSecret}
	for want, flags := range map[string][]string{
		"--webhook-secret is missing":            usual[:2],
		"need --webhook-url":                     usual[2:],
		"or two while it is rotated":             append(usual, "--webhook-secret", newSecret+","+newSecret),
		"base64 of at least 24 bytes":            append(usual, "--webhook-secret", oldSecret[:30]),
		"--webhook-secret must be whsec_":        append(usual, "--webhook-secret", oldSecret[6:]),
		"starts with http":                       {"--webhook-url", "localhost:9000", "--webhook-secret", oldSecret},
		`has "actor.onlin", which is none of`:    append(usual, "--webhook-events", "actor.onlin"),
		"message, which needs --webhook-address": append(usual, "--webhook-events", "message"),
		"without the @( and )":                   append(usual, "--webhook-address", "@(backend/*)"),
	} {
		for _, command := range []string{"serve", "check"} {
			output, code := run(t, "", append([]string{command, "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"}, flags...)...)
			if code == 0 || !strings.Contains(output, want) || strings.Contains(output, "b2xk") {
				t.Errorf("%s: want %q, got %s", command, want, output)
			}
		}
	}
}
