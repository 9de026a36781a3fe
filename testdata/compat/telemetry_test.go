package compat

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

// Series that appear only after their first event.
var lateSeries = []string{
	`metric signalhub_closes_total{reason="revoked"}`,
	`metric signalhub_refusals_total{code="token_revoked"}`,
	`metric signalhub_rotations_total{outcome="retry"}`,
	`metric signalhub_revocations_total{reason="admin"}`,
}

func TestMetricsAndLogFields(t *testing.T) {
	t.Parallel()
	t.Run("one node", func(t *testing.T) {
		compareTelemetry(t, func() []string { return nil }, "metric signalhub_connections is a gauge")
	})
	t.Run("cluster", func(t *testing.T) {
		compareTelemetry(t, func() []string { return clusterFlags(rig.StartRedis(t)) }, "metric signalhub_redis_up")
	})
}

func compareTelemetry(t *testing.T, flags func() []string, sample string) {
	oldHub := start(t, released.newHub(t, flags()...))
	newHub := start(t, current.newHub(t, flags()...))
	visit(t, oldHub)
	visit(t, newHub)

	// A close is counted a moment after the client sees it.
	rig.Eventually(t, "the release has counted the closes", func() bool {
		return oldHub.Metric("signalhub_connections")+oldHub.Metric("signalhub_unauthenticated_connections") == 0 &&
			metrics(oldHub)[lateSeries[0]]
	})
	before := metrics(oldHub)
	deadline := time.Now().Add(10 * time.Second)
	rig.Eventually(t, "this version has counted them", func() bool {
		return len(before.missingFrom(metrics(newHub))) == 0 || time.Now().After(deadline)
	})
	expectKept(t, before, metrics(newHub), append([]string{sample}, lateSeries...)...)

	rig.Equal(t, oldHub.Stop(), 0)
	rig.Equal(t, newHub.Stop(), 0)
	expectKept(t, logFields(oldHub), logFields(newHub),
		"log line token_refresh (success) with newExpiry, a float64",
		"log line close with closeCode, a float64",
		"log line revocation with security, a bool",
		"log line stop with drained, a bool",
	)
}

// visit makes the hub count and log one of each of the usual events.
func visit(t *testing.T, hub *rig.Hub) {
	first := hub.Login("alice", "send")
	alice := rig.Connect(t, hub.SocketURL, first.Text("accessToken"))
	alice.Ask("hub:send", `"payload":{"to":"@(nobody)","type":"greeting"}`)
	alice.Expect("hub:unknown_actor")
	second := hub.Rotate(first, idempotencyKey)
	rig.Equal(t, hub.Rotate(first, idempotencyKey).Status, http.StatusOK)
	alice.Refresh(second.Text("accessToken"), "the-nonce-of-the-first-refresh")
	alice.Expect("hub:token_refreshed")
	alice.Refresh(second.Text("accessToken"), "the-nonce-of-one-too-soon")
	alice.Expect("hub:rate_limited")
	rig.Equal(t, hub.Admin("PATCH", "/api/v1/auth/sessions?sub=alice", `{"capabilities":[]}`).Status, http.StatusOK)
	revoke(t, hub, "sub", "alice")
	awaitClose(t, alice)
	awaitClose(t, rig.Present(t, hub.SocketURL, second.Text("accessToken")))

	stolen := hub.Login("bob", "send")
	bob := rig.Connect(t, hub.SocketURL, stolen.Text("accessToken"))
	bob.Refresh("not.a.token", "the-nonce-of-a-bad-refresh")
	bob.Expect("hub:unauthorized")
	rig.Equal(t, hub.Rotate(hub.Rotate(stolen, ""), "").Status, http.StatusOK)
	rig.Equal(t, hub.Rotate(stolen, "").Status, http.StatusUnauthorized)
	awaitClose(t, bob)
	rig.Equal(t, rig.Call("GET", hub.AdminURL+"/api/v1/connections", "").Status, http.StatusUnauthorized)
}

// awaitClose reads on until the hub closes the socket for a revocation.
func awaitClose(t *testing.T, socket rig.Socket) {
	t.Helper()
	var kind string
	for !strings.HasPrefix(kind, "close ") {
		kind, _ = socket.Next()
	}
	rig.Equal(t, kind, "close 4003")
}

var (
	// Of Go's and the process's metrics, which come and go with the toolchain, one each stands for all.
	runtimeMetric = regexp.MustCompile(`^(go|process)_`)
	runtimeSample = regexp.MustCompile(`^(go_goroutines|process_cpu_seconds_total) `)
	bucketBound   = regexp.MustCompile(`\ble="[^"]*"`)
)

func metrics(hub *rig.Hub) facts {
	found := facts{}
	for line := range strings.Lines(rig.Call("GET", hub.AdminURL+"/metrics", "").Text("text")) {
		line, isType := strings.CutPrefix(strings.TrimSpace(line), "# TYPE ")
		end := strings.LastIndex(line, " ")
		switch {
		case end < 0 || line[0] == '#' || runtimeMetric.MatchString(line) && !runtimeSample.MatchString(line):
		case isType:
			found.add("metric %s is a%s", line[:end], line[end:])
		default:
			found.add("metric %s", bucketBound.ReplaceAllString(line[:end], "le"))
		}
	}
	return found
}

func logFields(hub *rig.Hub) facts {
	found := facts{}
	for line := range strings.Lines(hub.Output()) {
		var fields map[string]any
		if json.Unmarshal([]byte(line), &fields) != nil {
			continue
		}
		kind := fmt.Sprint(fields["type"])
		if status, ok := fields["status"]; ok {
			kind += fmt.Sprintf(" (%v)", status)
		}
		for name, value := range fields {
			found.add("log line %s with %s, a %T", kind, name, value)
		}
	}
	return found
}
