package compat

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

// transcript is what the driver of either language prints.
const transcript = `both are connected
bob got greeting from @(alice): "hello"
alice got answer from @(bob): "pong"
published to 1
bob got story from @(alice): "first"
a send to nobody gets unknown_actor
the token was rotated: true
alice refreshed
bob got greeting from @(alice): "after the refresh"
waiting for the cut
both are connected
published to 1
bob got story from @(alice): "second"
alice got answer from @(bob/desk): "pong"
alice signed out
`

// goDriver builds the driver against this version's module.
func (v version) goDriver(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "driver")
	v.run(t, "go", "build", "-buildvcs=false", "-o", path, rig.Path("testdata/compat/driver/main.go"))
	return path
}

func TestClients(t *testing.T) {
	t.Parallel()
	goDrivers := map[version]string{released: released.goDriver(t), current: current.goDriver(t)}
	for clients, hub := range map[version]version{released: current, current: released} {
		for language, driver := range map[string][]string{
			"Go":         {goDrivers[clients], "converse"},
			"TypeScript": {"node", rig.Path("testdata/compat/js/driver.mjs"), clients.dir},
		} {
			t.Run(fmt.Sprintf("%s %s client, %s hub", clients.name, language, hub.name), func(t *testing.T) {
				t.Parallel()
				converse(t, start(t, hub.newHub(t)), driver)
			})
		}
	}
	for save, retries := range map[string]float64{"save": 0, "save-midway": 1} {
		t.Run("Go login file after "+save, func(t *testing.T) {
			t.Parallel()
			hub := start(t, current.newHub(t))
			pair := hub.Login("alice")
			file := filepath.Join(t.TempDir(), "login.json")
			released.run(t, goDrivers[released], save, hub.URL, file, asJSON(pair))
			token := strings.TrimSpace(current.run(t, goDrivers[current], "resume", hub.URL, file))
			rig.Equal(t, token == pair.Text("accessToken"), false)
			rig.Connect(t, hub.SocketURL, token)
			rig.Equal(t, hub.Metric(`signalhub_rotations_total{outcome="retry"}`), retries)
		})
	}
}

func asJSON(pair rig.Answer) string { return string(rig.Must(json.Marshal(pair.Body))) }

func converse(t *testing.T, hub *rig.Hub, driver []string) {
	proxy := rig.StartProxy(t, hub.Address)
	alice := hub.Login("alice", "send", "publish")
	bob := hub.Login("bob", "send", "subscribe", "register:bob/*")
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	defer cancel()
	command := current.command(ctx, append(driver, hub.URL, "ws://"+proxy.Address+"/ws", asJSON(alice), asJSON(bob))...)
	var printed, complaints strings.Builder
	command.Stderr = &complaints
	lines := bufio.NewScanner(rig.Must(command.StdoutPipe()))
	rig.Equal(t, command.Start(), nil)
	for lines.Scan() {
		fmt.Fprintln(&printed, lines.Text())
		if lines.Text() == "waiting for the cut" {
			proxy.Cut(1)
		}
	}
	if err := command.Wait(); err != nil || printed.String() != transcript {
		t.Fatalf("the driver ended with %v, and printed:\n%s%s\nwant:\n%s", err, &printed, &complaints, transcript)
	}
	rig.Equal(t, hub.Metric("signalhub_connects_total"), 4) // so the refresh took no new socket
	rig.Equal(t, hub.Metric("token_refresh_success_count"), 1)
	expectRevoked(t, hub, "the token of a login that signed out", alice.Text("accessToken"))
}
