package main

import (
	"strings"
	"testing"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

func startBefore(t *testing.T, redisURL, storeSecret string) *rig.Hub {
	h := rig.StartHub(t, "--redis-url", redisURL, "--store-secret", storeSecret)
	if t.Failed() {
		t.FailNow()
	}
	return h
}

func TestServeWaitsForRedis(t *testing.T) {
	t.Parallel()
	redis := rig.NewRedis(t)
	h := startBefore(t, redis.URL(), rig.StoreSecret)
	h.AwaitOutput("connection refused", 1)
	rig.Equal(t, rig.Call("GET", h.URL+"/health", "").Text("status"), "ok")
	rig.Equal(t, rig.Call("GET", h.URL+"/ready", "").Text("status"), "unready")
	for _, path := range []string{"/ready", "/ws", "/api/v1/auth/sessions", "/.well-known/jwks.json"} {
		rig.Equal(t, rig.Call("GET", h.URL+path, "").Status, 503)
	}
	rig.Equal(t, h.Rotate(rig.Answer{}, "").Header.Get("Retry-After"), "1")
	rig.Equal(t, rig.Call("POST", h.URL+"/oauth2/token", "").Text("error"), "temporarily_unavailable")
	rig.Equal(t, h.Admin("POST", "/api/v1/auth/tokens", "{}").Text("error"), "UNAVAILABLE")
	rig.Equal(t, rig.Call("POST", h.AdminURL+"/api/v1/auth/tokens", "{}").Status, 401)
	rig.Equal(t, strings.Contains(rig.Call("GET", h.AdminURL+"/metrics", "").Text("text"), "\nsignalhub_ready 0\n"), true)
	rig.Equal(t, h.Stop(), 0)

	h.Start()
	redis.Start()
	rig.Eventually(t, "the node is ready", h.Ready)
	rig.Equal(t, h.Rotate(h.Login("alice"), "").Status, 200)
	rig.Equal(t, h.Metric("signalhub_ready"), 1)
	rig.Equal(t, h.Stop(), 0)
}

func TestAWrongPasswordOrSecretEndsTheWait(t *testing.T) {
	t.Parallel()
	redis := rig.NewRedis(t, "requirepass right", "appendonly yes")
	redis.CLI = []string{"-a", "right"}
	url := "redis://:right@" + redis.Address
	redis.Start()
	rig.Equal(t, rig.StartNodes(t, 1, url)[0].Stop(), 0)
	redis.Stop()

	hubs := map[string]*rig.Hub{
		"WRONGPASS":                     startBefore(t, "redis://:mistaken@"+redis.Address, rig.StoreSecret),
		"NOAUTH":                        startBefore(t, redis.URL(), rig.StoreSecret),
		"--store-secret is not the one": startBefore(t, url, rig.StoreSecret+"x"),
	}
	redis.Start()
	for cause, h := range hubs {
		rig.Equal(t, h.AwaitExit(), 1)
		if output := h.Output(); !strings.Contains(output, cause) || strings.Contains(output, "mistaken") {
			t.Errorf("want %q and no password in %s", cause, output)
		}
	}
}

func TestOtherCommandsDoNotWaitForRedis(t *testing.T) {
	t.Parallel()
	for _, command := range [][]string{{"check"}, {"token", "--actor=alice"}, {"verify", "x"}} {
		output, code := run(t, "", append(command, "--data-dir", t.TempDir(), "--redis-url=redis://"+rig.FreeAddress(), "--store-secret", secret)...)
		if code != 1 || !strings.Contains(output, "connection refused") {
			t.Errorf("%s: exit %d: %s", command, code, output)
		}
	}
}
