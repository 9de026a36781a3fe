package main

import (
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func startNamedNodes(t *testing.T, redis *rig.Redis) (east, west *rig.Hub) {
	return rig.StartNodes(t, 1, redis.URL(), "--node-name=east")[0], rig.StartNodes(t, 1, redis.URL(), "--node-name=west")[0]
}

func startTail(t *testing.T, node *rig.Hub, target string) *rig.Process {
	output := rig.NewHub(t).Process // which only gathers the output
	command := exec.CommandContext(t.Context(), rig.Binary(), "tail", target, "--admin-url", node.AdminURL, "--admin-key", rig.AdminKey)
	command.Env, command.Stdout, command.Stderr = rig.Environment(), output, output
	rig.Equal(t, command.Start(), nil)
	t.Cleanup(func() { _ = command.Wait() })
	return output
}

func TestTailOnOneNodeExplainsWhatHappensOnAnother(t *testing.T) {
	t.Parallel()
	for name, start := range rig.Topologies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			east, west := startNamedNodes(t, start(t)[0])
			token := east.Admin("POST", "/api/v1/auth/tokens", `{"sub":"user-1","actorId":"ann","capabilities":["send"]}`).Text("accessToken")
			tails := []*rig.Process{startTail(t, east, "--actor=ann"), startTail(t, east, "--sub=user-1")}
			await := func(text string, times int) {
				for _, tail := range tails {
					tail.AwaitOutput(text, times)
				}
			}
			await(`"node":"west","event":"tailing"`, 1)

			bob := rig.Connect(t, west.SocketURL, west.Login("bob").Text("accessToken"))
			bob.Ask("hub:send", `"payload":{"to":"@(ann)","type":"note","data":"secret"}`)
			await(`"node":"west","event":"send","fate":"unknown_actor","actor":"bob"`, 1)
			rig.Connect(t, west.SocketURL, token).Ask("hub:subscribe", `"payload":{"topic":"news"}`)
			await(`"node":"west","event":"subscribe","fate":"forbidden"`, 1)
			contains(t, tails[0].Output(), `"topic":"news"`, `"capability":"subscribe:news"`)
			rig.Equal(t, strings.Count(tails[0].Output(), `"node":"east"`), 1)
			rig.Equal(t, strings.Contains(tails[0].Output(), "secret") || strings.Contains(tails[0].Output(), token[:20]), false)

			west.Kill()
			await(`"node":"west","event":"silent"`, 1)
			west.Start()
			await(`"node":"west","event":"tailing"`, 2)
			rig.Equal(t, east.Stop(), 0)
			await("broken off", 1)
			east.Start()
			await(`"node":"east","event":"tailing"`, 2)
		})
	}
}

func TestConnectionsOfTheWholeCluster(t *testing.T) {
	t.Parallel()
	redis := rig.StartRedis(t)
	east, west := startNamedNodes(t, redis)
	for i, node := range []*rig.Hub{east, west, west, east, west} {
		rig.Connect(t, node.SocketURL, node.Login(fmt.Sprint("actor", i)).Text("accessToken"))
	}
	for _, limit := range []int{1, 2, 3, 5} {
		var seen []any
		for next, isFirst := "", true; isFirst || next != ""; isFirst = false {
			page := east.Admin("GET", fmt.Sprintf("/api/v1/connections?scope=cluster&limit=%d&after=%s", limit, next), "").Body
			rig.Equal(t, fmt.Sprint(page["total"], page["missing"]), "5 []")
			for _, c := range page["connections"].([]any) {
				seen = append(seen, c.(map[string]any)["node"])
			}
			next, _ = page["next"].(string)
		}
		rig.Equal(t, fmt.Sprint(seen), "[east west west east west]")
	}
	contains(t, fmt.Sprint(east.Admin("GET", "/api/v1/connections", "").Body), "scope:node total:2")
	sessions := []string{"sessions", "--admin-url", east.AdminURL, "--admin-key", rig.AdminKey}
	contains(t, succeed(t, append(sessions, "--search=actor4")...), `"node":"west"`)

	west.Signal(syscall.SIGSTOP)
	output, code := run(t, "", sessions...)
	contains(t, output, `"actorId":"actor3"`, `the node "west" has not replied`)
	rig.Equal(t, code, 1)
	west.Kill()
	redis.Kill()
	rig.Eventually(t, "the node misses Redis", func() bool { return !east.Ready() })
	contains(t, fmt.Sprint(east.Admin("GET", "/api/v1/connections?scope=cluster", "").Body), "name:west", "total:2", "cannot be asked")
}

func TestALineOnATerminalCannotBeForged(t *testing.T) {
	line := describeLine(protocol.Value(`{"time":1,"node":"n","event":"send","fate":"delivered","from":"@(a b)","to":"@(é)",
		"type":"x\u001b[2J\r\n\u009b\u202e","id":"size=9","size":3,"reason":"a\nb"}`))
	contains(t, line, ` n send        delivered      "@(a b)" -> @(é) type="x\x1b[2J\r\n\u009b\u202e" size=3 id="size=9" "a\nb"`)
}

func TestTailSaysWhyItCannotBegin(t *testing.T) {
	t.Parallel()
	h := rig.StartHub(t)
	for want, flags := range map[string][]string{
		"missing flags":       {"--admin-url", h.AdminURL},
		"start with http":     {"--actor=a", "--admin-url", h.Address, "--admin-key", rig.AdminKey},
		"401":                 {"--actor=a", "--admin-url", h.AdminURL, "--admin-key", rig.AdminKey + "x"},
		"no such route":       {"--actor=a", "--admin-url", h.URL, "--admin-key", rig.AdminKey},
		"is the hub running?": {"--topic=a", "--admin-url", "http://" + rig.FreeAddress(), "--admin-key", rig.AdminKey},
	} {
		output, code := run(t, "", append([]string{"tail"}, flags...)...)
		contains(t, output, want)
		rig.Equal(t, code > 0, true)
	}
}
